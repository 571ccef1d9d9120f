"""The statistics of `ml_diffusion` for `UnrolledNet`: means over the APs within a few hops, passed on hop by hop."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch.network.fronthaul import Inbox, Links

CHANNELS = 4
_LOG_RANGE = 30.0
"""Keeps the products of a weight and a ratio within float32."""
_ROUNDS_APART = 1000
"""Each hop numbers its exchanges from another multiple of this, so that it loses messages of its own."""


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


def _summable(message: Float[Tensor, "channels scenes rows devices"]) -> Tensor:
    """Messages are logarithms, which survive a quantiser. Means are taken of the values behind them."""
    log_weight, ascent, level, evidence = message
    weight = log_weight.clamp(-_LOG_RANGE, _LOG_RANGE).exp()
    return torch.stack([weight, weight * ascent.clamp(-_LOG_RANGE, _LOG_RANGE).exp(), weight * level, evidence])


def relay(
    links: Links, t: int, own: Relayed, inboxes: tuple[Inbox | None, ...]
) -> tuple[Relayed, tuple[Inbox | None, ...]]:
    """One exchange for each of `inboxes`, which the call of the layer before returned."""
    message, received = torch.stack(own), []
    values = _summable(message)
    for hop, last in enumerate(inboxes, 1):
        inbox = links.exchange(t + hop * _ROUNDS_APART, message, last)
        theirs = values if links.mirrors else _summable(inbox.table)
        values = (values + inbox.total(theirs)) / (1 + inbox.heard.sum(-1, keepdim=True))
        weight, ratio, level, evidence = values
        message = torch.stack([weight.log(), (ratio / weight).log(), level / weight, evidence])
        received.append(inbox)
    return Relayed(*message), tuple(received)
