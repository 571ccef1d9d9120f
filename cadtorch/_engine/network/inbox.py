"""What each AP has heard from its neighbours."""

from typing import NamedTuple, Protocol

import torch
from jaxtyping import Float, Int
from torch import Tensor

from cadtorch._engine.network.updates import Update


class Inbox(NamedTuple):
    """The last message on each link.

    While no message is lost, all who hear an AP hold the same values, so `table` has one row per sender and `rows` says
    which row each link reads. Apply element-wise work to the table first, and `spread` it afterwards.
    """

    table: Float[Tensor, "*channels scenes rows devices"]
    rows: Int[Tensor, "aps slots"] | None
    heard: Float[Tensor, "scenes aps slots"]
    """The weight, usually 1, of links that have delivered a message. Other links have 0, and values with no meaning."""
    in_flight: tuple[Update | None, ...] = ()
    believed: Update | None = None
    """Under a budget, what each sender takes its neighbours to hold."""
    age: Float[Tensor, "scenes rows devices"] | None = None
    """Under a budget, the rounds since each value in `table` arrived; infinite where it is the sender's stand-in."""
    is_shaped: bool = False
    """Whether tables are [scenes, rows, ...], with any axes after those, in place of the shape above."""

    def spread(self, table: Tensor) -> Float[Tensor, "*channels scenes aps slots devices"]:
        """What each link holds. For a shaped message that is [scenes, aps, slots, ...]."""
        axis = 1 if self.is_shaped else -2
        per_link = table if self.rows is None else table.index_select(axis, self.rows.flatten())
        return per_link.unflatten(axis, self.heard.shape[-2:])

    def _flat(self, table: Tensor) -> Tensor:
        return self.spread(table.reshape(*table.shape[:2], -1) if self.is_shaped else table)

    def _like(self, values: Tensor, table: Tensor) -> Tensor:
        return values.reshape(*values.shape[:2], *table.shape[2:]) if self.is_shaped else values

    def per_link(self) -> "Inbox":
        """The same with a row for each link."""
        age = None if self.age is None else self.spread(self.age).flatten(-3, -2)
        return self._replace(table=self.spread(self.table).flatten(-3, -2), rows=None, age=age)

    def total(self, table: Tensor) -> Float[Tensor, "*channels scenes aps devices"]:
        """The weighted sum over each AP's links."""
        return self._like(weighted_sum(self.heard, self._flat(table)), table)

    def largest(self, table: Tensor, floor: float) -> Float[Tensor, "*channels scenes aps devices"]:
        """The largest value over each AP's links, or `floor` where it has heard nothing."""
        values = self._flat(table)
        if values.shape[-2] == 0:
            return self._like(values.sum(-2) + floor, table)
        return self._like(torch.where(self.heard[..., None] > 0, values, floor).amax(-2), table)


class Exchange(Protocol):
    """What carries messages between APs: `Links` with their faults, or a plain graph."""

    @property
    def mirrors(self) -> bool:
        """Whether an inbox's table is just the message that was sent, so that work on that serves for both."""

    @property
    def is_perfect(self) -> bool:
        """Whether there are links, and every message on them arrives whole and on time."""

    @property
    def for_lists(self) -> tuple["Exchange", "Exchange", int | None]:
        """Links for exact values, links for the others, which lose the same messages, and the bits of those."""

    def exchange_channels(self, round_: int, message: Tensor, last: Inbox | None, *, as_one: bool = False) -> Inbox:
        """Send [*channels, scenes, aps, devices]. `as_one` says that all channels together take the bits of one."""


def weighted_sum(weights: Float[Tensor, "scenes aps slots"], values: Float[Tensor, "... slots devices"]) -> Tensor:
    """Over each AP's links."""
    if torch.compiler.is_compiling():  # the compiler fuses a sum with its neighbours, but no matrix product
        return (weights[..., None] * values).sum(-2)
    return (weights[..., None, :].to(values.dtype) @ values).squeeze(-2)
