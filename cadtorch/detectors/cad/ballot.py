"""Neighbours agree on a device's frequency offset, which is the same at every AP, and send no more bytes for it.

In a few rounds, an AP sends its votes on each device's offset in place of its estimates, in as many bits. Its
neighbours go on with the estimates of the round before.
"""

import math

from jaxtyping import Float
from torch import Tensor

from cadtorch.likelihood.signatures import STRONGEST_VOTE
from cadtorch.network.fronthaul import Links

_FIRST_ROUND, _EVERY = 5, 4
_BITS, _FEWEST_BITS = 32, 2
"""For all of a device's votes, as for one estimate; and for each vote."""
_COARSEST_STEP = 1.25
"""Votes are rounded on the scale of their square root, in steps of at most this."""


def is_ballot(round_: int, offsets: int, links: Links) -> bool:
    """Whether this round carries votes on `offsets` offsets. Only perfect links do, as others keep track of rounds."""
    possible = 1 < offsets <= _BITS // _FEWEST_BITS and links.graph.mask.any() and not links.fronthaul.alters_messages
    return bool(possible) and round_ >= _FIRST_ROUND and (round_ - _FIRST_ROUND) % _EVERY == 0


def ballot(round_: int, votes: Float[Tensor, "scenes aps offsets devices"], links: Links) -> Tensor:
    """For `Mix.heard`: the sum of each AP's neighbours' votes, each as a likelihood ratio against the mean offset."""
    offsets = votes.shape[2]
    levels = 2 ** (_BITS // offsets) - 1
    step = min(math.sqrt(STRONGEST_VOTE) / levels, _COARSEST_STEP)
    codes = ((-votes.detach()).sqrt() / step).round().clamp_max(levels)
    inbox = links.exchange(round_, codes.movedim(2, 0), None)
    ratios = (-(inbox.table * step).square()).log_softmax(0) + math.log(offsets)
    return inbox.total(ratios).movedim(0, 2)
