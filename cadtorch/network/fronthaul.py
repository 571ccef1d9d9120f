"""The links between APs, with their faults. Every value that passes between APs goes through `Links.exchange`."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from cadtorch.core.draws import Draws
from cadtorch.core.errors import InputError, check_count, check_number
from cadtorch.core.observation import Observation
from cadtorch.network.codec import compress, message_bytes
from cadtorch.network.graph import Graph


@dataclass(frozen=True, kw_only=True)
class Fronthaul:
    """Faults and compression; the default is a perfect link that carries full-precision values.

    Args:
        link_loss: the probability that a message is lost. The last one received stands in.
        delay: iterations by which every message is late.
        dead_aps: how many APs are down, drawn anew in each scene; or a list of them, from 0.
        bits: bits per value, spread evenly over each message's range.
        keep: the share of values sent, the largest first. The mean of the others stands in for them.
        seed: for the faults.
    """

    link_loss: float = 0.0
    delay: int = 0
    dead_aps: int | list[int] = 0
    bits: int | None = None
    keep: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        check_number("fronthaul.link_loss", self.link_loss, 0, 1)
        check_count("fronthaul.delay", self.delay, 0)
        check_number("fronthaul.keep", self.keep, 0, 1, above=True)
        if self.bits is not None:
            check_count("fronthaul.bits", self.bits, 1, 32)
        for value in self.dead_aps if isinstance(self.dead_aps, list | tuple) else [self.dead_aps]:
            check_count("fronthaul.dead_aps", value, 0)

    @property
    def alters_messages(self) -> bool:
        return self.link_loss > 0 or self.delay > 0 or self.bits is not None or self.keep < 1

    def _draws(self, numbers: Int[Tensor, " scenes"]) -> Draws:
        return Draws(self.seed, "fronthaul", 0, len(numbers), numbers.device, numbers)

    def alive(self, observation: Observation) -> Bool[Tensor, "scenes aps"]:
        aps = observation.aps
        alive = torch.ones(observation.scenes, aps, dtype=torch.bool, device=observation.device)
        if not self.dead_aps:
            return alive
        listed = isinstance(self.dead_aps, list | tuple)
        dead = np.unique(self.dead_aps)
        if dead.max() >= aps or (listed and len(dead) == aps):
            raise InputError(
                f"fronthaul.dead_aps is {self.dead_aps}, but there are {aps} APs, counted from 0, and one must stay up."
            )
        if listed:
            return alive.index_fill(1, torch.from_numpy(dead).to(observation.device), False)
        return alive.scatter(1, self._draws(observation.frame_index).choose("dead", aps, int(dead[0])), False)


class Inbox(NamedTuple):
    """The last message on each link.

    While no message is lost, all who hear an AP hold the same values, so `table` has one row per sender and `rows` says
    which row each link reads. Apply element-wise work to the table first, and `spread` it afterwards.
    """

    table: Float[Tensor, "*channels scenes rows devices"]
    rows: Int[Tensor, "aps slots"] | None
    heard: Float[Tensor, "scenes aps slots"]
    """1 on links that have delivered a message. Other links hold values with no meaning."""
    in_flight: tuple[Tensor, ...] = ()

    def spread(self, table: Tensor) -> Float[Tensor, "*channels scenes aps slots devices"]:
        per_link = table if self.rows is None else table.index_select(-2, self.rows.flatten())
        return per_link.unflatten(-2, self.heard.shape[1:])

    def total(self, table: Tensor) -> Float[Tensor, "*channels scenes aps devices"]:
        """The sum over each AP's links."""
        return weighted_sum(self.heard, self.spread(table))

    def largest(self, table: Tensor, floor: float) -> Float[Tensor, "*channels scenes aps devices"]:
        """The largest value over each AP's links, or `floor` where it has heard nothing."""
        values = self.spread(table)
        if values.shape[-2] == 0:
            return values.sum(-2) + floor
        return torch.where(self.heard[..., None] > 0, values, floor).amax(-2)


def weighted_sum(weights: Float[Tensor, "scenes aps slots"], values: Float[Tensor, "... slots devices"]) -> Tensor:
    return (weights[..., None, :] @ values).squeeze(-2)


class Links:
    """A graph and its fronthaul, for one batch of scenes."""

    def __init__(self, graph: Graph, fronthaul: Fronthaul, observation: Observation, name: str = "estimates") -> None:
        self.graph, self.fronthaul, self._observation, self._name = graph, fronthaul, observation, name
        self.alive = fronthaul.alive(observation)
        self._senders = torch.from_numpy(graph.senders).to(observation.device)
        sending = torch.from_numpy(graph.mask).to(observation.device) & self.alive[:, self._senders]
        self._sent = sending.sum((1, 2))
        self._open = (sending & self.alive[..., None]).to(observation.precision)

    def for_decisions(self) -> "Links":
        """The same links in both directions, with the same faults, carrying values whole and on time."""
        whole = replace(self.fronthaul, bits=None, keep=1.0, delay=0)
        return Links(self.graph.both_ways(), whole, self._observation, "decisions")

    def bytes_per_round(self, channels: int = 1) -> Int[Tensor, " scenes"]:
        """Counted once per link, as the paper does. Lost messages count too."""
        value_bytes = self._observation.precision.itemsize
        size = message_bytes(self._observation.devices, self.fronthaul.bits, self.fronthaul.keep, value_bytes)
        return self._sent * (channels * size)

    def exchange(
        self, round_: int, message: Float[Tensor, "*channels scenes aps devices"], last: Inbox | None
    ) -> Inbox:
        """Every AP sends `message` to those that hear it. `last` is what the round before returned."""
        fronthaul = self.fronthaul
        queue = (*(last.in_flight if last else ()), compress(message, fronthaul.bits, fronthaul.keep))
        if len(queue) <= fronthaul.delay:
            return Inbox(torch.zeros_like(message), self._senders, torch.zeros_like(self._open), queue)
        inbox = Inbox(queue[0], self._senders, self._open, queue[1:])
        if fronthaul.link_loss == 0:
            return inbox
        luck = fronthaul._draws(self._observation.scene_index).uniform(f"{self._name}/{round_}", *self._senders.shape)
        heard = self._open * (luck >= fronthaul.link_loss)
        values = torch.where(heard[..., None] > 0, inbox.spread(inbox.table), last.spread(last.table) if last else 0)
        return Inbox(values.flatten(-3, -2), None, heard.maximum(last.heard) if last else heard, inbox.in_flight)
