"""a and q, and what follows from them for one device."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch._core.linalg import clip


class Statistics(NamedTuple):
    """a = sᴴ Σ⁻¹ s and q = sᴴ Σ⁻¹ Σ̂ Σ⁻¹ s. The gradient of the negative log-likelihood is a - q."""

    a: Float[Tensor, "scenes aps devices"]
    q: Float[Tensor, "scenes aps devices"]

    def without_self(self, gamma: Tensor, least_slack: float | None = None) -> "LeaveOneOut":
        """Take each device's own term out of Σ. 1 - γa cancels for a strong device, so it has a floor."""
        slack = clip(1 - gamma * self.a, least_slack or (1e-5 if gamma.dtype == torch.float32 else 1e-12))
        return LeaveOneOut(self.a / slack, self.q / (self.a * slack))


class LeaveOneOut(NamedTuple):
    a: Float[Tensor, "scenes aps devices"]
    ratio: Float[Tensor, "scenes aps devices"]
    """q/a."""

    def evidence(self, gains: Tensor, antennas: Float[Tensor, " aps"]) -> Tensor:
        """The log-likelihood ratio of power `gains` against 0 for each device, with the others held as they are."""
        snr = gains * self.a
        return antennas[..., None] * (self.ratio * snr / (1 + snr) - snr.log1p())


def interference(gamma: Float[Tensor, "scenes aps devices"], pilot_length: int) -> Float[Tensor, "scenes aps"]:
    """L / a for a silent device: by the Tse-Hanly equation, I = 1 + Σ γ I / (I + γ L). Newton's method, from above."""
    level = 1 + gamma.sum(-1, keepdim=True)
    for _ in range(4):
        share = gamma / torch.add(level, gamma, alpha=pilot_length)
        slope = pilot_length * share.square().sum(-1, keepdim=True)
        level = (1 + level * (share.sum(-1, keepdim=True) - slope).clamp_min(0)) / (1 - slope).clamp_min(1e-3)
    return level[..., 0]
