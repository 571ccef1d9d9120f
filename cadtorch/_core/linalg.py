"""Small pieces of complex arithmetic and linear algebra that PyTorch lacks."""

import math

import torch
from torch import Tensor

_MOST_MATRICES = 2**14
"""In one call of `eigh`. cuSOLVER takes about twice as many."""


def phasor(turns: Tensor) -> Tensor:
    """exp(2πj turns)."""
    return torch.polar(torch.ones_like(turns), 2 * math.pi * turns)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` for any number of matrices."""
    batch = matrices.shape[:-2]
    if batch.numel() <= _MOST_MATRICES:
        return tuple(torch.linalg.eigh(matrices))
    parts = [torch.linalg.eigh(each) for each in matrices.flatten(0, -3).split(_MOST_MATRICES)]
    values, vectors = (torch.cat(each).unflatten(0, batch) for each in zip(*parts, strict=True))
    return values, vectors
