"""From trials and a source of scenes to a point of a Monte-Carlo run. All is checked before anything is run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch.nn.parameter import is_lazy

from cadtorch._core.errors import InputError, check_count
from cadtorch._core.limits import free_memory, memory_limit
from cadtorch._core.scene import Scene
from cadtorch._engine.decision.best_threshold import sample_size
from cadtorch._engine.runtime.combinations import SHARED, UNSOURCED, check_combination
from cadtorch._tools.evaluation.montecarlo import Point, Stop
from cadtorch._tools.evaluation.trials import Trial
from cadtorch.detectors import Detector
from cadtorch.scenarios import Scenario

_BLOCK_LINKS = 320_000
"""Devices times APs times scenes that keep a CPU busy, and yet report often."""
EPISODE_SLOTS = 96
"""Memory starts anew after so many slots, so that results depend neither on the batch size nor on the ranks."""
_GPU_BLOCKS = 16
_SHARE_FOR_SCENES = 0.25
"""Of a GPU's free memory. The rest is for the detectors."""
_MOST_BLOCK_SCENES, _MOST_BLOCK_BYTES = 256, 2**29
_BLOCK_LISTS, _MOST_BLOCK_FRAMES = 128, 4
_MOST_SCENES, _MOST_FRAMES = 500, 10
_LEAST_CALIBRATION, _CALIBRATION_BLOCKS = 4, 2


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """Which scenes to run, how many, and where. The fields are the config keys of the same names."""

    seed: int = 0
    scenes: int | None = None
    errors: int = 2000
    max_scenes: int | None = None
    calibration_scenes: int | None = None
    batch_size: int | None = None
    device: torch.device | str = "cpu"
    precision: torch.dtype | None = None
    share_aps: bool = False

    def __post_init__(self) -> None:
        for name in ("scenes", "errors", "max_scenes", "calibration_scenes", "batch_size"):
            if (value := getattr(self, name)) is not None:
                check_count(name, value)

    def stop(self, scenario: Any) -> Stop:
        usual = _MOST_SCENES if isinstance(scenario, Scenario) else _MOST_FRAMES
        return Stop(self.scenes, self.errors, self.max_scenes or usual)


def scenes_at_once(links: int, scene_bytes: int, device: torch.device | str) -> int:
    scale = _GPU_BLOCKS if torch.device(device).type == "cuda" else 1
    return max(1, scale * min(_MOST_BLOCK_SCENES, _BLOCK_LINKS // links, _MOST_BLOCK_BYTES // scene_bytes))


def _block(scenario: Any, device: torch.device | str) -> int:
    if isinstance(scenario, Scenario):
        return scenes_at_once(scenario.aps * scenario.devices, scenario.bytes_per_scene(), device)
    return max(1, min(_MOST_BLOCK_FRAMES, _BLOCK_LISTS // (scenario.code.sub_slots * scenario.aps)))


def _batch(scenario: Any, sampling: Sampling) -> int | None:
    """The scenes that a GPU has room to draw."""
    free = free_memory(sampling.device)
    if free is None or sampling.batch_size or sampling.share_aps or not isinstance(scenario, Scenario):
        return None
    return max(1, int(min(_SHARE_FOR_SCENES * free, memory_limit()) // scenario.bytes_per_scene()))


def _draw(scenario: Any, sampling: Sampling, stream: str, start: int, count: int) -> Any:
    sharing = {"share_aps": True} if sampling.share_aps else {}
    scene = scenario.sample(count, sampling.seed, start=start, stream=stream, device=sampling.device, **sharing)
    return replace(scene, observation=scene.observation.to(precision=sampling.precision))


def _model_of(detector: Detector) -> object:
    shapes = [each.shape for each in detector.parameters() if not is_lazy(each)]
    return type(detector), detector.knows, getattr(detector, "iterations", None), shapes


def _checked(point: Point) -> Point:
    """Raises now what running would raise later. Its blocks are consecutive slots, if a detector uses earlier ones."""
    observation = point.draw("test", 0, 1).observation
    models: dict[str, object] = {}
    for trial in point.trials:
        trial.check(observation)
        if models.setdefault(trial.label, model := _model_of(trial.detector)) != model:
            raise InputError(
                f"The trainings of {trial.label} are not of one model. Give each model a label of its own."
            )
    stays = (each.allow.get("stay", observation.assumptions.stay) for each in point.trials if each.detector.takes_prior)
    if all(each is None or each is False for each in stays):
        return point
    return replace(point, block=EPISODE_SLOTS, batch=None, is_episodic=True)


def simulated_point(trials: list[Trial], scenario: Any, sampling: Sampling, **details: Any) -> Point:
    """`scenario` draws scenes or frames. `details` are further fields of the `Point`."""
    check_combination({SHARED: sampling.share_aps, UNSOURCED: not isinstance(scenario, Scenario)})
    stop = sampling.stop(scenario)
    calibration = max(_LEAST_CALIBRATION, min(_CALIBRATION_BLOCKS * _block(scenario, "cpu"), stop.most // 2))
    if isinstance(scenario, Scenario) and any(trial.decision.rule == "auto" for trial in trials):
        calibration = sample_size(stop.most, scenario.devices)
    # A run that stops on its errors does so at the end of a block, and must stop at the same scene on every device.
    block = _block(scenario, "cpu" if stop.scenes is None else sampling.device)
    point = Point(
        trials,
        partial(_draw, scenario, sampling),
        sampling.batch_size or block,
        stop,
        sampling.calibration_scenes or calibration,
        sampling.share_aps,
        batch=_batch(scenario, sampling),
        **details,
    )
    return _checked(point)


def given_point(trials: list[Trial], read: Callable[[int, int], Any], scenes: int, block: int, **details: Any) -> Point:
    """The scenes that `read` gives by start and count. There are no others to calibrate a threshold on."""
    trials = [trial.uncalibrated() for trial in trials]
    point = Point(trials, lambda stream, start, count: read(start, count), block, Stop(scenes), **details)
    return _checked(point)


def scene_point(trials: list[Trial], scene: Scene, sampling: Sampling, **details: Any) -> Point:
    """The first `sampling.scenes` of these scenes, or all."""
    if (sampling.scenes or 0) > len(scene):
        raise InputError(f"scenes is {sampling.scenes}, but only {len(scene)} were given.")

    def read(start: int, count: int) -> Scene:
        return scene[start : start + count].to(sampling.device, sampling.precision)

    links = scene.observation.network_aps * scene.observation.devices
    block = sampling.batch_size or scenes_at_once(links, 1, sampling.device)
    return given_point(trials, read, sampling.scenes or len(scene), block, **details)
