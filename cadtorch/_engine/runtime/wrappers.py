"""A detector inside `torch.compile` or DDP, with compiled children, or in another precision."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

_COMPILED = "_orig_mod"


def bare(module: Any) -> Any:
    """The module inside any wrappers."""
    if isinstance(module, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return bare(module.module)
    return bare(getattr(module, _COMPILED)) if isinstance(module, nn.Module) and hasattr(module, _COMPILED) else module


def plain_name(name: str) -> str:
    """A tensor's name as it would be with nothing compiled."""
    return name.replace(f"{_COMPILED}.", "")


def plainly_named(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {plain_name(name): value for name, value in tensors.items()}


def named_for(module: nn.Module, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The tensors under the names that this module has for them."""
    own = {plain_name(name): name for name in module.state_dict()}
    return {own.get(name, name): value for name, value in plainly_named(tensors).items()}


def double(module: nn.Module) -> None:
    """Layers do not follow an observation's precision by themselves, and `Module.double` skips complex tensors."""
    module._apply(lambda each: each.to(torch.promote_types(each.dtype, torch.float64)) if _is_inexact(each) else each)


def _is_inexact(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()
