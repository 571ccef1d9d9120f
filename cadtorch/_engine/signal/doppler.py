"""Jakes' model of a channel that fades in time: waves of equal power arrive from all around a moving device."""

import math
from functools import lru_cache

import numpy as np
from jaxtyping import Float

_RAYS_PER_RADIAN, _SPARE_RAYS = 0.6, 6
"""With so many rays for the phase that the fastest turns through, their correlation is within 1e-8 of J₀."""


def doppler_shifts(max_doppler: float, span: float) -> Float[np.ndarray, " rays"]:
    """The shifts of equally strong rays whose correlation over a lag τ is J₀(2π max_doppler τ), for τ up to `span`.

    Shifts are in cycles over the pilot, and lags in pilot lengths.
    """
    rays = math.ceil(_RAYS_PER_RADIAN * 2 * math.pi * max_doppler * span) + _SPARE_RAYS
    return max_doppler * np.cos(math.pi * (np.arange(rays) + 0.5) / rays)


@lru_cache
def mode_powers(max_doppler: float, pilot_length: int) -> Float[np.ndarray, " modes"]:
    """The shares of a device's power in the dimensions that it fills: the eigenvalues of its correlation in time."""
    turns = np.exp(2j * math.pi * np.outer(doppler_shifts(max_doppler, 1), np.arange(pilot_length)) / pilot_length)
    return np.linalg.svd(turns, compute_uv=False) ** 2 / turns.size
