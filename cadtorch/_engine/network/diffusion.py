"""Means over the whole network, approached by repeated averages over neighbours."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch._engine.network.inbox import Inbox, weighted_sum
from cadtorch._engine.network.links import Links

_LOG_RANGE = 30.0
"""Keeps the products of a weight and a ratio within float32."""
_WEIGHT_FADE = 0.7
"""Under a budget, what is left after each round of the weight of a finding that is not sent again."""
Findings = Float[Tensor, "channels scenes aps devices"]
"""Of each device: ln of a weight, ln of a ratio, and a level, of which the weighted means are taken. Logarithms survive
a quantiser. Any further channels get plain means."""


def summable(findings: Findings, age: Tensor | None = None) -> Tensor:
    """The values whose plain means give those of the findings."""
    log_weight, log_ratio, level, *plain = findings
    weight = log_weight.clamp(-_LOG_RANGE, _LOG_RANGE).exp()
    weight = weight if age is None else weight * _WEIGHT_FADE**age
    return torch.stack([weight, weight * log_ratio.clamp(-_LOG_RANGE, _LOG_RANGE).exp(), weight * level, *plain])


def findings_of(sums: Tensor) -> Findings:
    """The inverse of `summable`."""
    weight, ratio, level, *plain = sums
    return torch.stack([weight.log(), (ratio / weight).log(), level / weight, *plain])


class Diffusion:
    """Metropolis weights, 1 / (1 + the larger degree), on the links of a graph that has every link both ways.

    They are symmetric, so repeated averages keep the network's mean and approach it at every AP.
    """

    def __init__(self, links: Links, like: Tensor) -> None:
        degree = links.graph.mask.sum(1)
        weights = 1 / (1 + np.maximum(degree[:, None], degree[links.graph.senders]))
        self.links, self._weights = links, torch.from_numpy(links.shard.own(weights, 0)).to(like)

    def average(self, own: Float[Tensor, "*channels scenes aps devices"], table: Tensor, inbox: Inbox) -> Tensor:
        """`table` is laid out as the inbox's own. A link that has delivered nothing leaves its weight to the AP."""
        weights = self._weights * inbox.heard
        return weighted_sum(weights, inbox.spread(table)).addcmul(own, 1 - weights.sum(-1, keepdim=True))

    def hop(self, round_: int, findings: Findings, last: Inbox | None) -> tuple[Findings, Inbox]:
        """One exchange, and each AP's mean with its neighbours."""
        inbox, own = self.links.exchange_channels(round_, findings, last), summable(findings)
        heard = own if self.links.mirrors else summable(inbox.table, inbox.age)
        return findings_of(self.average(own, heard, inbox)), inbox
