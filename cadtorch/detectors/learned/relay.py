"""The statistics of `ml_diffusion` for `UnrolledNet`: means over the network, approached hop by hop."""

from typing import NamedTuple

import torch
from torch import Tensor

from cadtorch._engine.network.diffusion import Diffusion
from cadtorch._engine.network.inbox import Inbox
from cadtorch._engine.network.links import Links

CHANNELS = 4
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


class Relay:
    """It uses every link in both directions. Along nearest neighbours alone, the outer APs would never be heard."""

    def __init__(self, links: Links, rounds: int, like: Tensor) -> None:
        self.diffusion, self.rounds = Diffusion(links.both_ways("relay"), like), rounds

    def __call__(self, t: int, own: Relayed, trail: Trail | None) -> tuple[Relayed, Trail]:
        start = own if trail is None else own._replace(evidence=own.evidence.add(trail.lead, alpha=_TRACKING))
        findings, received = torch.stack(start), []
        for hop in range(self.rounds):
            findings, inbox = self.diffusion.hop(t * self.rounds + hop, findings, trail.inboxes[hop] if trail else None)
            received.append(inbox)
        mean = Relayed(*findings)
        return mean, Trail(tuple(received), mean.evidence - own.evidence)
