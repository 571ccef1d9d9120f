"""The messages that each processor knows, whether it decoded them or was told."""

from typing import NamedTuple, Self

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from cadtorch._core.draws import Draws
from cadtorch._engine.network.lists import NONE, matches, take
from cadtorch.unsourced.coded.candidates import Candidates, distinct
from cadtorch.unsourced.coded.scheme import CodedScheme, Split


def _fingerprints(signature: Tensor, payload: Tensor) -> Tensor:
    """63 random bits of each message, by which repeats are found with one sort."""
    weights = Draws(0, "code", device=payload.device).words("fingerprint", payload.shape[-1])[0]
    return (((payload * weights).sum(-1) + signature) & (2**63 - 1)).masked_fill(signature == NONE, NONE)


class Ledger(NamedTuple):
    """Each message once. Empty entries have the signature NONE."""

    signature: Int[Tensor, "processors entries"]
    payload: Bool[Tensor, "processors entries payload_bits"]
    fingerprint: Int[Tensor, "processors entries"]
    unused: Bool[Tensor, "processors entries"]
    """Whether the message has yet to be given to an open candidate, whose signal can then be subtracted exactly."""
    unsent: Bool[Tensor, "processors entries"]
    """Whether the neighbours have yet to be told."""

    @classmethod
    def of(cls, messages: Split) -> Self:
        """A ledger of messages that are all new, and may repeat."""
        signature, payload = messages.signature, messages.payload.bool()
        return cls(signature, payload, _fingerprints(signature, payload), signature != NONE, signature != NONE)

    @property
    def sizes(self) -> Int[Tensor, " processors"]:
        """How many messages each processor has."""
        return (self.signature != NONE).sum(1)

    def extended(self, messages: Split) -> Self:
        """With those of these messages that are new."""
        both = type(self)(*(torch.cat(pair, 1) for pair in zip(self, self.of(messages), strict=True)))
        first = distinct(both.fingerprint) != NONE
        signature = both.signature.masked_fill(~first, NONE)
        return both._replace(signature=signature, unused=both.unused & first, unsent=both.unsent & first)

    def packed(self, entries: int) -> Self:
        """With its messages first, and cut to this many entries, which must hold them all."""
        order = (self.signature == NONE).byte().argsort(stable=True)[:, : max(1, entries)]
        return type(self)(*(take(each, order) for each in self))

    def settle(self, table: Candidates, scheme: CodedScheme) -> tuple[Self, Candidates]:
        """Give each open candidate an unused message with its signature, if there is one."""
        which, source = matches(table.open_signature, self.signature.masked_fill(~self.unused, NONE)).max(-1)
        symbols = scheme.symbols(Split(table.signature, take(self.payload, source).to(table.symbols.real.dtype)))
        return self._replace(unused=self.unused & ~marked(source, which, self.unused)), table.settled(which, symbols)


def marked(places: Int[Tensor, "processors n"], valid: Bool[Tensor, "processors n"], like: Tensor) -> Tensor:
    """True at the places that are valid."""
    return torch.zeros_like(like, dtype=torch.long).scatter_add(1, places, valid.long()) > 0
