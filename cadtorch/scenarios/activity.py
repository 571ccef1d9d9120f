"""Which devices send in each scene: a fixed count, independent draws, or a Markov chain over consecutive slots."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from cadtorch._core.arrays import on_host
from cadtorch._core.draws import Draws
from cadtorch._core.errors import InputError, check_count, check_number
from cadtorch.scenarios.block import Block

_CHAIN_SLOTS = 2**40
"""The length of the chain that `markov_chain` cuts its slots from. It shapes the draws, so it must stay."""
_SPARE_DEVIATIONS = 8
"""The list of transmitters is this many standard deviations longer than their mean count."""


def is_vector(activity: Any) -> bool:
    """Whether `activity` gives each device its own probability."""
    return not (activity is None or isinstance(activity, numbers.Number | str)) and getattr(activity, "ndim", 1) > 0


def _unit(words: Tensor) -> Tensor:
    """Random words as uniform numbers from 0 to 1, in float64."""
    return words.double() / 2.0**64 + 0.5


def markov_chain(rates: Float[Tensor, " devices"], stay: float, draws: Draws) -> Bool[Tensor, "scenes devices"]:
    """Stationary chains with P(active) = rate and P(active | active in the slot before) = stay.

    A slot's state must not depend on which slots are drawn with it. So the two ends of a very long chain are drawn
    first, and then the slot midway between two known ones, given both, until the wanted slots are reached. After d
    slots, P(active | state) = rate + ρ^d (state - rate), with ρ = (stay - rate) / (1 - rate).
    """
    check_count("With scenario.stay, start", draws.start, 0, _CHAIN_SLOTS - draws.count)
    correlation = ((stay - rates) / (1 - rates)).nan_to_num(1, 1, 1).clamp(-1, 1)

    def luck(first: int, step: int, count: int) -> Tensor:
        slots = first + step * torch.arange(count, device=rates.device)
        return _unit(replace(draws, numbers=slots, count=count).words("chain", len(rates)))

    def chance(before: Tensor, slots: int) -> Tensor:
        return rates + correlation**slots * (before - rates)

    first, step, ends = 0, _CHAIN_SLOTS, luck(0, _CHAIN_SLOTS, 2)
    states = (ends[0] < rates).double()
    states = torch.stack([states, (ends[1] < chance(states, step)).double()])
    while step > 1:
        left, right, step = states[:-1], states[1:], step // 2
        reached = chance(left, step)
        # The chance of reaching `right` from an active slot, and from a silent one.
        on, off = (1 - (right - chance(torch.full_like(rates, state), step)).abs() for state in (1, 0))
        middle = luck(first + step, 2 * step, len(left)) * (reached * on + (1 - reached) * off) < reached * on
        states = torch.cat([torch.stack([left, middle], 1).flatten(0, 1), right[-1:]])
        low, high = (draws.start - first) // step, math.ceil((draws.start + draws.count - first) / step)
        states, first = states[low : high + 1], first + low * step
    return states[: draws.count] > 0


@dataclass(frozen=True, kw_only=True, eq=False)
class Activity(Block):
    """The devices, and which of them send.

    Args:
        devices: N.
        active: K, the same in every scene. None draws each device with probability `activity`.
        activity: used when `active` is None: one probability for all devices, or [devices].
        stay: scenes are consecutive slots, and an active device is active in the next with this probability. A silent
            one wakes as often as keeps its probability of being active, which is K / N if `active` is given.
    """

    devices: int = 500
    active: int | None = 100
    activity: Any = None
    stay: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("scenario.devices", self.devices)
        if is_vector(self.activity):
            self._set(activity=self._checked_rates())
        else:
            self._check("activity", 0, 1)
        if self.active is not None:
            check_count("scenario.active", self.active, 0)
            if self.active > self.devices:
                raise InputError(f"scenario.active is {self.active}, more than scenario.devices = {self.devices}.")
        elif self.activity is None:
            raise InputError("Give scenario.active, a count, or scenario.activity, a probability.")
        if self.stay is not None:
            self._check_stay(self.stay)

    def _checked_rates(self) -> np.ndarray:
        rates = on_host("scenario.activity", self.activity)
        if rates.size != self.devices or max(rates.shape) != rates.size:
            raise InputError(
                f"scenario.activity has shape {list(rates.shape)}, but it must be one probability, or one for each of "
                f"{self.devices} devices."
            )
        if self.active is not None:
            raise InputError("With a probability for each device in scenario.activity, scenario.active must be None.")
        for extreme in (rates.min(), rates.max()):
            check_number("Each of scenario.activity", extreme, 0, 1)
        return rates.ravel()

    def _check_stay(self, stay: float) -> None:
        check_number("scenario.stay", stay, 0, 1)
        rates = np.asarray(self._rates)
        busiest = rates[rates < 1].max(initial=0)  # a device with a probability of 1 simply never stops
        if busiest * (2 - stay) > 1 + 1e-9:
            raise InputError(
                f"scenario.stay is {stay:g}, but a device that is active {busiest:g} of the time stays so with a "
                f"probability of at least {2 - 1 / busiest:.3g}."
            )

    @property
    def _rates(self) -> Any:
        """Each device's probability of being active, or one for all."""
        return self.activity if self.active is None else self.active / self.devices

    @property
    def activity_rate(self) -> float:
        """The mean share of the devices that is active."""
        return float(np.mean(self._rates))

    @property
    def _count_is_fixed(self) -> bool:
        return self.active is not None and self.stay is None

    def _most_active(self) -> int:
        """The length of each scene's list of transmitters. Shapes call it `most`; some on the list may be silent."""
        mean = self.activity_rate * self.devices
        if self._count_is_fixed:
            return round(mean)
        return min(self.devices, math.ceil(mean + _SPARE_DEVIATIONS * (math.sqrt(mean) + 1)))

    def _transmitters(self, draws: Draws) -> tuple[Int[Tensor, "scenes most"], Bool[Tensor, "scenes most"]]:
        """A list of devices of fixed length, and which of them send."""
        order = draws.words("activity", self.devices)
        if self._count_is_fixed:
            listed = order.topk(self._most_active(), largest=False).indices
            return listed, torch.ones_like(listed, dtype=torch.bool)
        rates = torch.tensor(self._rates, dtype=torch.float64).to(order.device).expand(self.devices)
        sends = _unit(order) < rates if self.stay is None else markov_chain(rates, self.stay, draws)
        listed = (_unit(order) - 2.0 * sends).topk(self._most_active(), largest=False).indices
        return listed, sends.gather(1, listed)
