"""The two constructions behind the standard sequences."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Int


def zadoff_chu(length: int, roots: Int[np.ndarray, " sequences"]) -> Complex[np.ndarray, "length sequences"]:
    """x_u(n) = exp(-jπ u n (n + 1) / length) for each root u, with an odd length."""
    time = np.arange(length)[:, None]
    return np.exp(-2j * np.pi * (roots * (time * (time + 1) // 2) % length) / length)


def m_sequence(start: Sequence[int], lags: Sequence[int]) -> Int[np.ndarray, " period"]:
    """One period of the bits x(n) = Σ x(n - lag) mod 2, which begin with `start`."""
    bits = list(start)
    while len(bits) < 2 ** len(start) - 1:
        bits.append(sum(bits[-lag] for lag in lags) % 2)
    return np.array(bits)
