"""Linear algebra on batches that a GPU's libraries would not take in one call."""

import torch
from torch import Tensor

_MOST_MATRICES = 2**14
"""In one call of `eigh`. cuSOLVER takes about twice as many."""


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` for any number of matrices."""
    batch = matrices.shape[:-2]
    if batch.numel() <= _MOST_MATRICES:
        return tuple(torch.linalg.eigh(matrices))
    parts = [torch.linalg.eigh(each) for each in matrices.flatten(0, -3).split(_MOST_MATRICES)]
    values, vectors = (torch.cat(each).unflatten(0, batch) for each in zip(*parts, strict=True))
    return values, vectors
