"""The key `compile`. `auto` decides before a run, from its size and its device alone, so that it repeats exactly."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import chain
from typing import NamedTuple

from cadtorch._core.errors import check_choice
from cadtorch._core.observation import Observation
from cadtorch._tools.evaluation.montecarlo import Point
from cadtorch.detectors import Detector
from cadtorch.nn import CADLayer, SpatialLayer

_LEAST_VALUES = 6e10
"""On a CPU, time follows the values that the layers work on. So many take about half a minute eagerly."""
_LEAST_CALLS = 10_000
"""On a GPU it follows the number of calls of a layer, each of which launches many small kernels."""
_WITH_BACKWARD = 3
_WAIT = "Compiling the layers, which may take a few minutes the first time. compile=false skips it."


class Work(NamedTuple):
    """A detector's calls on scenes like these."""

    detector: Detector
    observation: Observation
    scenes: int
    calls: int

    @property
    def share(self) -> float:
        """Of the work from which compiling pays."""
        detector, observation = self.detector, self.observation
        if not any(isinstance(each, CADLayer | SpatialLayer) for each in detector.modules()):
            return 0.0
        layers = getattr(detector, "iterations", None) or 1
        if observation.device.type != "cpu":
            return layers * self.calls / _LEAST_CALLS
        values = observation.aps * detector.floats_per_ap(observation, detector.graph(observation).senders.shape[1])
        return layers * self.scenes * values / _LEAST_VALUES


def _is_wanted(setting: bool | str, share: float) -> bool:
    if isinstance(setting, str):
        check_choice("compile", setting, ("auto", "true", "false"))
    return share >= 1 if setting == "auto" else setting in (True, "true")


def compile_trials(setting: bool | str, points: Iterable[Point], say: Callable[[str], None]) -> None:
    """Compile the detectors of an evaluation, as the key says. A run that may stop early counts as short."""
    works: dict[str, list[Work]] = defaultdict(list)
    for point in points:
        observation, scenes = point.draw("test", 0, 1).observation, point.stop.scenes or 0
        for trial in point.trials:
            works[trial.label].append(Work(trial.detector, observation, scenes, scenes // point.block))
    chosen = [own for own in works.values() if _is_wanted(setting, sum(each.share for each in own))]
    for work in chain.from_iterable(chosen):
        work.detector.compile()
    if chosen:
        say(_WAIT)


def compiles_training(setting: bool | str, work: Work | None, say: Callable[[str], None]) -> bool:
    """`work` is None where the steps differ in their shapes, since each kind of step would be compiled anew."""
    if is_wanted := _is_wanted(setting, 0.0 if work is None else _WITH_BACKWARD * work.share):
        say(_WAIT)
    return is_wanted
