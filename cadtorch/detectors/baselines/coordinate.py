"""Exact coordinate descent on the likelihood, one device after another, batched over scenes and APs."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from cadtorch._core.draws import derive_seed
from cadtorch._core.linalg import power
from cadtorch._engine.likelihood.columns import Columns
from cadtorch.functional.gaussian import whitener


def coordinate_descent(columns: Columns, sweeps: int, seed: int) -> Iterator[Tensor]:
    """γ after each sweep, from 0. Rank-one updates of Σ⁻¹ drift, so it is in float64 and is rebuilt for every sweep."""
    pilots = columns.kernel.operator.matrix(torch.complex128)
    pilots = pilots if pilots.ndim == 2 else pilots[:, None]
    signal = columns.kernel.root.to(torch.complex128).mH.resolve_conj()
    gamma = torch.zeros_like(columns.start(), dtype=torch.float64)
    for sweep in range(sweeps):
        white = whitener(gamma, columns.kernel.operator)
        inverse = white.mH @ white
        for n in np.random.default_rng(derive_seed(seed, "order", sweep)).permutation(gamma.shape[-1]).tolist():
            pilot = pilots[..., n, None]
            filtered = inverse @ pilot
            a = (pilot.conj() * filtered).real.sum((-1, -2))
            q = power(signal @ filtered).sum((-1, -2))
            change = ((q - a) / a.square()).maximum(-gamma[..., n])
            change = change if columns.candidates is None else change * columns.candidates[..., n]
            gamma[..., n] += change
            inverse.addcmul_(filtered * (change / (1 + change * a))[..., None, None], filtered.mH, value=-1)
        gamma = columns.tie_white(gamma)
        yield gamma.to(columns.power.dtype, copy=True)
