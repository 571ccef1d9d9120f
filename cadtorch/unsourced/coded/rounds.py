"""The receiver's loop over one frame: estimate, trade soft bits, search, decode, and trade messages.

A processor is an AP, or the one central unit. A word is the soft bits of a candidate that is still open, that is, not
yet decoded. All processors advance together, as one batch. Each round reads the device once, for the counts that size
the next tensors and decide when to stop.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from cadtorch._core.limits import require_memory
from cadtorch._engine.network.lists import NONE, Lists, matches
from cadtorch.unsourced.coded.candidates import Candidates, distinct
from cadtorch.unsourced.coded.estimator import Estimator
from cadtorch.unsourced.coded.exchange import Exchange
from cadtorch.unsourced.coded.ledger import Ledger
from cadtorch.unsourced.coded.scheme import CodedScheme, Split
from cadtorch.unsourced.coded.signatures import find_pilots

_CREDIBLE = 3.0
"""A candidate's soft bits are used once the log-likelihood ratio that it is there, its evidence, is above this."""
# A word's information, in units of its payload, decides what is done with it.
_WORTH_SENDING = 0.02
"""It is sent to the neighbours."""
_WORTH_ADOPTING = 0.2
"""A neighbour that had not found its device looks for it."""
_WORTH_REPEATING = 0.6
"""It is sent again after the neighbours have had time to answer. Their answers count towards this."""
_WORTH_DECODING = 0.7
_LEAST_LOG_ODDS = 1.5
"""The log-odds that a decoded word needs. With many processors it needs more, as each may accept a wrong one."""
_SLOW = 0.1
"""If no more than this share of the words tried is decoded, the lists grow."""
_SETTLED = 1.03
"""The estimates have settled once a round raises the open words' information by less than this factor."""
_SURE = 5.0
"""A device is surely there if its evidence tops ln(signatures searched) by this. Noise does in under 1 % of frames."""
_USES_PER_SLOT = 2
"""A processor holds at most one candidate for this many channel uses."""


def information(llrs: Float[Tensor, "*words code_length"]) -> Float[Tensor, "*words"]:
    """The mutual information in bits between each word and its LLRs, if those are calibrated."""
    size = llrs.abs().clamp_max(30)
    odds = (-size).exp()
    return llrs.shape[-1] - ((1 + odds).log() + size * odds / (1 + odds)).sum(-1) / math.log(2)


class Counts(NamedTuple):
    """The few numbers of a round that are copied from the device to the host."""

    slots: int
    """The most that a processor needs for the next round."""
    open_slots: int
    words: int
    """To be decoded in this round."""
    decoded: int
    """Words so far, at all processors."""
    entries: int
    """The most messages that a processor knows."""
    unsent: int
    """Messages that are still to be passed on."""
    information: int


def read(*counts: Tensor) -> Counts:
    """The one read from the device."""
    return Counts(*torch.stack([each.long() for each in counts]).tolist())


class Schedule:
    """Longer lists as progress slows, and an end once the longest has brought nothing for `patience` rounds."""

    def __init__(self, list_sizes: list[int], patience: int) -> None:
        self._sizes, self._patience, self._idle = list(list_sizes), patience, 0
        self._last: Counts | None = None

    @property
    def list_size(self) -> int:
        """For this round."""
        return self._sizes[0]

    def is_over(self, now: Counts) -> bool:
        """Take in a round's counts, which show what the round before it decoded."""
        last, self._last = self._last, now
        if last is None:
            return False
        gained = now.decoded - last.decoded
        if gained == 0 and now.information > _SETTLED * last.information:
            return False
        self._idle = self._idle + 1 if gained == 0 and len(self._sizes) == 1 else 0
        if gained <= _SLOW * last.words and len(self._sizes) > 1:
            del self._sizes[0]
        return self._idle >= self._patience and not now.unsent


class Outcome(NamedTuple):
    """How a frame ended."""

    ledger: Ledger
    undecoded: Int[Tensor, "processors slots"]
    """The signatures of devices that are surely there, but still open."""
    rounds: int
    cut_short: bool
    """Whether the rounds or the slots ran out."""


def _decode(scheme: CodedScheme, signature: Tensor, llrs: Tensor, count: int, list_size: int) -> Split:
    """Decode the `count` words that have a signature, from all processors in one batch. Failures get NONE."""
    flat = signature.flatten()
    places = flat.topk(count).indices
    found, log_odds = scheme.decode(flat[places], llrs.flatten(0, 1)[places], list_size)
    accepted = log_odds > _LEAST_LOG_ODDS + math.log(len(signature)) / 2
    payload = found.new_zeros(len(flat), scheme.payload_bits).index_copy(0, places, found)
    flat = flat.index_copy(0, places, flat[places].masked_fill(~accepted, NONE))
    return Split(flat.view_as(signature), payload.unflatten(0, signature.shape))


