"""The scenes of a training run, keyed on the step and the rank, so a resumed run sees what an unbroken one would."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cadtorch._core.draws import derive_seed
from cadtorch._core.errors import InputError
from cadtorch._core.scene import Scene
from cadtorch.scenarios import Scenario
from cadtorch.scenarios.mixture import Mixture
from cadtorch.scenarios.wide import Receiver, Wide
from cadtorch.training.dataset import draw, join

_SCENES_PER_DRAW = 2


def _seen(scene: Scene, allow: dict[str, Any]) -> Scene:
    return replace(scene, observation=scene.observation.allowing(**allow)) if allow else scene


@dataclass(frozen=True)
class TrainingData:
    """Simulated scenes. Every step has new pilots and a new random layout, unless the scenario brings its own.

    `allow` holds arguments of `Observation.allowing`, here and below.
    """

    source: Scenario | Mixture
    seed: int = 0
    allow: dict[str, Any] = field(default_factory=dict)
    pilots: Tensor | None = None
    """The same for every step, in place of the scenario's."""
    fixed_seed: int | None = None
    """In place of `seed`, for the validation scenes and for fixed pilots."""

    def _fixed(self) -> "TrainingData":
        return self if self.fixed_seed is None else replace(self, seed=self.fixed_seed)

    def with_fixed_pilots(self, why: str) -> "TrainingData":
        """Those that an evaluation with the same seed has."""
        if not isinstance(self.source, Scenario):
            raise InputError(f"{why}, so it needs one scenario, such as urban, and not a mixture.")
        return replace(self, pilots=self.source.sample(1, self._fixed().seed, stream="pilots").observation.pilots)

    def _receiver(self, stream: str, index: int) -> Receiver:
        return self.source.receiver(self.seed, stream, index) if isinstance(self.source, Wide) else Receiver({}, {})

    def _draw(self, stream: str, index: int, scenes: int, device: torch.device | str) -> Scene:
        source = self.source if self.pilots is None else replace(self.source, pilots=self.pilots.to(device))  # type: ignore[arg-type]
        scene = draw(source, self.seed, stream, index, scenes, device)
        return _seen(scene, self._receiver(stream, index).allow | self.allow)

    def batch(self, step: int, rank: int, ranks: int, scenes: int, device: torch.device | str = "cpu") -> Scene:
        return self._draw("train", step * ranks + rank, scenes, device)

    def settings(self, step: int, rank: int, ranks: int) -> dict[str, Any]:
        """Those of the detector that this step changes, such as its fronthaul."""
        return self._receiver("train", step * ranks + rank).settings

    def validation(self, scenes: int, device: torch.device | str = "cpu") -> list[Scene]:
        """Fixed scenes from a stream of their own: one batch, or for a mixture one per scenario drawn."""
        size = _SCENES_PER_DRAW if isinstance(self.source, Mixture) else scenes
        return [self._fixed()._draw("validation", index, size, device) for index in range(-(-scenes // size))]


@lru_cache(2)
def _shuffled(scenes: int, seed: int, epoch: int) -> np.ndarray:
    return np.random.default_rng(derive_seed(seed, "order", epoch)).permutation(scenes)


@dataclass(frozen=True)
class RecordedData:
    """Labelled recordings. The last ones validate: scenes close in time are alike, so a random split would flatter.

    Args:
        read: gives `count` scenes from `start` on.
        training_scenes: how many of the first scenes are trained on, in a new order in each pass.
    """

    read: Callable[[int, int], Scene]
    training_scenes: int
    seed: int = 0
    allow: dict[str, Any] = field(default_factory=dict)

    def batch(self, step: int, rank: int, ranks: int, scenes: int, device: torch.device | str = "cpu") -> Scene:
        first = (step * ranks + rank) * scenes
        places = (divmod(count, self.training_scenes) for count in range(first, first + scenes))
        scene = join([self.read(int(_shuffled(self.training_scenes, self.seed, epoch)[n]), 1) for epoch, n in places])
        counts = torch.arange(first, first + scenes)  # a scene meets other faults of the fronthaul in each pass
        observation = scene.observation.replace(scene_index=counts, frame_index=counts)
        return _seen(replace(scene, observation=observation), self.allow).to(device, torch.float32)

    def settings(self, step: int, rank: int, ranks: int) -> dict[str, Any]:
        return {}

    def validation(self, scenes: int, device: torch.device | str = "cpu") -> list[Scene]:
        return [_seen(self.read(self.training_scenes, scenes), self.allow).to(device, torch.float32)]


Data = TrainingData | RecordedData
