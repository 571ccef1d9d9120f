"""Exact coordinate descent on the likelihood, one device after another, batched over scenes and APs."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from cadtorch.core.draws import derive_seed
from cadtorch.core.observation import Observation
from cadtorch.likelihood import Likelihood
from cadtorch.likelihood.whitened import model_factor, power


def tie(gamma: Tensor, tied: int) -> Tensor:
    """Give the last `tied` columns their mean."""
    if not tied:
        return gamma
    return torch.cat([gamma[..., :-tied], gamma[..., -tied:].mean(-1, keepdim=True).expand(-1, -1, tied)], -1)


def coordinate_descent(
    likelihood: Likelihood, observation: Observation, sweeps: int, tied: int, seed: int
) -> Iterator[Tensor]:
    """γ after each sweep, from 0. Rank-one updates of Σ⁻¹ drift, so it is in float64 and is rebuilt for every sweep."""
    pilots = observation.pilots.to(torch.complex128)
    pilots = pilots if pilots.ndim == 2 else pilots[:, None]
    signal = likelihood.root.to(torch.complex128).mH.resolve_conj()
    gamma = torch.zeros_like(likelihood.start(), dtype=torch.float64)
    identity = torch.eye(observation.pilot_length, dtype=pilots.dtype, device=pilots.device)
    for sweep in range(sweeps):
        white = torch.linalg.solve_triangular(model_factor(gamma, pilots), identity, upper=False)
        inverse = white.mH @ white
        for n in np.random.default_rng(derive_seed(seed, "order", sweep)).permutation(observation.devices).tolist():
            pilot = pilots[..., n, None]
            filtered = inverse @ pilot
            a = (pilot.conj() * filtered).real.sum((-1, -2))
            q = power(signal @ filtered).sum((-1, -2))
            change = ((q - a) / a.square()).maximum(-gamma[..., n])
            change = change if observation.candidates is None else change * observation.candidates[..., n]
            gamma[..., n] += change
            inverse.addcmul_(filtered * (change / (1 + change * a))[..., None, None], filtered.mH, value=-1)
        gamma = tie(gamma, tied)
        yield gamma.to(observation.precision, copy=True)
