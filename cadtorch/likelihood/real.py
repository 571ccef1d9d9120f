"""a and q in real arithmetic, with no factorisation, which is all that ONNX can carry.

A complex matrix A + jB acts as the real matrix [[A, -B], [B, A]]. Σ is inverted by Gauss-Jordan elimination, which
needs no pivoting since Σ is positive definite. An exported graph therefore grows with the pilot length.
"""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch.core.pytree import pytree
from cadtorch.likelihood.statistics import Statistics

_TINY = 1e-30


def embedded(pairs: Float[Tensor, "*batch rows columns 2"]) -> Float[Tensor, "*batch 2*rows 2*columns"]:
    real, imaginary = pairs[..., 0], pairs[..., 1]
    return torch.cat([torch.cat([real, -imaginary], -1), torch.cat([imaginary, real], -1)], -2)


def _inverse(matrix: Tensor) -> Tensor:
    size = matrix.shape[-1]
    identity = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
    both = torch.cat([matrix, identity.expand_as(matrix)], -1)
    for k in range(size):
        row = both[..., k : k + 1, :] / both[..., k : k + 1, k : k + 1]
        both = both - (both[..., k : k + 1] - identity[:, k : k + 1]) * row
    return both[..., size:]


@pytree()
@dataclass(frozen=True, eq=False)
class RealKernel:
    """Both are embedded, and in float64."""

    root: Float[Tensor, "*batch rows rank"]
    pilots: Float[Tensor, "*batch rows columns"]

    def __call__(self, powers: Float[Tensor, "*batch devices"], aps: np.ndarray | None = None) -> Statistics:
        assert aps is None
        pilots, twice = self.pilots, torch.cat([powers, powers], -1).double()
        identity = torch.eye(pilots.shape[-2], dtype=pilots.dtype, device=pilots.device)
        own = pilots[..., : powers.shape[-1]]
        solved = _inverse((pilots * twice[..., None, :]) @ pilots.mT + identity) @ own
        matched = self.root.mT @ solved
        a, q = (own * solved).sum(-2), (matched * matched).sum(-2)
        return Statistics(a.to(powers.dtype).clamp_min(_TINY), q.to(powers.dtype).clamp_min(_TINY))
