"""Newton's method for the top of a correlation peak, off the grid. Positions are in resolution cells."""

import itertools
from functools import cache

import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch._core.linalg import eigh

PROBE = 0.05
"""How far to each side of a position the peak is sampled."""
_LONGEST_STEP = 0.3
_FLATTEST = 1e-3
"""The least curvature along a ridge, as a share of the peak's height."""


@cache
def stencil(dimensions: int) -> Float[Tensor, "points dimensions"]:
    """Every combination of -1, 0 and 1, with the last dimension running fastest. The middle point is the origin."""
    return torch.tensor(list(itertools.product((-1.0, 0.0, 1.0), repeat=dimensions)), dtype=torch.float64)


@cache
def _differences(dimensions: int) -> tuple[Float[Tensor, "points d"], Float[Tensor, "points d d"]]:
    """The weights of central differences on the stencil, for the gradient and the Hessian."""
    points = stencil(dimensions)
    distance = points.abs().sum(1, keepdim=True)
    gradient = points * (distance == 1) / (2 * PROBE)
    pure = points.abs() * (distance == 1) - 2.0 * (distance == 0)
    mixed = points[:, :, None] * points[:, None] * (distance == 2)[..., None] / 4
    return gradient, mixed.diagonal_scatter(pure, 0, 1, 2) / PROBE**2


def newton_step(
    heights: Float[Tensor, "... points"], position: Float[Tensor, "... d"], low: Tensor, high: Tensor
) -> Float[Tensor, "... d"]:
    """A position nearer to the top, from `low` to `high`. `heights` are those at position + PROBE · stencil."""
    first, second = (each.to(heights.device) for each in _differences(position.shape[-1]))
    heights = heights.double()
    heights = (heights / heights.amax(-1, keepdim=True)).nan_to_num(0, 0, 0)
    gradient, hessian = heights @ first, torch.tensordot(heights, second, 1)
    free = ~(((position <= low) & (gradient <= 0)) | ((position >= high) & (gradient >= 0)))
    curvature, axes = eigh(hessian * free[..., None] * free[..., None, :])
    along = (axes * (gradient * free)[..., None]).sum(-2) / curvature.abs().clamp_min(_FLATTEST)
    step = (axes * along.clamp(-_LONGEST_STEP, _LONGEST_STEP)[..., None, :]).sum(-1)
    return (position + step).clamp(low, high)
