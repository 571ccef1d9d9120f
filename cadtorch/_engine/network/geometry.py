"""Where APs and devices stand, in metres."""

import math

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor


def hexagonal_lattice(count: int, spacing_m: float) -> Float[np.ndarray, "count 2"]:
    """The `count` lattice points nearest to the midpoint of one edge, which is the origin."""
    reach = math.isqrt(count) + 2
    column, row = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    points = np.stack([column + row / 2 - 0.5, row * math.sqrt(3) / 2], axis=1)
    return spacing_m * points[np.argsort(np.square(points).sum(1).round(6), kind="stable")[:count]]


def scatter(uniform: Float[Tensor, "*points 2"], radius_m: float, wrap_m: float | None) -> Float[Tensor, "*points 2"]:
    """Spread uniform numbers evenly over the disc, or over the square that wraps around."""
    if wrap_m is not None:
        return uniform * wrap_m
    angle = 2 * math.pi * uniform[..., 1]
    return radius_m * uniform[..., :1].sqrt() * torch.stack([angle.cos(), angle.sin()], -1)


def bearings(
    aps: Float[Tensor, "aps 2"], devices: Float[Tensor, "scenes devices 2"], wrap_m: float | None
) -> Float[Tensor, "scenes aps devices"]:
    """Each device's direction from each AP, in radians from the x axis."""
    offsets = devices[:, None] - aps[:, None]
    if wrap_m is not None:
        offsets = (offsets + wrap_m / 2) % wrap_m - wrap_m / 2
    return torch.atan2(offsets[..., 1], offsets[..., 0])


def distances(
    aps: Float[Tensor, "aps 2"], devices: Float[Tensor, "scenes devices 2"], wrap_m: float | None
) -> Float[Tensor, "scenes aps devices"]:
    offsets = [(devices[:, None, :, axis] - aps[:, None, axis]).abs() for axis in range(2)]
    if wrap_m is not None:
        offsets = [torch.minimum(offset % wrap_m, wrap_m - offset % wrap_m) for offset in offsets]
    return torch.hypot(*offsets)
