"""The links between APs at work. Every value that passes between APs goes through `Links`, which counts its bytes."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from jaxtyping import Int
from torch import Tensor

from cadtorch._core.errors import InputError, check_count
from cadtorch._core.observation import Observation
from cadtorch._engine.network.budget import Account
from cadtorch._engine.network.fronthaul import Fronthaul, compress, message_bytes
from cadtorch._engine.network.graph import Graph
from cadtorch._engine.network.halo import Halo
from cadtorch._engine.network.inbox import Inbox
from cadtorch._engine.network.updates import Coding, Layout, Message, Update, compose, constant, short_float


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
        weights = graph.weights(observation) * alive[:, torch.from_numpy(graph.senders).to(device)]
        self._sent = (weights > 0).sum((1, 2))
        self._open = self.shard.own(weights) * self.alive[..., None]
        self.exchanges = 0
        """How many there have been."""
        self._values, self._spent, self._parts = observation.devices, 0, 1
        self._branches: list[Links] = []
        self.limit_to(1.0)

    @property
    def mirrors(self) -> bool:
        """Whether an inbox's table is just the message that was sent, so that work on that serves for both."""
        return not self.fronthaul.alters_messages and not self._halo.size

    @property
    def is_perfect(self) -> bool:
        """Whether there are links, and every message on them arrives whole and on time."""
        return not self.fronthaul.alters_messages and bool(self.graph.mask.any())

    @property
    def delay(self) -> int:
        """The rounds by which a message is late. One that is spread over several rounds arrives with the last."""
        return self.fronthaul.delay + self._parts - 1

    def limit_to(self, share: float) -> None:
        """Open a new account, with this share of the budget. The remainder is for `for_decisions`."""
        budget, self.share = self.fronthaul.budget_kb, share
        self._account = None if budget is None else Account(budget, share, int(self.graph.mask.sum()))

    def plan(self, rounds: int, coding: Coding | None = None) -> None:
        """Say that `exchange` will be called for the rounds 0 to `rounds` - 1, so that a budget is spread over them.

        Without a plan, each exchange may spend half of what is left.
        """
        check_count("The rounds of links.plan", rounds)
        if coding and self.fronthaul.bits:
            self._parts = math.ceil(coding.least_bits / self.fronthaul.bits)
        if self._account:
            self._account.rounds = max(0, rounds - self.fronthaul.delay)
            self._account.coding = coding or Coding()

    def unlimited(self) -> "Links":
        """The same links with no budget, as they are inside a central unit."""
        return Links(self.graph, replace(self.fronthaul, budget_kb=None), self._observation, self._name)

    def both_ways(self, name: str) -> "Links":
        """The same links in both directions, for messages that are lost apart from these."""
        self._branches.append(Links(self.graph.both_ways(), self.fronthaul, self._observation, name))
        return self._branches[-1]

    @cached_property
    def for_lists(self) -> tuple["Links", "Links", int | None]:
        """Links for exact values, links for the others, which lose the same messages, and the bits of those."""
        kinds = (replace(self.fronthaul, bits=None), self.fronthaul)
        whole, coarse = (Links(self.graph, each, self._observation, self._name) for each in kinds)
        self._branches += [whole, coarse]
        return whole, coarse, self.fronthaul.bits

    def for_decisions(self, rounds: int = 1) -> "Links":
        """The same links in both directions, with the same faults, on time, and whole as far as a budget allows."""
        whole = replace(self.fronthaul, bits=None, keep=1.0, delay=0)
        links = Links(self.graph.both_ways(), whole, self._observation, "decisions")
        links.limit_to(1 - self.share)
        links.plan(rounds, _DECISIONS)
        return links

    def _message_bytes(self, values: int) -> int:
        return message_bytes(values, self.fronthaul.bits, self.fronthaul.keep, self._observation.precision.itemsize)

    def bytes_per_round(self, channels: int = 1) -> Int[Tensor, " scenes"]:
        """Of so many messages like the last that `exchange` took; before any, of one value for each device."""
        return self._sent * (channels * self._message_bytes(self._values))

    def counted(self) -> Int[Tensor, " scenes"]:
        """The bytes sent so far. Each link counts once, as in the paper, and lost messages count too."""
        own = self._sent * (self._spent if self._account is None else self._account.spent)
        return sum((each.counted() for each in self._branches), own)

    def exchange(self, round_: int, message: Tensor, last: Inbox | None) -> Inbox:
        """Every AP sends its part of `message`, [scenes, aps, ...], to those that hear it.

        The message may be real or complex, and have any further axes. `last` is what the round before returned.
        """
        batch = self.alive.shape
        if message.shape[:2] != batch:
            if message.shape[-3:-1] == batch:
                return self.exchange_channels(round_, message, last)
            raise InputError(
                f"links.exchange got a message of shape {list(message.shape)}, but its first axes must be "
                f"[scenes, aps] = {list(batch)}."
            )

        def flat(values: Tensor) -> Tensor:
            values = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
            values = values if values.is_floating_point() else values.to(self._open.dtype)
            return values.reshape(*values.shape[:2], -1)

        if last is not None and last.table.shape[2:] != message.shape[2:]:
            raise InputError(
                f"links.exchange got a message of shape {list(message.shape)}, but the last inbox holds "
                f"{list(last.table.shape)}. Keep an inbox for each kind of message, or give None."
            )
        sent, before = flat(message), last and last._replace(table=flat(last.table), is_shaped=False)
        inbox, self._values = self.exchange_channels(round_, sent, before), sent.shape[-1]
        if message.ndim == 3 and not message.is_complex():
            return inbox
        table = torch.view_as_complex(inbox.table.unflatten(-1, (-1, 2))) if message.is_complex() else inbox.table
        return inbox._replace(table=table.reshape(*table.shape[:2], *message.shape[2:]), is_shaped=True)

    def exchange_channels(self, round_: int, message: Message, last: Inbox | None, *, as_one: bool = False) -> Inbox:
        """The same for [*channels, scenes, aps, devices], where each channel is quantised on a scale of its own."""
        self.exchanges += 1
        self._spent += (1 if as_one else message.shape[:-3].numel()) * self._message_bytes(message.shape[-1])
        if last is None:
            shape = self._halo.table_shape(message)
            never = None if self._account is None else message.new_full(shape[-3:], torch.inf)
            last = Inbox(message.new_zeros(shape), self._senders, torch.zeros_like(self._open), age=never)
        elif last.age is not None:
            last = last._replace(age=last.age + 1)
        update, believed = self._send(round_, message, last.believed)
        if update is not None:
            named = update.named
            update = Update(self._halo.extend(update.values), None if named is None else self._halo.extend(named))
        queue = (*last.in_flight, update)
        arrived, queue = (None, queue) if len(queue) <= self.delay else (queue[0], queue[1:])
        inbox = last if arrived is None else self._receive(round_, arrived, last)
        return inbox._replace(in_flight=queue, believed=believed)

    def _send(self, round_: int, message: Message, believed: Update | None) -> tuple[Update | None, Update | None]:
        if self._account is None:
            bits = self.fronthaul.bits and self.fronthaul.bits * self._parts
            return None if round_ % self._parts else Update(compress(message, bits, self.fronthaul.keep)), None
        channels, devices = message.shape[:-3].numel(), message.shape[-1]
        granted = self._account.grant(round_, channels, devices, channels * devices * message.element_size())
        if isinstance(granted, Layout):
            return compose(message, believed, granted, self._account.coding, self.fronthaul.link_loss)
        if not granted:
            return None, believed
        whole = Update(message, message.new_ones(message.shape[-3:], dtype=torch.bool))
        return whole, Update(message.detach(), whole.named)

    def _receive(self, round_: int, update: Update, last: Inbox) -> Inbox:
        age = None if update.named is None else torch.where(update.named, 0, torch.inf).to(update.values.dtype)
        new = Inbox(update.values, self._senders, self._open, age=age)
        if self.fronthaul.link_loss == 0:
            return _laid_over(new, last)
        draws = self.fronthaul.draws(self._observation.scene_index)
        luck = self.shard.own(draws.uniform(f"{self._name}/{round_}", *self.graph.senders.shape))
        heard = self._open * (luck >= self.fronthaul.link_loss)
        last, arrived = last.per_link(), heard.flatten(1)[..., None] > 0
        new = _laid_over(new.per_link(), last)
        age = None if new.age is None or last.age is None else torch.where(arrived, new.age, last.age)
        return Inbox(torch.where(arrived, new.table, last.table), None, heard.maximum(last.heard), age=age)