class Rounds:
    """The state of one frame's decoding. Without `exchange`, each processor works alone."""

    def __init__(self, estimator: Estimator, exchange: Exchange | None) -> None:
        self.scheme, self.estimator, self.exchange = estimator.scheme, estimator, exchange
        scheme, y = self.scheme, estimator.y
        nobody = torch.full((len(y), 1), NONE, device=y.device)
        self.table = Candidates.new(nobody, scheme, y)
        self.front = slice(1)
        """Open candidates stand first in the table, within these slots."""
        self.heard = Lists(nobody, y.real.new_zeros(len(y), 1, scheme.code_length), y.real.new_zeros(len(y), 1))
        self.ledger = Ledger.of(Split(nobody, y.real.new_zeros(len(y), 1, scheme.payload_bits)))
        self.decoded = nobody.new_zeros(())
        self.most_slots = max(1, scheme.channel_uses // _USES_PER_SLOT)

    def _listen(self) -> tuple[Tensor, Tensor]:
        """Refine the estimates and trade soft bits. Returns every candidate's evidence, and the front's summed LLRs."""
        signature, vouched = self.table.open_signature[:, self.front], self.heard.mention(self.table.signature)
        advice = self.heard.about(signature)
        self.table, (evidence, llrs) = self.estimator.refine(self.table, advice, vouched)
        credible = self.table.is_open & (vouched | (evidence > _CREDIBLE))
        llrs = llrs * credible[:, self.front, None]
        if self.exchange is not None:
            # A new word waits a round before it is sent. Most are decoded by then, here or at a neighbour.
            age = self.table.age[:, self.front]
            promising = information(llrs + advice) > _WORTH_REPEATING * self.scheme.payload_bits
            ripe = ((age > 0) | vouched[:, self.front]) & ((age <= self.exchange.reply_rounds) | promising)
            priority = ripe * (information(llrs) - _WORTH_SENDING * self.scheme.payload_bits)
            self.heard = self.exchange.soft_words(signature, llrs, priority)
            llrs = llrs + self.heard.about(signature)
        return evidence, llrs

    def _drop_doubtful(self, evidence: Tensor) -> None:
        table = self.table
        kept = table.decoded | self.heard.mention(table.signature) | (evidence > 0)
        self.table = table._replace(signature=table.signature.masked_fill(~kept, NONE), age=table.age + 1)

    def _newcomers(self) -> Tensor:
        """Signatures that stand out of the residual, or that a neighbour hears, and that have no slot."""
        found = find_pilots(self.scheme.signatures, self.estimator.pilot.residual)
        found = found.masked_fill(matches(found, self.table.open_signature).any(-1), NONE)
        heard = self.heard.numbers
        faint = information(self.heard.values) < _WORTH_ADOPTING * self.scheme.payload_bits
        heard = heard.masked_fill(faint | matches(heard, self.table.signature).any(-1), NONE)
        return distinct(torch.cat([found, heard], 1))

    def _count(self, new: Tensor, words: Tensor, carried: Tensor) -> Counts:
        open_slots = self.table.is_open.sum(1) + (new != NONE).sum(1)
        slots = open_slots + self.table.decoded.sum(1)
        unsent = self.ledger.unsent.sum() * (self.exchange is not None)
        sizes = (slots.max(), open_slots.max(), (words != NONE).sum())
        return read(*sizes, self.decoded, self.ledger.sizes.max(), unsent, carried.sum())

    def _gather_messages(self, words: Tensor, llrs: Tensor, counts: Counts, list_size: int) -> None:
        self.ledger = self.ledger.packed(counts.entries)
        if counts.words:
            before = self.ledger.sizes.sum()
            self.ledger = self.ledger.extended(_decode(self.scheme, words, llrs, counts.words, list_size))
            self.decoded = self.decoded + self.ledger.sizes.sum() - before
        if self.exchange is not None:
            self.ledger = self.exchange.spread(self.ledger, self.heard)

    def _admit(self, new: Tensor, counts: Counts) -> None:
        """Give the newcomers slots, and settle every candidate whose message is known."""
        self.front = slice(max(1, counts.open_slots))
        new = new.sort(descending=True).values[:, self.front]
        slots = max(1, min(counts.slots, self.most_slots))
        require_memory(slots * self.estimator.bytes_per_slot, f"Tracking {slots} devices", "Use a smaller frame.")
        table = self.table.joined(Candidates.new(new, self.scheme, self.estimator.y), slots)
        self.ledger, self.table = self.ledger.settle(table, self.scheme)

    def run(self, schedule: Schedule, max_rounds: int) -> Outcome:
        """Run rounds until the schedule is over. Round 0 has no candidates yet, so it only searches for pilots."""
        sure = math.log(len(self.estimator.y) * self.scheme.signatures.count) + _SURE
        for round_ in range(max_rounds + 1):
            evidence, llrs = self._listen()
            self._drop_doubtful(evidence)
            undecoded = self.table.open_signature.masked_fill(evidence < sure, NONE)
            carried = information(llrs)
            words = self.table.open_signature[:, self.front]
            words = words.masked_fill(carried < _WORTH_DECODING * self.scheme.payload_bits, NONE)
            new = self._newcomers()
            counts = self._count(new, words, carried)
            if schedule.is_over(counts):
                return Outcome(self.ledger, undecoded, round_, counts.slots > self.most_slots)
            self._gather_messages(words, llrs, counts, schedule.list_size)
            self._admit(new, counts)
        return Outcome(self.ledger, undecoded, max_rounds, True)
