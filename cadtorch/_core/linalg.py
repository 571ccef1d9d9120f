"""Small pieces of arithmetic that PyTorch lacks, or does at a higher cost."""

import math

import torch
from torch import Tensor
from torch.nn.functional import hardtanh

_MOST_MATRICES = 2**14
"""In one call of `eigh`. cuSOLVER takes about twice as many."""


def phasor(turns: Tensor) -> Tensor:
    """exp(2πj turns)."""
    return torch.polar(torch.ones_like(turns), 2 * math.pi * turns)


def power(values: Tensor) -> Tensor:
    """|values|², without the square root that `abs` takes."""
    return torch.addcmul(values.real.square(), values.imag, values.imag)


def clip(values: Tensor, low: float, high: float = math.inf, *, in_place: bool = False) -> Tensor:
    """`clamp`, whose backward pass takes up to five operators where this one's takes one."""
    return hardtanh(values, low, high, inplace=in_place and not values.requires_grad and values.is_contiguous())


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` for any number of matrices."""
    batch = matrices.shape[:-2]
    if batch.numel() <= _MOST_MATRICES:
        return tuple(torch.linalg.eigh(matrices))
    parts = [torch.linalg.eigh(each) for each in matrices.flatten(0, -3).split(_MOST_MATRICES)]
    values, vectors = (torch.cat(each).unflatten(0, batch) for each in zip(*parts, strict=True))
    return values, vectors
