"""Detectors as users write them. Commands name them as `mine.Mine`."""

from __future__ import annotations

import atexit
import os
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import nn

import cadtorch


def features(observation):
    likelihood = cadtorch.Likelihood(observation)
    gamma = likelihood.start()
    a, q = likelihood(gamma)
    return torch.stack([gamma.log(), (q / a).log()], -1)


class Mine(cadtorch.Detector):
    def __init__(self, width: int = 8, gain: float = 1.0, **options):
        super().__init__(**options)
        self.gain, self.head = gain, nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 1))

    def detect(self, observation, links):
        logits = self.gain * self.head(features(observation))[..., 0]
        yield cadtorch.Estimate(logits.sigmoid(), logits=logits)


class Other(Mine):
    pass


class Bare(cadtorch.Detector):
    """No options, no annotations, no call of the parent; scores of either sign, with neither logits nor gamma."""

    topology = "decentralised"

    def __init__(self, width, activation=torch.tanh):
        self.first, self.last, self.activation = nn.Linear(2, width), nn.Linear(width, 1), activation

    def detect(self, observation, links):
        own = self.last(self.activation(self.first(features(observation))))[..., 0]
        yield cadtorch.Estimate(own, fronthaul_bytes=links.bytes_per_round())


@dataclass
class Layered(cadtorch.Detector):
    """A plain dataclass with dropout, batch norm, and lazy, tied, frozen and complex weights."""

    sizes: tuple[int, ...] = (6, 6)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self):
        assert isinstance(self.sizes, tuple)
        first, second = self.sizes
        self.layers = nn.Sequential(
            nn.LazyLinear(first), nn.BatchNorm1d(first), nn.Dropout(0.2), nn.Linear(first, second), nn.Tanh()
        )
        self.tied, self.out = self.layers[3], nn.Parameter(torch.randn(second, dtype=torch.complex64))
        self.offset = nn.Parameter(torch.tensor(-1.0), requires_grad=False)
        self.register_buffer("floor", torch.tensor(-torch.inf))

    def detect(self, observation, links):
        inputs = features(observation)
        logits = (self.layers(inputs.flatten(0, 2)) * self.out * (1 + 1j)).real.sum(-1).view(inputs.shape[:3])
        logits = logits.maximum(self.floor) + self.offset
        yield cadtorch.Estimate(logits.sigmoid(), logits=logits)


class Combining(cadtorch.CAD):
    def __init__(self, start=1.0, **options):
        super().__init__(iterations=3, **options)
        self.trust = nn.Parameter(torch.tensor(float(start)))

    def decide(self, t, now, around, memory):
        parameters, memory = super().decide(t, now, around, memory)
        return parameters._replace(combiner=around.combiner(self.trust.exp())), memory


class Scaled(cadtorch.MLLocal):
    def __init__(self, **options):
        super().__init__(**options)
        self.line = nn.Linear(1, 1)

    gives_probabilities = True

    def detect(self, observation, links):
        for estimate in super().detect(observation, links):
            yield estimate._replace(ap_scores=self.line(estimate.gamma.log1p()[..., None])[..., 0].sigmoid())


@dataclass(eq=False, kw_only=True)
class Deeper(cadtorch.UnrolledNet):
    extra: int = 2

    def __post_init__(self):
        super().__post_init__()
        self.shifts = nn.Parameter(torch.zeros(self.extra))

    def detect(self, observation, links):
        for estimate in super().detect(observation, links):
            yield estimate._replace(serving_logits=estimate.serving_logits + self.shifts.sum())


class Damped(cadtorch.Unrolled):
    def __init__(self, start=0.9, **options):
        super().__init__(pretrained=False, iterations=2, **options)
        self.damping = nn.Parameter(torch.tensor(start))

    def decide(self, t, now, around, memory):
        parameters, memory = super().decide(t, now, around, memory)
        return parameters._replace(step_size=parameters.step_size * self.damping), memory


class OwnLoss(Mine):
    def __init__(self, target=3.0, **options):
        super().__init__(**options)
        self.target, self.level = target, nn.Parameter(torch.zeros(()))

    def loss(self, scene):
        return cadtorch.detection_loss(self, scene) + (self.level - self.target).square()


class NotFinite(Layered):
    def loss(self, scene):
        return cadtorch.detection_loss(self, scene) + torch.inf


if "TEST_THREADS" in os.environ:

    @atexit.register
    def list_threads():
        print("Threads at the exit:", *(name.read_text().strip() for name in Path("/proc/self/task").glob("*/comm")))


class Signalling:
    """Sends the signal `TEST_SIGNAL` in the third step: to this process, or with `TEST_TO_PARENT` to its parent."""

    steps = 0

    def loss(self, scene):
        self.steps += self.training
        if self.steps == 3 and "TEST_SIGNAL" in os.environ:
            os.kill(os.getppid() if "TEST_TO_PARENT" in os.environ else os.getpid(), int(os.environ["TEST_SIGNAL"]))
        return cadtorch.detection_loss(self, scene)


class StoppedLayered(Signalling, Layered):
    pass


class StoppedMine(Signalling, Mine):
    pass


class StoppedNet(Signalling, cadtorch.UnrolledNet):
    pass


class Fixed(cadtorch.Detector):
    def detect(self, observation, links):
        yield cadtorch.Estimate(features(observation)[..., 1])


class Unused(Fixed):
    def __init__(self):
        super().__init__()
        self.head = nn.Linear(2, 1)


class Misshapen(Mine):
    def detect(self, observation, links):
        yield cadtorch.Estimate(self.head(features(observation)))


class Unreduced(Mine):
    def loss(self, scene):
        return self(scene.observation).scores


class Faulty(Mine):
    def detect(self, observation, links):
        with open("my missing table.txt"):
            yield from super().detect(observation, links)
