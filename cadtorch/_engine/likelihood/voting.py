"""Neighbours agree on a device's frequency offset, which is the same at every AP, and send no more bytes for it.

In a few rounds, an AP sends its votes on each device's offset in place of its estimates, in as many bits. Its
neighbours go on with the estimates of the round before.
"""

import math
from dataclasses import replace

from jaxtyping import Float
from torch import Tensor

from cadtorch._engine.likelihood.shares import STRONGEST_VOTE, VOTE_TRUST, SignatureState, log_sum
from cadtorch._engine.network.inbox import Exchange, Inbox

_FIRST_ROUND, _EVERY = 5, 4
_BITS, _FEWEST_BITS = 32, 2
"""For all of a device's votes, as for one estimate; and for each vote."""
_COARSEST_STEP = 1.25
"""Votes are rounded on the scale of their square root, in steps of at most this."""


def is_due(round_: int, offsets: int) -> bool:
    """Whether this round is one for votes on so many offsets."""
    return 1 < offsets <= _BITS // _FEWEST_BITS and round_ >= _FIRST_ROUND and (round_ - _FIRST_ROUND) % _EVERY == 0


def exchange(
    links: Exchange, round_: int, message: Tensor, last: Inbox | None, state: SignatureState | None
) -> tuple[Inbox, SignatureState | None]:
    """`links.exchange`, but in a round for votes it sends those, and gives back the `last` inbox itself.

    Only perfect links carry votes, since the others keep track of their rounds.
    """
    if state is None or state.votes is None or last is None or not is_due(round_, state.votes.shape[-2]):
        return links.exchange_channels(round_, message, last), state
    if not links.is_perfect:
        return links.exchange_channels(round_, message, last), state
    return last, replace(state, heard=_neighbours_votes(links, round_, state.votes))


def _neighbours_votes(links: Exchange, round_: int, votes: Float[Tensor, "scenes aps offsets devices"]) -> Tensor:
    """The sum of each AP's neighbours' votes, each as a likelihood ratio against the mean offset."""
    offsets = votes.shape[-2]
    levels = 2 ** (_BITS // offsets) - 1
    step = min(math.sqrt(STRONGEST_VOTE) / levels, _COARSEST_STEP)
    codes = ((-votes.detach()).sqrt() / step).round().clamp_max(levels)
    inbox = links.exchange_channels(round_, codes.movedim(-2, 0), None, as_one=True)
    ratios = (-(inbox.table * step).square()).log_softmax(0) + math.log(offsets)
    return inbox.total(ratios).movedim(0, -2)


def agreement(state: SignatureState | None) -> Float[Tensor, "scenes aps devices"] | float:
    """What the sum of several APs' evidence lacks: that they must have seen the same offset."""
    if state is None or state.votes is None or state.heard is None:
        return 0.0
    return VOTE_TRUST * (log_sum(state.votes + state.heard) - log_sum(state.votes))
