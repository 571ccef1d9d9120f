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
def stencil(dimensions: int, device: torch.device | str = "cpu") -> Float[Tensor, "points dimensions"]:
    """Every combination of -1, 0 and 1, with the last dimension running fastest. The middle point is the origin."""
    points = list(itertools.product((-1.0, 0.0, 1.0), repeat=dimensions))
    return torch.tensor(points, dtype=torch.float64, device=device)


@cache
def _differences(
    dimensions: int, device: torch.device
) -> tuple[Float[Tensor, "points d"], Float[Tensor, "points d d"]]:
    """The weights of central differences on the stencil, for the gradient and the Hessian."""
    points = stencil(dimensions, device)
    distance = points.abs().sum(1, keepdim=True)
    gradient = points * (distance == 1) / (2 * PROBE)
    pure = points.abs() * (distance == 1) - 2.0 * (distance == 0)
    mixed = points[:, :, None] * points[:, None] * (distance == 2)[..., None] / 4
    return gradient, mixed.diagonal_scatter(pure, 0, 1, 2) / PROBE**2


def _principal_axes(hessian: Float[Tensor, "... d d"]) -> tuple[Float[Tensor, "... d"], Float[Tensor, "... d d"]]:
    """The curvatures, with their axes as columns. A closed form spares a GPU the wait for `eigh`."""
    if hessian.shape[-1] > 2:
        return eigh(hessian)
    if hessian.shape[-1] == 1:
        return hessian[..., 0], torch.ones_like(hessian)
    angle = (2 * hessian[..., 0, 1]).atan2(hessian[..., 0, 0] - hessian[..., 1, 1]) / 2
    axes = torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()], -1).unflatten(-1, (2, 2))
    return (axes * (hessian @ axes)).sum(-2), axes


def newton_step(
    heights: Float[Tensor, "... points"], position: Float[Tensor, "... d"], low: Tensor, high: Tensor
) -> Float[Tensor, "... d"]:
    """A position nearer to the top, from `low` to `high`. `heights` are those at position + PROBE · stencil."""
    first, second = _differences(position.shape[-1], heights.device)
    heights = heights.double()
    heights = (heights / heights.amax(-1, keepdim=True)).nan_to_num(0, 0, 0)
    gradient, hessian = heights @ first, torch.tensordot(heights, second, 1)
    free = ~(((position <= low) & (gradient <= 0)) | ((position >= high) & (gradient >= 0)))
    curvature, axes = _principal_axes(hessian * free[..., None] * free[..., None, :])
    along = (axes * (gradient * free)[..., None]).sum(-2) / curvature.abs().clamp_min(_FLATTEST)
    step = (axes * along.clamp(-_LONGEST_STEP, _LONGEST_STEP)[..., None, :]).sum(-1)
    return (position + step).clamp(low, high)
