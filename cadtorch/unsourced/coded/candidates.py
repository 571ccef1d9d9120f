"""The devices that each processor believes it hears. A processor is an AP, or the one central unit."""

from typing import NamedTuple, Self

import torch
from jaxtyping import Bool, Complex, Int
from torch import Tensor

from cadtorch._engine.network.lists import NONE, take
from cadtorch.unsourced.coded.scheme import CodedScheme


def distinct(signatures: Int[Tensor, "processors n"]) -> Int[Tensor, "processors n"]:
    """The signatures, with NONE in place of every repeat."""
    ordered, order = signatures.sort(stable=True)
    repeats = ordered.diff(prepend=torch.full_like(ordered[:, :1], NONE)) == 0
    return signatures.scatter(1, order, ordered.masked_fill(repeats, NONE))


class Candidates(NamedTuple):
    """A table with a slot for each candidate. A candidate is open until it is decoded; then its symbols are exact.

    A processor has at most one open candidate with a signature. A second device with that signature is found once the
    first is decoded.
    """

    signature: Int[Tensor, "processors slots"]
    age: Int[Tensor, "processors slots"]
    """Rounds since it was found."""
    decoded: Bool[Tensor, "processors slots"]
    channels: Complex[Tensor, "processors slots aps antennas"]
    symbols: Complex[Tensor, "processors slots symbols"]
    channel_echo: Complex[Tensor, "processors slots aps antennas"]
    symbol_echo: Complex[Tensor, "processors slots symbols"]
    """The echoes are the estimator's Onsager terms: what an estimate will hear of itself in the next step."""

    @classmethod
    def new(cls, signature: Tensor, scheme: CodedScheme, y: Complex[Tensor, "processors uses aps antennas"]) -> Self:
        """Candidates of which only the signature is known."""
        shape, age = signature.shape, torch.zeros_like(signature)
        channels, symbols = y.new_zeros(*shape, *y.shape[2:]), y.new_zeros(*shape, scheme.code_length // 2)
        return cls(signature, age, age.bool(), channels, symbols, channels, symbols)

    @property
    def is_open(self) -> Bool[Tensor, "processors slots"]:
        """Which slots hold a candidate that is not yet decoded."""
        return (self.signature != NONE) & ~self.decoded

    @property
    def open_signature(self) -> Int[Tensor, "processors slots"]:
        """The signatures of the open candidates, and NONE elsewhere."""
        return self.signature.masked_fill(self.decoded, NONE)

    def joined(self, other: Self, slots: int) -> Self:
        """Both tables in `slots` slots, the open candidates first. If they are too many, the last open ones go."""
        both = type(self)(*(torch.cat(pair, 1) for pair in zip(self, other, strict=True)))
        empty, decoded = both.signature == NONE, both.decoded
        kept = (2 * empty - decoded.long()).argsort(stable=True)[:, :slots]
        order = take(kept, take(2 * empty + decoded, kept).argsort(stable=True))
        return type(self)(*(take(each, order) for each in both))

    def settled(self, which: Bool[Tensor, "processors slots"], symbols: Tensor) -> Self:
        """With these candidates decoded, as these symbols."""
        return self._replace(
            decoded=self.decoded | which,
            symbols=torch.where(which[..., None], symbols, self.symbols),
            channel_echo=self.channel_echo.masked_fill(which[..., None, None], 0),
        )
