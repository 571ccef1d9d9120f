"""Channels whose large-scale gains are unknown. The law of the gains is learned from the candidates, on a grid."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

_GRID_DB = torch.arange(2.0, -90.0, -2.0)
"""The gains on the grid, over the power that the processor's loudest AP receives."""
_NEGLIGIBLE = 30.0
"""Log-weights stop this far below the best, since subnormal numbers are slow."""
_PRIOR_LINKS = 2.0
"""The learned law is mixed with a flat one, which counts as this many links."""


class Posterior(NamedTuple):
    """What a matched filter's output says of a link's channel, if the device is there."""

    evidence: Float[Tensor, "processors slots"]
    """The log-likelihood ratio that it is there, over all the processor's APs."""
    weights: Float[Tensor, "processors slots aps grid"]
    shrinkage: Float[Tensor, "processors slots aps"]
    """The channel's mean, over the filter's output."""
    shrinkage_square: Float[Tensor, "processors slots aps"]
    """The mean of that factor's square, over the gains."""


class GainLaw:
    """Each processor's law of gains. Given its gain, a link has independent Rayleigh fading at each antenna."""

    def __init__(self, processors: int, antennas: int, like: Tensor) -> None:
        self.antennas, self.gains = antennas, (10 ** (_GRID_DB / 10)).to(like)
        self.log_shares = like.new_zeros(processors, 1, 1, len(_GRID_DB)).log_softmax(-1)

    def posterior(self, energy: Float[Tensor, "processors slots aps"], precision: Tensor) -> Posterior:
        """For outputs `precision · channel + CN(0, precision)`, whose squares sum to `energy` over the antennas."""
        growth = (precision[..., None] * self.gains).add_(1)
        variance = self.gains / growth
        fit = (energy[..., None] * variance).sub_(growth.log_(), alpha=self.antennas).add_(self.log_shares)
        best = fit.amax(-1, keepdim=True)
        weights = fit.sub_(best).clamp_(min=-_NEGLIGIBLE).exp_()
        total = weights.sum(-1, keepdim=True)
        weighted = weights.div_(total) * variance
        return Posterior((best + total.log()).sum((2, 3)), weights, weighted.sum(-1), weighted.mul_(variance).sum(-1))

    def learn(self, posterior: Posterior, presence: Float[Tensor, "processors slots"]) -> None:
        """One step of expectation-maximisation."""
        counts = (presence[:, None] @ posterior.weights.flatten(2)).view(len(presence), -1, len(_GRID_DB)).sum(1)
        self.log_shares = (counts + _PRIOR_LINKS / len(_GRID_DB)).log().log_softmax(-1)[:, None, None]
