"""The statistics of `ml_diffusion` for `UnrolledNet`: means over the network, approached hop by hop."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch.network.diffusion import Metropolis
from cadtorch.network.fronthaul import Inbox, Links

CHANNELS = 4
_LOG_RANGE = 30.0
"""Keeps the products of a weight and a ratio within float32."""
_TRACKING = 0.8
"""How much of the gap between the mean evidence and its own an AP takes into the next layer, where it travels on."""


class Relayed(NamedTuple):
    """One AP's values, or their means over many. With gains, γ = α g, and α is the same at every AP."""

    log_weight: Tensor
    """ln(g a): how well the device is heard."""
    ascent: Tensor
    """ln(q/a). Over many APs it is ln Σ g q - ln Σ g a, the step of central ML."""
    level: Tensor
    """ln α, whose mean is weighted by g a."""
    evidence: Tensor
    """The log-likelihood ratio, whose mean is plain."""


class Trail(NamedTuple):
    """What one layer's relay leaves to the next."""

    inboxes: tuple[Inbox, ...]
    lead: Tensor
    """The mean evidence, less the AP's own."""


def _summable(message: Float[Tensor, "channels scenes rows devices"]) -> Tensor:
    """Messages are logarithms, which survive a quantiser. Means are taken of the values behind them."""
    log_weight, ascent, level, evidence = message
    weight = log_weight.clamp(-_LOG_RANGE, _LOG_RANGE).exp()
    return torch.stack([weight, weight * ascent.clamp(-_LOG_RANGE, _LOG_RANGE).exp(), weight * level, evidence])


class Relay:
    """It uses every link in both directions. Along nearest neighbours alone, the outer APs would never be heard."""

    def __init__(self, links: Links, rounds: int, like: Tensor) -> None:
        self.links, self.rounds = links.both_ways("relay"), rounds
        self.metropolis = Metropolis(self.links, like)

    def __call__(self, t: int, own: Relayed, trail: Trail | None) -> tuple[Relayed, Trail]:
        start = own if trail is None else own._replace(evidence=own.evidence.add(trail.lead, alpha=_TRACKING))
        message, received = torch.stack(start), []
        values = _summable(message)
        for hop in range(self.rounds):
            inbox = self.links.exchange(t * self.rounds + hop, message, trail.inboxes[hop] if trail else None)
            values = self.metropolis.average(values, values if self.links.mirrors else _summable(inbox.table), inbox)
            weight, ratio, level, evidence = values
            message = torch.stack([weight.log(), (ratio / weight).log(), level / weight, evidence])
            received.append(inbox)
        mean = Relayed(*message)
        return mean, Trail(tuple(received), mean.evidence - own.evidence)
