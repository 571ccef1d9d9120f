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
from cadtorch.network.budget import Allowance
from cadtorch.network.codec import compress, message_bytes
from cadtorch.network.graph import Graph
from cadtorch.network.halo import Halo
from cadtorch.network.updates import Coding, Layout, Message, Update, compose, constant, short_float


@dataclass(frozen=True, kw_only=True)
class Fronthaul:
    """Faults and compression; the default is a perfect link that carries full-precision values.

    Args:
        link_loss: the probability that a message is lost. The last one received stands in.
        delay: exchanges by which every message is late.
        dead_aps: how many APs are down, drawn anew in each scene; or a list of them, from 0.
        bits: bits per value, spread evenly over each message's range.
        keep: the share of values sent, the largest first. The mean of the others stands in for them.
        seed: for the faults.
        budget_kb: the most that a scene may send over all links, in place of `bits` and `keep`. Neighbours send only
            the values that changed most, in few bits and few rounds; a central unit gets quantised signals.
    """

    link_loss: float = 0.0
    delay: int = 0
    dead_aps: int | list[int] = 0
    bits: int | None = None
    keep: float = 1.0
    seed: int = 0
    budget_kb: float | None = None

    def __post_init__(self) -> None:
        check_number("fronthaul.link_loss", self.link_loss, 0, 1)
        check_count("fronthaul.delay", self.delay, 0)
        check_number("fronthaul.keep", self.keep, 0, 1, above=True)
        if self.bits is not None:
            check_count("fronthaul.bits", self.bits, 1, 32)
        for value in self.dead_aps if isinstance(self.dead_aps, list | tuple) else [self.dead_aps]:
            check_count("fronthaul.dead_aps", value, 0)
        if self.budget_kb is not None:
            check_number("fronthaul.budget_kb", self.budget_kb, 0, above=True)
            if self.bits is not None or self.keep < 1:
                raise InputError("fronthaul.budget_kb chooses the bits and the values itself. Leave out bits and keep.")

    @property
    def alters_messages(self) -> bool:
        """Whether what an AP holds of a neighbour can differ from what that neighbour holds."""
        return self.needs_neighbors or self.budget_kb is not None

    @property
    def needs_neighbors(self) -> bool:
        """Whether some setting has no meaning for an upload to a central unit."""
        return self.link_loss > 0 or self.delay > 0 or self.bits is not None or self.keep < 1

    def _draws(self, numbers: Int[Tensor, " scenes"]) -> Draws:
        return Draws(self.seed, "fronthaul", 0, len(numbers), numbers.device, numbers)

    def alive(self, observation: Observation) -> Bool[Tensor, "scenes aps"]:
        """Over the whole network, wherever its APs are held."""
        aps = observation.network_aps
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
    in_flight: tuple[Update | None, ...] = ()
    believed: Update | None = None
    """Under a budget, what each sender takes its neighbours to hold."""
    age: Float[Tensor, "scenes rows devices"] | None = None
    """Under a budget, the rounds since each value in `table` arrived; infinite where it is the sender's stand-in."""

    def spread(self, table: Tensor) -> Float[Tensor, "*channels scenes aps slots devices"]:
        per_link = table if self.rows is None else table.index_select(-2, self.rows.flatten())
        return per_link.unflatten(-2, self.heard.shape[1:])

    def per_link(self) -> "Inbox":
        """The same with a row for each link."""
        age = None if self.age is None else self.spread(self.age).flatten(-3, -2)
        return self._replace(table=self.spread(self.table).flatten(-3, -2), rows=None, age=age)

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
    if torch.compiler.is_compiling():  # the compiler fuses a sum with its neighbours, but not a matrix product
        return (weights[..., None] * values).sum(-2)
    return (weights[..., None, :] @ values).squeeze(-2)


def _laid_over(new: Inbox, old: Inbox) -> Inbox:
    """What was named before keeps its value until it is named again."""
    if new.age is None or old.age is None:
        return new
    return new._replace(table=torch.where(old.age < new.age, old.table, new.table), age=old.age.minimum(new.age))


def _largest_news_first(now: Tensor, held: Tensor) -> Tensor:
    return now.argsort(-1).argsort(-1) + now.shape[-1] * (now > held)


_DECISIONS = Coding(bits=None, share=1e-9, rest=constant(-torch.inf), clip=short_float, urgency=_largest_news_first)
"""For max-consensus. A score travels one hop in a round, so every round speaks, however little."""


