"""Trained weights on disk: the package's own safetensors files, and the checkpoints that training writes.

Both hold a description of plain values, {"format", "detector", "settings"}, and tensors. Nothing in them is executed.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from cadtorch.core.errors import InputError
from cadtorch.core.formats import check_format

FORMAT = 1
SHIPPED = Path(__file__).parent.parent / "weights"
KEY = "cadtorch"
_PREFIX = "detector."


class Weights(NamedTuple):
    detector: str
    settings: dict[str, Any]
    tensors: dict[str, Tensor]

    def description(self) -> dict[str, Any]:
        return {"format": FORMAT, "detector": self.detector, "settings": self.settings}


def _read(path: Path) -> tuple[Any, dict[str, Tensor]]:
    if path.suffix == ".safetensors":
        with safetensors.safe_open(path, "pt") as file:
            description = json.loads((file.metadata() or {}).get(KEY, "null"))
        return description, safetensors.torch.load_file(path)
    checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    if not isinstance(checkpoint, dict) or KEY not in checkpoint:
        return None, {}
    return checkpoint[KEY], {name.removeprefix(_PREFIX): value for name, value in checkpoint["state_dict"].items()}


def read_weights(file: str | Path) -> Weights:
    path = Path(file).expanduser()
    if not path.is_file():
        hint = f" Did you mean {path / 'best.ckpt'}?" if (path / "best.ckpt").is_file() else ""
        raise InputError(f"There is no checkpoint file at {path}.{hint}")
    try:
        description, tensors = _read(path)
    except Exception as error:  # torch and safetensors raise many types for a damaged file
        raise InputError(
            f"{path} cannot be read as a checkpoint: it is cut short or damaged, or holds more than tensors and "
            f"plain values ({type(error).__name__})."
        ) from error
    if not isinstance(description, dict) or not {"format", "detector", "settings"} <= description.keys():
        raise InputError(f"{path} is not a cadtorch checkpoint. Use a best.ckpt or last.ckpt that train.py wrote.")
    check_format(path, description["format"], FORMAT)
    if not all(value.isfinite().all() for value in tensors.values()):
        raise InputError(f"{path} holds weights that are NaN or infinite.")
    return Weights(description["detector"], description["settings"], tensors)


def write_weights(weights: Weights, path: Path) -> None:
    safetensors.torch.save_file(weights.tensors, path, metadata={KEY: json.dumps(weights.description())})
