"""Averaging over the whole network, approached by repeated averages over neighbours."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch.network.fronthaul import Inbox, Links, weighted_sum


class Metropolis:
    """Weights of 1 / (1 + the larger degree) on the links of a graph that has every link both ways.

    They are symmetric, so repeated averages keep the network's mean and approach it at every AP.
    """

    def __init__(self, links: Links, like: Tensor) -> None:
        degree = links.graph.mask.sum(1)
        weights = 1 / (1 + np.maximum(degree[:, None], degree[links.graph.senders]))
        self._weights = torch.from_numpy(links.shard.own(weights, 0)).to(like)

    def average(self, own: Float[Tensor, "*channels scenes aps devices"], table: Tensor, inbox: Inbox) -> Tensor:
        """`table` is laid out as the inbox's own. A link that has delivered nothing leaves its weight to the AP."""
        weights = self._weights * inbox.heard
        return weighted_sum(weights, inbox.spread(table)).addcmul(own, 1 - weights.sum(-1, keepdim=True))
