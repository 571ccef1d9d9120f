"""Whether a path is more than noise, where the noise may be unsteady, directional or the same in every period."""

import math

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch._core.linalg import power
from cadtorch._engine.pursuit.significance import log_tail
from cadtorch.detectors.search.looks import Looks

_DIMENSIONS_PER_ANTENNA = 3
"""Fewer cannot show how the noise is correlated between an AP's antennas."""
_LOADING = 1e-5
_REPEATING_MARGIN = 1.5
"""A factor on interference that repeats. It is a system's other fixed sequences, with heavier tails than noise."""


def _across_antennas(looks: Looks) -> tuple[Float[Tensor, "aps copies antennas"], Tensor]:
    """Each look's evidence, and its noise at unit energy, once earlier antennas of its AP are regressed out.

    Under noise of any power and any correlation between the antennas, the evidences are unit exponentials. Their sum
    is the test of Reed and Yu ("Adaptive multiple-band CFAR detection of an optical pattern with unknown spectral
    distribution").
    """
    scale = (looks.weights > 0) * (looks.noise * (looks.dimensions - 1)).rsqrt()
    rest, correlations = (looks.rest * scale[..., None]).transpose(1, 2), (looks.correlations * scale).transpose(1, 2)
    dimensions, antennas = looks.dimensions.transpose(1, 2), rest.shape[2]
    if antennas == 1 or dimensions.max() < _DIMENSIONS_PER_ANTENNA * antennas:
        return (dimensions - 1) * power(correlations).log1p(), rest
    rest, correlations = rest.to(torch.complex128), correlations.to(torch.complex128)
    root = torch.linalg.cholesky(rest @ rest.mH + _LOADING * torch.eye(antennas))
    so_far = power(torch.linalg.solve_triangular(root, correlations[..., None], upper=False)[..., 0]).cumsum(-1).log1p()
    freedom = (dimensions - (scale > 0).transpose(1, 2).cumsum(-1)).clamp_min(0)
    gained = so_far.diff(prepend=torch.zeros_like(so_far[..., :1]))
    return freedom * gained, torch.linalg.solve_triangular(root, rest, upper=False).to(torch.complex64)


def _null_weights(rest: Complex[Tensor, "looks bins"], weights: Tensor, dimensions: float) -> np.ndarray:
    """The w_i for which an absent waveform's evidence is Σ w_i E_i.

    Independent looks keep their own weights. But what repeats in every period, or reaches every AP, does not average
    out. It shows as eigenvalues of the looks' correlation above those that chance gives, and each counts as one look.
    """
    rows, count = rest * weights.sqrt()[:, None], len(rest)
    if count == 1:
        return weights.double().numpy()
    eigenvalues = torch.linalg.eigvalsh(rows @ rows.mH if count <= rest.shape[1] else rows.mH @ rows)
    common = eigenvalues[eigenvalues > weights.max() * (1 + math.sqrt(count / dimensions)) ** 2]
    others = weights.sort().values[: count - len(common)]
    left = (weights.sum() - common.sum()).clamp_min(0)
    return torch.cat([_REPEATING_MARGIN * common, others * left / others.sum()]).double().numpy()


def surprise(looks: Looks) -> float:
    """In nats, how much rarer than `false_alarm` such a peak is in the whole search. Above 0, it is an arrival."""
    plan, weights = looks.block.plan, looks.weights.transpose(1, 2)
    used = weights > 0
    if not used.any():
        return -math.inf
    evidence, rest = _across_antennas(looks)
    height = float((weights * evidence).sum())
    null = _null_weights(rest[used], weights[used], float(looks.dimensions.transpose(1, 2)[used].mean()))
    unit = null.max()
    trials = plan.extents[looks.path.waveform].trials(height / unit, null.sum() / unit)
    cost = plan.skew_cost(height / unit, null.sum() / unit) if looks.path.lags else 0.0
    return math.log(plan.false_peaks / trials) - log_tail(height, null) - cost
