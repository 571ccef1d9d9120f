"""Short lists between neighbours: each AP names a few devices by number, and says something of each.

The joint receivers trade symbol estimates in this way, and the coded unsourced receiver soft bits and messages.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from cadtorch._engine.network.inbox import Exchange, Inbox

NONE = -1
"""In place of a number: an empty entry."""
_CLIP_AT_ONE_BIT, _CLIP_PER_BIT = 0.8, 0.6
"""In root mean squares: about the outermost level of the best uniform quantiser for a normal variable."""

Inboxes = tuple[Inbox | None, Inbox | None]


def take(values: Tensor, places: Int[Tensor, "*batch taken"]) -> Tensor:
    """These entries of `values`, [*batch, entries, ...]."""
    return values.take_along_dim(places.view(*places.shape, *[1] * (values.ndim - places.ndim)), places.ndim - 1)


def matches(own: Int[Tensor, "*batch m"], others: Int[Tensor, "*batch n"]) -> Bool[Tensor, "*batch m n"]:
    """Which pairs are the same number."""
    return (own[..., None] == others[..., None, :]) & (own != NONE)[..., None]


class Lists(NamedTuple):
    """The last entries that each AP has heard from all its neighbours."""

    numbers: Int[Tensor, "*batch entries"]
    values: Float[Tensor, "*batch entries size"]
    weights: Float[Tensor, "*batch entries"]
    """Of the link that each came over; 0 for an empty entry."""

    def mention(self, numbers: Int[Tensor, "*batch asked"]) -> Bool[Tensor, "*batch asked"]:
        """Whether any entry has each of these numbers."""
        return matches(numbers, self.numbers).any(-1)

    def about(self, numbers: Int[Tensor, "*batch asked"]) -> Float[Tensor, "*batch asked size"]:
        """The weighted sum of the values that came with each of these numbers."""
        return (matches(numbers, self.numbers) * self.weights[..., None, :]) @ self.values

    def about_all(self, count: int) -> Float[Tensor, "*batch count size"]:
        """The same for every number below `count`."""
        total = self.values.new_zeros(*self.numbers.shape[:-1], count, self.values.shape[-1])
        places = self.numbers.clamp_min(0)[..., None].expand_as(self.values)
        return total.scatter_add(-2, places, self.values * self.weights[..., None])


def _clipped(values: Tensor, bits: int) -> Tensor:
    reach = (_CLIP_AT_ONE_BIT + _CLIP_PER_BIT * (bits - 1)) * values.detach().square().mean(-1, keepdim=True).sqrt()
    return values.clamp(-reach, reach)


def trade_lists(
    links: Exchange,
    round_: int,
    numbers: Int[Tensor, "scenes aps entries"],
    values: Float[Tensor, "scenes aps entries size"],
    last: Inboxes = (None, None),
    exact: int = 0,
) -> tuple[Lists, Inboxes]:
    """Every AP sends its list. The numbers and the first `exact` values of each entry are never quantised.

    `last` is what the round before returned.
    """
    whole, coarse, bits = links.for_lists
    head, body = torch.cat([(numbers - NONE).to(values)[..., None], values[..., :exact]], -1), values[..., exact:]
    parts = zip((whole, coarse), (head, body if bits is None else _clipped(body, bits)), last, strict=True)
    first, second = (each.exchange_channels(round_, part.movedim(2, 0), before) for each, part, before in parts)
    head, body = (inbox.spread(inbox.table).movedim(0, 2).flatten(2, 3) for inbox in (first, second))
    weights = first.heard.repeat(1, 1, numbers.shape[-1]) * (head[..., 0] > 0)
    heard = torch.where(weights > 0, head[..., 0].long() + NONE, NONE)
    values = torch.where(weights[..., None] > 0, torch.cat([head[..., 1:], body], -1), 0)
    return Lists(heard, values, weights), (first, second)
