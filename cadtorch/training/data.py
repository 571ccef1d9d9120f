"""Scenes drawn on the fly, keyed on the step and the rank, so a resumed run sees what an unbroken one would."""

from dataclasses import dataclass

import torch

from cadtorch.core.draws import derive_seed
from cadtorch.scenarios import Scenario, Scene
from cadtorch.scenarios.mixture import Mixture

_SCENES_PER_DRAW = 2


@dataclass(frozen=True)
class TrainingData:
    """Every step has new pilots and a new random layout, unless the scenario brings its own."""

    source: Scenario | Mixture
    seed: int = 0

    def _draw(self, stream: str, index: int, scenes: int, device: torch.device | str) -> Scene:
        scenario = self.source.draw(self.seed, stream, index) if isinstance(self.source, Mixture) else self.source
        seed = derive_seed(self.seed, stream, index)
        return scenario.sample(scenes, seed, start=index * scenes, stream=stream, device=device)

    def batch(self, step: int, rank: int, ranks: int, scenes: int, device: torch.device | str = "cpu") -> Scene:
        return self._draw("train", step * ranks + rank, scenes, device)

    def validation(self, scenes: int, device: torch.device | str = "cpu") -> list[Scene]:
        """Fixed scenes from a stream of their own: one batch, or for a mixture one per scenario drawn."""
        if not isinstance(self.source, Mixture):
            return [self._draw("validation", 0, scenes, device)]
        return [
            self._draw("validation", index, _SCENES_PER_DRAW, device) for index in range(-(-scenes // _SCENES_PER_DRAW))
        ]
