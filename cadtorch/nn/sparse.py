"""Layers that unfold the recovery of a row-sparse X from Y = S X + noise, where the columns of S have unit norm."""

import math

import torch
from jaxtyping import Complex
from torch import Tensor, nn

from cadtorch._core.linalg import power
from cadtorch.functional import group_soft_threshold, matched_filter
from cadtorch.operators import Pilots, as_operator

Rows = Complex[Tensor, "*batch devices antennas"]
Signal = Complex[Tensor, "*batch samples antennas"]


class ISTALayer(nn.Module):
    """X ← shrink(X + μ Wᴴ (Y - S X), θ), with a learned step μ and a learned threshold θ on each row's norm.

    A learned `relief` spares strong rows some of the shrinkage, as support selection does. 0 gives ISTA.

    Args:
        threshold: θ at the start, per antenna.
    """

    def __init__(self, threshold: float = 0.1) -> None:
        super().__init__()
        self.log_step = nn.Parameter(torch.zeros(()))
        self.log_threshold = nn.Parameter(torch.tensor(math.log(threshold)))
        self.relief = nn.Parameter(torch.zeros(()))

    def forward(self, rows: Rows, y: Signal, pilots: Pilots, weights: Pilots) -> Rows:
        """`weights` is W, in the shape of the pilots. ISTA's own is S / ‖S‖²."""
        moved = rows + self.log_step.exp() * matched_filter(y - as_operator(pilots).apply(rows), weights)
        shrunk = group_soft_threshold(moved, self.log_threshold.exp() * math.sqrt(y.shape[-1]))
        kept = power(shrunk).sum(-1, keepdim=True) / (power(moved).sum(-1, keepdim=True) + 1e-20)
        return shrunk + self.relief * kept * (moved - shrunk)


class AMPLayer(nn.Module):
    """One AMP iteration, with a learned Bernoulli-Gaussian shrinkage of each row.

    Args:
        activity: the share of rows that it starts by taking as active.
    """

    def __init__(self, activity: float = 0.1) -> None:
        super().__init__()
        self.prior_logit = nn.Parameter(torch.tensor(activity).logit())
        self.log_factors = nn.Parameter(torch.zeros(5))
        """On the step, the noise, the active rows' power, the estimate and the Onsager term."""
        self.activity = activity

    def forward(
        self, rows: Rows, residual: Signal, y: Signal, pilots: Pilots, weights: Pilots
    ) -> tuple[Rows, Signal, Tensor]:
        """The next rows and residual, and each row's log-odds. y must have a mean power of 1 per entry."""
        step, noise_factor, power_factor, scale, onsager = self.log_factors.exp()
        (samples, antennas), devices = y.shape[-2:], rows.shape[-2]
        noisy = rows + step * matched_filter(residual, weights)
        noise = noise_factor * power(residual).mean((-1, -2))[..., None] + 1e-8
        active = power_factor * samples / (self.activity * devices)
        wiener, energy = active / (active + noise), power(noisy).sum(-1)
        logits = wiener * energy / noise - antennas * (active / noise).log1p() + self.prior_logit
        chance = logits.sigmoid()
        slope = scale * wiener * chance * (1 + (1 - chance) * wiener * energy / (noise * antennas))
        rows = (scale * wiener * chance)[..., None] * noisy
        correction = (onsager * slope.sum(-1) / samples).clamp_max(1)[..., None, None] * residual
        return rows, y - as_operator(pilots).apply(rows) + correction, logits
