"""From a user's file and a config to one point of a run."""

from dataclasses import replace
from typing import NamedTuple

from cadtorch._cli.config.schema import Settings
from cadtorch._cli.factories.gains import learned_gains, with_gains
from cadtorch._cli.factories.plan import make_trials, sampling_of
from cadtorch._cli.factories.signal_file import allowances_of
from cadtorch._core.errors import InputError
from cadtorch._core.observation import Observation
from cadtorch._core.scene import Scene
from cadtorch._tools.evaluation.montecarlo import Point
from cadtorch._tools.evaluation.plan import given_point, scenes_at_once
from cadtorch._tools.evaluation.review import Review
from cadtorch.detectors.gains.learner import GainLearner
from cadtorch.io import SignalFile
from cadtorch.io.signals.truth import messages_in
from cadtorch.unsourced import CodedScheme, Frames, TreeCode

_BLOCK_BYTES = 2**27

Code = TreeCode | CodedScheme | None


class FilePoint(NamedTuple):
    point: Point
    learner: GainLearner | None


def file_point(file: SignalFile, code: Code, config: Settings, typed: frozenset[str]) -> FilePoint:
    """The first trial keeps its findings. With a `code`, the point's scenes are frames of several of the file's."""
    sampling, per_frame = sampling_of(config, typed), code.sub_slots if code else 1
    available, left_over = divmod(file.scenes, per_frame)
    if left_over:
        raise InputError(f"{file.path.name} holds {file.scenes} sub-slots, but each frame has {per_frame}.")
    if (sampling.scenes or 0) > available:
        raise InputError(f"scenes is {sampling.scenes}, but {file.path.name} holds {available}.")

    def read(start: int, count: int) -> Scene:
        return file.read(start * per_frame, count * per_frame).to(sampling.device, sampling.precision)

    trials = [trial.uncalibrated() for trial in make_trials(config, typed, code)]
    learner = learned_gains(config, trials, lambda *slots: read(*slots).observation, available, file.notes)
    if file.gains_warning and (learner or all(each.detector.knows in ("nothing", "association") for each in trials)):
        file.notes.remove(file.gains_warning)
    sent = messages_in(file.finder, code, available) if code else None

    def draw(start: int, count: int) -> Scene | Frames:
        scene = with_gains(read(start, count), learner)
        return Frames(scene.observation, sent and sent[start : start + count]) if code else scene

    def observe(start: int, count: int) -> Observation:
        return draw(start, count).observation

    scenes, first = sampling.scenes or available, observe(0, 1)
    for trial in trials:
        trial.check(first)
    if config["check_fit"] and not code:
        trials = Review(observe, scenes, file.notes, allowances_of(config), config["adapt"])(trials)
    trials[0] = replace(trials[0], keeps_findings=True, keeps_map=True, signature="")
    size = file.bytes_per_scene()
    block = min(scenes_at_once(file.aps * file.devices, size, sampling.device), _BLOCK_BYTES // size) // per_frame
    columns = {"data": file.path.name} | ({"learned_from_slots": learner.slots} if learner else {})
    point = given_point(trials, draw, scenes, sampling.batch_size or max(1, block), columns=columns, notes=file.notes)
    return FilePoint(point, learner)
