"""Trained weights on disk: safetensors files, and the checkpoints that training writes.

Both hold tensors, and a description of plain values. Nothing in them is executed or imported.

Format 1 describes {"format", "detector", "settings"}. Format 2 adds "unstored" and "trained_on", lets "detector" be
a user's `module.Class`, and lets "settings" hold any argument of the constructor. In format 3 an automatic
`sparsity` is None; earlier ones hold the default number in its place.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from cadtorch._core.errors import InputError, check_format
from cadtorch._core.files import atomic
from cadtorch._engine.runtime.coverage import Ranges, checked_ranges
from cadtorch._engine.runtime.wrappers import named_for, plainly_named

FORMAT = 3
SHIPPED = Path(__file__).with_name("shipped")
KEY = "cadtorch"
_PREFIX = "detector."
"""Of the detector's tensors in a Lightning checkpoint."""
_COMPLEX = ":complex"
"""Ends the name of a tensor that safetensors holds as pairs of real numbers."""


class Weights(NamedTuple):
    """What a file holds."""

    detector: str
    """A built-in name, or a user's `module.Class`."""
    settings: dict[str, Any]
    tensors: dict[str, Tensor]
    unstored: tuple[str, ...] = ()
    """The constructor's arguments that were no plain values, such as modules. Whoever loads must give them again."""
    trained_on: Ranges | None = None
    format: int = FORMAT

    def settings_for(self, kind: type) -> dict[str, Any]:
        """The settings as this release's class takes them."""
        usual = getattr(kind, "usual_sparsity", None)
        was_automatic = self.format < 3 and usual is not None and self.settings.get("sparsity") == usual
        return self.settings | {"sparsity": None} if was_automatic else self.settings

    def description(self) -> dict[str, Any]:
        more = {"unstored": [*self.unstored], "trained_on": self.trained_on or {}}
        return {"format": FORMAT, "detector": self.detector, "settings": self.settings} | more


def _read(path: Path) -> tuple[Any, dict[str, Tensor]]:
    if path.suffix == ".safetensors":
        with safetensors.safe_open(path, "pt") as file:
            description = json.loads((file.metadata() or {}).get(KEY, "null"))
        return description, {
            name.removesuffix(_COMPLEX): torch.view_as_complex(value) if name.endswith(_COMPLEX) else value
            for name, value in safetensors.torch.load_file(path).items()
        }
    checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    if not isinstance(checkpoint, dict) or KEY not in checkpoint:
        return None, {}
    state = checkpoint["state_dict"]
    return checkpoint[KEY], {name.removeprefix(_PREFIX): state[name] for name in state if name.startswith(_PREFIX)}


def read_weights(file: str | Path) -> Weights:
    """Read a checkpoint or a safetensors file, of any format up to this release's."""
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
        raise InputError(
            f"{path} is not a cadtorch checkpoint. Use a file that train.py or cadtorch.save_detector wrote."
        )
    check_format(path, description["format"], FORMAT)
    unstored, ranges = (*description.get("unstored", ()),), checked_ranges(description.get("trained_on", {}), path)
    name, settings = description["detector"], description["settings"]
    weights = Weights(name, settings, plainly_named(tensors), unstored, ranges, description["format"])
    may_be_infinite = "." in str(weights.detector)  # a user's buffer may be a mask of -inf
    for value in tensors.values():
        if isinstance(value, Tensor) and (value.isnan() if may_be_infinite else ~value.isfinite()).any():
            raise InputError(f"{path} holds weights that are NaN or infinite.")
    return weights


def _for_safetensors(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Real, contiguous copies, since the format takes neither tied weights nor every complex type."""
    copies = {}
    for name, value in tensors.items():
        if value.is_complex():
            name, value = name + _COMPLEX, torch.view_as_real(value.resolve_conj())
        copies[name] = value.clone(memory_format=torch.contiguous_format)
    return copies


def fits_safetensors(weights: Weights) -> bool:
    """Whether the state is all dense tensors, with nothing from a module's `get_extra_state`."""
    return all(isinstance(value, Tensor) and value.layout is torch.strided for value in weights.tensors.values())


def write_weights(weights: Weights, path: Path) -> None:
    """As safetensors if the name ends so, and otherwise as PyTorch's own kind of file."""
    if path.suffix == ".safetensors" and not fits_safetensors(weights):
        raise InputError(f"The state of {weights.detector} holds more than dense tensors. Save it to a .pt file.")
    with atomic(path) as temporary:
        if path.suffix == ".safetensors":
            metadata = {KEY: json.dumps(weights.description())}
            temporary.write_bytes(safetensors.torch.save(_for_safetensors(weights.tensors), metadata))
        else:
            state = {_PREFIX + name: value for name, value in weights.tensors.items()}
            torch.save({KEY: weights.description(), "state_dict": state}, temporary)


def load_tensors(module: nn.Module, tensors: dict[str, Tensor], source: object, *, partly: bool = False) -> None:
    """Fill the module, or say which tensor does not fit. `partly` lets it have tensors that the file lacks."""
    misfit = f"The weights in {source} do not fit {type(module).__name__}"
    try:
        missing, unexpected = module.load_state_dict(named_for(module, tensors), strict=False)
    except RuntimeError as error:
        raise InputError(f"{misfit}: {str(error).splitlines()[1].strip()}") from error
    if unexpected:
        raise InputError(f"{misfit}, which has no {unexpected[0]}.")
    if missing and not partly:
        raise InputError(f"{misfit}: the file has no {missing[0]}.")
