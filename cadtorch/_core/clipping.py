"""Clipping for the layers that training runs through."""

import math

from torch import Tensor
from torch.nn.functional import hardtanh


def clip(values: Tensor, low: float, high: float = math.inf, *, in_place: bool = False) -> Tensor:
    """`clamp`, whose backward pass takes up to five operators where this one's takes one."""
    return hardtanh(values, low, high, inplace=in_place and not values.requires_grad and values.is_contiguous())