class Links:
    """A graph and its fronthaul, for one batch of scenes.

    Where ranks share the APs, `graph` and the counts of bytes are the whole network's, and all else is this rank's.
    """

    def __init__(self, graph: Graph, fronthaul: Fronthaul, observation: Observation, name: str = "estimates") -> None:
        self.graph, self.fronthaul, self._observation, self._name = graph, fronthaul, observation, name
        self.shard, device, alive = observation.shard, observation.device, fronthaul.alive(observation)
        self.alive, self._halo = self.shard.own(alive), Halo(graph, self.shard, device)
        self._senders = torch.from_numpy(self._halo.senders).to(device)
        sending = torch.from_numpy(graph.mask).to(device) & alive[:, torch.from_numpy(graph.senders).to(device)]
        self._sent = sending.sum((1, 2))
        self._open = (self.shard.own(sending) & self.alive[..., None]).to(observation.precision)
        self.limit_to(1.0)

    @property
    def mirrors(self) -> bool:
        """Whether an inbox's table is just the message that was sent, so that work on that serves for both."""
        return not self.fronthaul.alters_messages and not self._halo.size

    def limit_to(self, share: float) -> None:
        """Open a new account, with this share of the budget. The remainder is for `for_decisions`."""
        budget, self.share = self.fronthaul.budget_kb, share
        self._allowance = None if budget is None else Allowance(budget, share, int(self.graph.mask.sum()))

    def plan(self, rounds: int, coding: Coding | None = None) -> None:
        """Say that `exchange` will be called for the rounds 0 to `rounds` - 1, so that a budget is spread over them.

        Without a plan, each exchange may spend half of what is left. Without a budget, a plan changes nothing.
        """
        check_count("The rounds of links.plan", rounds)
        if self._allowance:
            self._allowance.rounds = max(0, rounds - self.fronthaul.delay)
            self._allowance.coding = coding or Coding()

    def unlimited(self) -> "Links":
        """The same links with no budget, as they are inside a central unit."""
        return Links(self.graph, replace(self.fronthaul, budget_kb=None), self._observation, self._name)

    def both_ways(self, name: str) -> "Links":
        """The same links in both directions, for messages that are lost apart from these."""
        return Links(self.graph.both_ways(), self.fronthaul, self._observation, name)

    def for_decisions(self, rounds: int = 1) -> "Links":
        """The same links in both directions, with the same faults, on time, and whole as far as a budget allows."""
        whole = replace(self.fronthaul, bits=None, keep=1.0, delay=0)
        links = Links(self.graph.both_ways(), whole, self._observation, "decisions")
        links.limit_to(1 - self.share)
        links.plan(rounds, _DECISIONS)
        return links

    def bytes_per_round(self, channels: int = 1) -> Int[Tensor, " scenes"]:
        """Counted once per link, as the paper does. Lost messages count too. Under a budget, see `counted`."""
        value_bytes = self._observation.precision.itemsize
        size = message_bytes(self._observation.devices, self.fronthaul.bits, self.fronthaul.keep, value_bytes)
        return self._sent * (channels * size)

    def counted(self, unlimited: Tensor | int) -> Tensor | int:
        """The bytes sent so far: what a budget's account shows or, with no budget, the caller's own count."""
        return unlimited if self._allowance is None else self._sent * self._allowance.spent

    def exchange(self, round_: int, message: Message, last: Inbox | None) -> Inbox:
        """Every AP sends `message` to those that hear it. `last` is what the round before returned."""
        if last is None:
            shape = self._halo.table_shape(message)
            never = None if self._allowance is None else message.new_full(shape[-3:], torch.inf)
            last = Inbox(message.new_zeros(shape), self._senders, torch.zeros_like(self._open), age=never)
        elif last.age is not None:
            last = last._replace(age=last.age + 1)
        update, believed = self._send(round_, message, last.believed)
        if update is not None:
            named = update.named
            update = Update(self._halo.extend(update.values), None if named is None else self._halo.extend(named))
        queue = (*last.in_flight, update)
        arrived, queue = (None, queue) if len(queue) <= self.fronthaul.delay else (queue[0], queue[1:])
        inbox = last if arrived is None else self._receive(round_, arrived, last)
        return inbox._replace(in_flight=queue, believed=believed)

    def _send(self, round_: int, message: Message, believed: Update | None) -> tuple[Update | None, Update | None]:
        if self._allowance is None:
            return Update(compress(message, self.fronthaul.bits, self.fronthaul.keep)), None
        channels, devices = message.shape[:-3].numel(), message.shape[-1]
        granted = self._allowance.grant(round_, channels, devices, channels * devices * message.element_size())
        if isinstance(granted, Layout):
            return compose(message, believed, granted, self._allowance.coding, self.fronthaul.link_loss)
        if not granted:
            return None, believed
        whole = Update(message, message.new_ones(message.shape[-3:], dtype=torch.bool))
        return whole, Update(message.detach(), whole.named)

    def _receive(self, round_: int, update: Update, last: Inbox) -> Inbox:
        age = None if update.named is None else torch.where(update.named, 0, torch.inf).to(update.values.dtype)
        new = Inbox(update.values, self._senders, self._open, age=age)
        if self.fronthaul.link_loss == 0:
            return _laid_over(new, last)
        draws = self.fronthaul._draws(self._observation.scene_index)
        luck = self.shard.own(draws.uniform(f"{self._name}/{round_}", *self.graph.senders.shape))
        heard = self._open * (luck >= self.fronthaul.link_loss)
        last, arrived = last.per_link(), heard.flatten(1)[..., None] > 0
        new = _laid_over(new.per_link(), last)
        age = None if new.age is None or last.age is None else torch.where(arrived, new.age, last.age)
        return Inbox(torch.where(arrived, new.table, last.table), None, heard.maximum(last.heard), age=age)
