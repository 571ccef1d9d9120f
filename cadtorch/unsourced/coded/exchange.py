"""What neighbouring APs tell each other: soft bits of the words that they cannot decode, and decoded messages.

An AP passes on each message once when it learns it, so that messages spread through the network, and again whenever a
neighbour sends soft bits with its signature, so that a lost one is made good.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from cadtorch._core.observation import Observation
from cadtorch._engine.network.fronthaul import Fronthaul, message_bytes
from cadtorch._engine.network.graph import Graph
from cadtorch._engine.network.links import Links
from cadtorch._engine.network.lists import NONE, Inboxes, Lists, take, trade_lists
from cadtorch.unsourced.coded.ledger import Ledger, marked
from cadtorch.unsourced.coded.scheme import CodedScheme, Split

_WORDS_PER_ANTENNA = 6
"""The most soft words that an AP sends in a round."""
_HOPS, _MESSAGES_PER_HOP = 4, 32
"""Messages are small, so APs trade them several times in a round."""


class _Stream:
    """Packets of up to `room` words on the links. A word is a signature, which travels exactly, and its values."""

    def __init__(self, graph: Graph, fronthaul: Fronthaul, frame: Observation, name: str, room: int, size: int) -> None:
        self._links = Links(graph, fronthaul, frame, name)
        self._inboxes: Inboxes = (None, None)
        listeners = np.bincount(graph.senders[graph.mask], minlength=frame.aps)
        self._bytes_per_word = size * torch.from_numpy(listeners).to(frame.device) * self._links.alive[0]
        self._room, self._precision, self._turn = room, frame.precision, 0
        self.sent_bytes = self._bytes_per_word.new_zeros(())

    def choose(self, priority: Float[Tensor, "aps slots"]) -> tuple[Tensor, Tensor]:
        """The slots for each AP's packet, and which of its places are filled: those with a priority above 0."""
        values, slots = torch.nn.functional.pad(priority, (0, self._room)).sort(descending=True, stable=True)
        filled = values[:, : self._room] > 0
        return slots[:, : self._room] * filled, filled

    def send(self, signature: Tensor, values: Tensor, filled: Tensor) -> Lists:
        """What each AP holds from its neighbours afterwards."""
        self._turn += 1
        self.sent_bytes = self.sent_bytes + (filled.sum(1) * self._bytes_per_word).sum()
        numbers, values = signature.masked_fill(~filled, NONE), values.to(self._precision)
        heard, self._inboxes = trade_lists(self._links, self._turn, numbers[None], values[None], self._inboxes)
        return Lists(*(each[0] for each in heard))


class Exchange:
    """One frame's traffic. Messages use the graph's links in both directions, and are never quantised."""

    def __init__(self, scheme: CodedScheme, graph: Graph, fronthaul: Fronthaul, frame: Observation) -> None:
        assert frame.y is not None
        word_bytes = message_bytes(scheme.code_length, fronthaul.bits, 1.0, frame.precision.itemsize)
        word_bytes += math.ceil(scheme.signature_bits / 8)
        self._soft = _Stream(graph, fronthaul, frame, "soft", _WORDS_PER_ANTENNA * frame.y.shape[-1], word_bytes)
        exact = replace(fronthaul, bits=None, delay=fronthaul.delay * _HOPS)
        size = math.ceil(scheme.message_bits / 8)
        self._messages = _Stream(graph.both_ways(), exact, frame, "messages", _MESSAGES_PER_HOP, size)
        self.reply_rounds = 2 + 2 * fronthaul.delay
        """From a word's first sending until a neighbour that had not heard its device has answered."""

    @property
    def sent_bytes(self) -> Int[Tensor, ""]:
        """Each word counts once per link, lost or not."""
        return self._soft.sent_bytes + self._messages.sent_bytes

    def soft_words(self, signature: Tensor, llrs: Tensor, priority: Float[Tensor, "aps slots"]) -> Lists:
        """Send the LLRs of the slots of highest priority."""
        slots, filled = self._soft.choose(priority)
        return self._soft.send(take(signature, slots), take(llrs, slots), filled)

    def spread(self, ledger: Ledger, heard: Lists) -> Ledger:
        """Pass messages on."""
        asked = heard.mention(ledger.signature)
        for hop in range(_HOPS):
            slots, filled = self._messages.choose((ledger.unsent | asked if hop == 0 else ledger.unsent).float())
            told = self._messages.send(take(ledger.signature, slots), take(ledger.payload, slots), filled)
            unsent = ledger.unsent & ~marked(slots, filled, ledger.unsent)
            ledger = ledger._replace(unsent=unsent).extended(Split(told.numbers, told.values))
        return ledger
