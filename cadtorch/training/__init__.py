"""Training: the loss, scenes as a dataset, and the Lightning module, which alone loads Lightning."""

from typing import TYPE_CHECKING, Any

from cadtorch.training.dataset import SceneDataset

if TYPE_CHECKING:
    from cadtorch.training.module import DetectorModule

__all__ = ["DetectorModule", "SceneDataset"]


def __getattr__(name: str) -> Any:
    if name != "DetectorModule":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from cadtorch.training.module import DetectorModule

    return DetectorModule
