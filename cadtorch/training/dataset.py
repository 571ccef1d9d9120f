"""Scenes for PyTorch's `DataLoader`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset
from torch.utils.data._utils.collate import default_collate_fn_map

from cadtorch._core.draws import derive_seed
from cadtorch._core.errors import InputError, check_count
from cadtorch._core.observation import Observation
from cadtorch._core.scene import Scene
from cadtorch.scenarios import Scenario
from cadtorch.scenarios.mixture import Mixture


def draw(
    source: Scenario | Mixture, seed: int, stream: str, index: int, scenes: int, device: torch.device | str = "cpu"
) -> Scene:
    """Batch `index` of a stream. It has new pilots and a new random layout, unless the scenario brings its own."""
    scenario = source.draw(seed, stream, index) if isinstance(source, Mixture) else source
    own_seed = derive_seed(seed, stream, index)
    return scenario.sample(scenes, own_seed, start=index * scenes, stream=stream, device=device)


class SceneDataset(Dataset[Scene]):
    """Single scenes, which a `DataLoader` joins into a `Scene` of its batch size, with any number of workers.

    Simulated scenes are drawn when they are asked for. Each depends on the seed, the stream and its index alone, and
    has pilots of its own, unless the scenario brings them.

    Args:
        source: a scenario, or a `Scene` that holds labelled recordings.
        scenes: how many to draw from a scenario.
        seed: for the draws.
        stream: any name; each gives other scenes. Evaluation uses `test` and `calibration`.
    """

    def __init__(
        self, source: Scenario | Mixture | Scene, scenes: int | None = None, *, seed: int = 0, stream: str = "train"
    ) -> None:
        if not isinstance(source, Scenario | Mixture | Scene):
            raise InputError(f"SceneDataset takes a sourced scenario or a Scene, not a {type(source).__name__}.")
        if isinstance(source, Scene):
            scenes = len(source) if scenes is None else scenes
            check_count("scenes", scenes, 1, len(source))
        elif scenes is None:
            raise InputError("SceneDataset needs to know how many scenes to draw: SceneDataset(scenario, 1000).")
        check_count("scenes", scenes)
        self.source, self.scenes, self.seed, self.stream = source, scenes, seed, stream

    def __len__(self) -> int:
        return self.scenes

    def __getitem__(self, index: int) -> Scene:
        index = range(self.scenes)[index]
        if isinstance(self.source, Scene):
            return self.source[index : index + 1]
        return draw(self.source, self.seed, self.stream, index, 1)


def _joined_truth(values: Sequence[Tensor | None]) -> Tensor | None:
    tensors = [value for value in values if value is not None]
    return torch.cat(tensors) if len(tensors) == len(values) and len({t.shape[1:] for t in tensors}) == 1 else None


def join(parts: Sequence[Scene], **_: Any) -> Scene:
    """One batch of scenes from the same network. Pilots may differ."""
    if len(parts) == 1:
        return parts[0]
    names = [name for name in vars(parts[0]) if name != "observation"]
    truth: dict[str, Any] = {name: _joined_truth([getattr(part, name) for part in parts]) for name in names}
    return Scene(Observation.join([part.observation for part in parts]), **truth)


default_collate_fn_map[Scene] = join  # the way to extend `default_collate` that its docstring gives
