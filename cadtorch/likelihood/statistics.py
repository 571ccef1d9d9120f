"""a and q, and what follows from them for one device."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch.core.clipping import clip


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
