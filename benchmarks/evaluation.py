"""The rate at which evaluation takes scenes when the detector costs nothing."""

import tempfile
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import cycle
from pathlib import Path

import torch

import cadtorch
from benchmarks.measure import Figure, fastest
from cadtorch import scenarios
from cadtorch._engine.decision.rule import Decision
from cadtorch._engine.network.links import Links
from cadtorch._tools.evaluation.montecarlo import MonteCarlo, Point, Stop
from cadtorch._tools.evaluation.plan import Sampling, simulated_point
from cadtorch._tools.evaluation.trials import Trial

_BLOCKS, _READY_RESULTS = 48, 8


class _Guess(cadtorch.Detector):
    """Random scores, since equal ones would leave the histograms empty."""

    def detect(self, observation: cadtorch.Observation, links: Links) -> Iterator[cadtorch.Estimate]:
        shape = (observation.scenes, observation.aps, observation.devices)
        yield cadtorch.Estimate(torch.rand(shape, device=observation.device))


@dataclass(kw_only=True)
class _Replay(Trial):
    """Hands out results that are ready."""

    results: Iterator[cadtorch.Result] = field(default_factory=lambda: iter(()))

    def run(self, scene: cadtorch.Scene, history: bool = False) -> tuple[cadtorch.Result, float]:
        return next(self.results), 0.0


def _run(point: Point) -> None:
    with tempfile.TemporaryDirectory() as folder:
        deque(MonteCarlo([point], Path(folder)).run(0), 0)


def evaluation(device: torch.device) -> Iterator[Figure]:
    """On `urban`, in the default blocks, with progress saved."""
    trial = Trial(name="guess", label="guess", detector=_Guess(), decision=Decision(0.5))
    whole = simulated_point([trial], scenarios.urban(), Sampling(device=device))
    whole = replace(whole, stop=Stop(_BLOCKS * whole.block))
    scene = whole.draw("test", 0, whole.block)
    replay = _Replay(**vars(trial), results=cycle([trial.run(scene)[0] for _ in range(_READY_RESULTS)]))
    tallies = replace(whole, trials=[replay], draw=lambda stream, start, count: scene)
    times = fastest([partial(_run, whole), partial(_run, tallies)], device, 2)
    yield Figure("Evaluation around a detector that does nothing", whole.stop.most / times[0], "scenes/s")
    yield Figure("The same with scenes and results ready", whole.stop.most / times[1], "scenes/s")
