"""The messages of a fronthaul with a budget: a few values, in few bits, that replace those which the receiver holds.

An update holds, in this order: the round's number; which devices it is about, as the rank of that subset among all of
its size; and for each channel the two ends of its range, the value of the devices never named, and its values. Values
are never differences, so that a lost update does not spoil the later ones.
"""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

ROUND_BITS = 8
SHORT_FLOAT_BITS = 16
"""A bfloat16, which has the range of a float32, so that no scale needs to be agreed."""
_SHORT_FLOAT_STEP = 2**-7
"""The largest relative gap between two of them."""

Message = Float[Tensor, "*channels scenes aps devices"]


def over_channels(values: Message) -> Float[Tensor, "scenes aps devices"]:
    """The sum over however many channels there are."""
    return values.reshape(-1, *values.shape[-3:]).sum(0)


def relative_change(now: Message, held: Message) -> Float[Tensor, "scenes aps devices"]:
    """The squared change, with each channel in units of its own spread."""
    return over_channels((now - held).square() / now.var(-1, correction=0, keepdim=True).clamp_min(1e-30))


def constant(value: float) -> Callable[[Tensor], Tensor]:
    """A `rest` that does not depend on the message."""
    return lambda message: torch.full_like(message[..., :1], value)


@dataclass(frozen=True, kw_only=True)
class Coding:
    """What matters in a detector's messages. The defaults suit values of which nothing is known.

    Args:
        bits: per value, while the budget is tight. None sends short floats, which need no range and may be infinite.
        share: of the devices, which an update must be able to name before the budget is split into more updates.
        window: the part of the rounds, from 0 to 1, in which a few updates do most good.
        rest: from the message, the one value that stands for all devices never named.
        clip: takes off what is not worth a quantiser's levels. Only the sender needs it.
        urgency: from the values now and those that the neighbours hold, how much each device needs an update.
        least_bits: under `fronthaul.bits`, a coarser value does harm. One message is then spread over several rounds.
    """

    bits: int | None = 4
    share: float = 0.2
    window: tuple[float, float] = (0.0, 1.0)
    rest: Callable[[Tensor], Tensor] = lambda message: message.median(-1, keepdim=True).values
    clip: Callable[[Tensor], Tensor] = lambda message: message
    urgency: Callable[[Tensor, Tensor], Tensor] = relative_change
    least_bits: int = 1


class Layout(NamedTuple):
    """The shape of one update. Both ends derive it from the budget and the round, so it is not sent."""

    channels: int
    devices: int
    named: int
    """How many devices it is about."""
    bits: int | None

    @property
    def index_bits(self) -> int:
        """log2 of the number of subsets, rounded up with a margin for the error of `lgamma`."""
        if self.named == self.devices:
            return 0
        subsets = (
            math.lgamma(self.devices + 1) - math.lgamma(self.named + 1) - math.lgamma(self.devices - self.named + 1)
        )
        return math.ceil(subsets / math.log(2) + 1e-6)

    @property
    def size(self) -> int:
        """In bytes."""
        floats = 1 + (self.named if self.bits is None else 2)
        per_channel = floats * SHORT_FLOAT_BITS + self.named * (self.bits or 0)
        return math.ceil((ROUND_BITS + self.index_bits + self.channels * per_channel) / 8)

    def filling(self, size: int) -> "Layout":
        """The same with as many devices as fit in `size` bytes, which may be none."""
        if self._replace(named=self.devices).size <= size:
            return self._replace(named=self.devices)
        counts = range(1, self.devices)
        return self._replace(named=bisect.bisect_right(counts, size, key=lambda count: self._replace(named=count).size))


class Update(NamedTuple):
    """A message as its receivers decode it."""

    values: Message
    named: Bool[Tensor, "scenes aps devices"] | None = None
    """None is all. The value at the other devices is for those that no earlier update has named either."""


def short_float(values: Tensor) -> Tensor:
    """The nearest values that a header can hold."""
    return values.bfloat16().to(values.dtype)


def quantize(values: Tensor, bits: int | None) -> Tensor:
    """Round to even levels between two short floats that enclose the last axis."""
    if bits is None:
        return short_float(values)
    low, high = values.aminmax(dim=-1, keepdim=True)
    low, high = short_float(low - low.abs() * _SHORT_FLOAT_STEP), short_float(high + high.abs() * _SHORT_FLOAT_STEP)
    step = ((high - low) / (2**bits - 1)).clamp_min(1e-30)
    return low + ((values - low) / step).round() * step


def compose(
    message: Message, believed: Update | None, layout: Layout, coding: Coding, link_loss: float
) -> tuple[Update, Update]:
    """The most urgent update, and what the sender then believes its neighbours to hold. Gradients pass through.

    Nothing is acknowledged. The belief moves by the chance of delivery, so on a lossy link a large change is repeated.
    """
    message = coding.clip(message)
    now = message.detach()
    rest = short_float(coding.rest(now)).expand_as(now)
    held = rest if believed is None or believed.named is None else torch.where(believed.named, believed.values, rest)
    chosen = coding.urgency(now, held).topk(layout.named, sorted=False).indices
    index = chosen.expand(*now.shape[:-1], -1)
    sent = quantize(now.gather(-1, index), layout.bits)
    before = held.gather(-1, index)
    held = held.scatter(-1, index, torch.where(before.isfinite(), sent.lerp(before, link_loss), sent))
    if message.requires_grad:
        sent = sent + (message - now).gather(-1, index).nan_to_num(0)
    named = chosen.new_zeros(now.shape[-3:], dtype=torch.bool).scatter(-1, chosen, True)
    ever = named if believed is None or believed.named is None else named | believed.named
    return Update(rest.scatter(-1, index, sent), named), Update(held, ever)
