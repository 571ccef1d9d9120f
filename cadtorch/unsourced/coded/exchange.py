"""What neighbouring APs tell each other: soft bits of the words that they cannot decode, and decoded messages.

An AP passes on each message once when it learns it, so that messages spread through the network, and again whenever a
neighbour sends soft bits with its signature, so that a lost one is made good.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from cadtorch.core.observation import Observation
from cadtorch.network.codec import message_bytes
from cadtorch.network.fronthaul import Fronthaul
from cadtorch.network.graph import Graph
from cadtorch.network.inbox import Inbox
from cadtorch.network.links import Links
from cadtorch.unsourced.coded.candidates import NONE, matches, take
from cadtorch.unsourced.coded.ledger import Ledger, marked
from cadtorch.unsourced.coded.scheme import CodedScheme, Split

_WORDS_PER_ANTENNA = 6
"""The most soft words that an AP sends in a round."""
_HOPS, _MESSAGES_PER_HOP = 4, 32
"""Messages are small, so APs trade them several times in a round."""
_CLIP_AT_ONE_BIT, _CLIP_PER_BIT = 0.8, 0.6
"""In root mean squares: about the outermost level of the best uniform quantiser for a normal variable."""


class SoftWords(NamedTuple):
    """The last that each AP has heard from its neighbours."""

    signature: Int[Tensor, "aps words"]
    llrs: Float[Tensor, "aps words code_length"]

    def about(self, signature: Int[Tensor, "aps slots"]) -> Float[Tensor, "aps slots code_length"]:
        """The sum of the LLRs that came with each of these signatures."""
        return matches(signature, self.signature).to(self.llrs.dtype) @ self.llrs

    def mention(self, signature: Int[Tensor, "aps slots"]) -> Bool[Tensor, "aps slots"]:
        """Whether any came."""
        return matches(signature, self.signature).any(-1)


class _Stream:
    """Packets of up to `room` words on the links. A word is a signature, which travels exactly, and its values."""

    def __init__(self, graph: Graph, fronthaul: Fronthaul, frame: Observation, name: str, room: int, size: int) -> None:
        # Links of one name lose the same packets.
        self._links = [Links(graph, each, frame, name) for each in (replace(fronthaul, bits=None), fronthaul)]
        self._inboxes: list[Inbox | None] = [None, None]
        listeners = np.bincount(graph.senders[graph.mask], minlength=frame.aps)
        self._bytes_per_word = size * torch.from_numpy(listeners).to(frame.device) * self._links[0].alive[0]
        self._room, self._precision, self._turn = room, frame.precision, 0
        self.sent_bytes = self._bytes_per_word.new_zeros(())

    def choose(self, priority: Float[Tensor, "aps slots"]) -> tuple[Tensor, Tensor]:
        """The slots for each AP's packet, and which of its places are filled: those with a priority above 0."""
        values, slots = torch.nn.functional.pad(priority, (0, self._room)).sort(descending=True, stable=True)
        filled = values[:, : self._room] > 0
        return slots[:, : self._room] * filled, filled

    def _pass(self, part: int, words: Tensor) -> Tensor:
        message = words.to(self._precision).transpose(0, 1)[:, None]
        inbox = self._inboxes[part] = self._links[part].exchange_channels(self._turn, message, self._inboxes[part])
        held = (inbox.spread(inbox.table) * inbox.heard[..., None])[:, 0]
        return held.transpose(0, 1).flatten(1, 2)

    def send(self, signature: Tensor, values: Tensor, filled: Tensor) -> tuple[Tensor, Tensor]:
        """The signatures and values that each AP holds from its neighbours afterwards."""
        self._turn += 1
        self.sent_bytes = self.sent_bytes + (filled.sum(1) * self._bytes_per_word).sum()
        labels = (signature - NONE) * filled  # 0 is no word
        return self._pass(0, labels[..., None])[..., 0].long() + NONE, self._pass(1, values * filled[..., None])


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
        self._bits = fronthaul.bits
        self.reply_rounds = 2 + 2 * fronthaul.delay
        """From a word's first sending until a neighbour that had not heard its device has answered."""

    @property
    def sent_bytes(self) -> Int[Tensor, ""]:
        """Each word counts once per link, lost or not."""
        return self._soft.sent_bytes + self._messages.sent_bytes

    def soft_words(self, signature: Tensor, llrs: Tensor, priority: Float[Tensor, "aps slots"]) -> SoftWords:
        """Send the LLRs of the slots of highest priority."""
        slots, filled = self._soft.choose(priority)
        llrs = take(llrs, slots)
        if self._bits is not None:
            reach = (_CLIP_AT_ONE_BIT + _CLIP_PER_BIT * (self._bits - 1)) * llrs.square().mean(-1, keepdim=True).sqrt()
            llrs = llrs.clamp(-reach, reach)
        return SoftWords(*self._soft.send(take(signature, slots), llrs, filled))

    def spread(self, ledger: Ledger, heard: SoftWords) -> Ledger:
        """Pass messages on."""
        asked = heard.mention(ledger.signature)
        for hop in range(_HOPS):
            slots, filled = self._messages.choose((ledger.unsent | asked if hop == 0 else ledger.unsent).float())
            told = self._messages.send(take(ledger.signature, slots), take(ledger.payload, slots), filled)
            unsent = ledger.unsent & ~marked(slots, filled, ledger.unsent)
            ledger = ledger._replace(unsent=unsent).extended(Split(*told))
        return ledger
