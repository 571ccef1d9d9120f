"""A random scenario for each training step, so that one set of weights serves them all."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cadtorch._core.draws import derive_seed
from cadtorch._core.errors import InputError, check_choice, check_number
from cadtorch.scenarios import presets
from cadtorch.scenarios.pilots import PILOT_KINDS
from cadtorch.scenarios.scenario import Scenario

_SHARES = {
    "urban": 0.3,
    "flat": 0.07,
    "power_control": 0.15,
    "equal": 0.13,
    "near_far": 0.11,
    "wide_range": 0.12,
    "few_antennas": 0.08,
    "uniform": 0.04,
}


class Dice:
    """The draws of one training step, from a generator seeded by `key`."""

    def __init__(self, *key: Any) -> None:
        self.random = np.random.default_rng(derive_seed(*key))

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def between(self, low: float, high: float) -> float:
        return self.random.uniform(low, high)

    def size(self, low: float, high: float) -> float:
        """Even on a log scale."""
        return math.exp(self.between(math.log(low), math.log(high)))

    def count(self, low: int, high: int) -> int:
        """A whole `size`, with both ends as likely as their neighbours."""
        return min(high, int(self.size(low, high + 1)))

    def pick(self, shares: Mapping[str, float]) -> str:
        weights = np.array(list(shares.values()), float)
        return str(self.random.choice(list(shares), p=weights / weights.sum()))


@dataclass(frozen=True, kw_only=True)
class Mixture:
    """Each range is [least, most]; sizes are drawn evenly on a log scale.

    Args:
        shares: how often each family is drawn. `urban` and `flat` are those scenarios as they are, with new pilots.
            The others draw their sizes, layout and pilots: `power_control`; `equal` gains; `near_far`, without power
            control; `wide_range`, the same 5 to 25 dB stronger; `few_antennas` on a torus; `uniform` gains in dB.
        devices: N.
        pilot_length: L.
        antennas: M.
        activity: K/N. K is held to what the pilots and antennas can resolve.
        snr_db: as in `Scenario`.
        links: devices times APs in a scene, which sets the number of APs and the cost of a step.
        pilots: the kinds to draw from.
    """

    shares: dict[str, float] = field(default_factory=lambda: dict(_SHARES))
    devices: list[int] = field(default_factory=lambda: [200, 1500])
    pilot_length: list[int] = field(default_factory=lambda: [12, 64])
    antennas: list[int] = field(default_factory=lambda: [4, 64])
    activity: list[float] = field(default_factory=lambda: [0.04, 0.4])
    snr_db: list[float] = field(default_factory=lambda: [-4.0, 20.0])
    links: int = 8000
    pilots: list[str] = field(default_factory=lambda: ["gaussian", "qpsk", "unit_modulus"])

    def __post_init__(self) -> None:
        for family, share in self.shares.items():
            check_choice("scenario.shares", family, _SHARES)
            check_number(f"scenario.shares.{family}", share, 0)
        if not sum(self.shares.values()) or not self.pilots:
            raise InputError("scenario.shares needs a share above 0, and scenario.pilots at least one kind.")
        for kind in self.pilots:
            check_choice("scenario.pilots", kind, PILOT_KINDS)
        for name in ("devices", "pilot_length", "antennas", "activity", "snr_db"):
            self._check_range(name)
        check_number("scenario.activity", self.activity[1], 0, 1)

    def _check_range(self, name: str) -> None:
        span = getattr(self, name)
        if len(span) != 2 or span[0] > span[1] or (name != "snr_db" and span[0] <= 0):
            raise InputError(f"scenario.{name} must be a range [least, most], not {span}.")

    def family(self, seed: int, stream: str, index: int) -> str:
        """The key of `shares` that this step draws from."""
        return Dice(seed, stream, index, "mixture").pick(self.shares)

    def draw(self, seed: int, stream: str, index: int) -> Scenario:
        """The scenario of one training step."""
        dice = Dice(seed, stream, index, "mixture")
        family, random, size = dice.pick(self.shares), dice.random, dice.size
        if family in ("urban", "flat"):
            return getattr(presets, family)()

        devices, length = round(size(*self.devices)), round(size(*self.pilot_length))
        antennas = int(random.integers(1, 5)) if family == "few_antennas" else round(size(*self.antennas))
        aps = max(2, round(self.links / devices * size(0.7, 1.2)))
        aps = 1 if family == "uniform" and random.random() < 0.5 else aps
        resolvable = length * math.sqrt(antennas) * (0.8 if family in ("equal", "uniform") else 2.0)
        side = math.sqrt(aps / 20)
        settings: dict[str, Any] = {
            "devices": devices,
            "active": max(1, round(min(size(*self.activity) * devices, resolvable * size(0.6, 1.3)))),
            "pilot_length": length,
            "antennas": antennas,
            "snr_db": random.uniform(self.snr_db[0], self.snr_db[1]),
            "pilots": str(random.choice(self.pilots)),
            "aps": aps,
            "layout": str(random.choice(["hexagonal", "random"])),
            "radius_m": 1800 * side * size(0.7, 1.1),
            "path_loss_exponent": random.uniform(2.8, 4.2),
            "shadowing_db": random.uniform(3, 10),
        }
        families: dict[str, dict[str, Any]] = {
            "power_control": {"power_control": min(1.0, random.uniform(0.5, 1.7))},
            "equal": {"gain_law": "equal"},
            "near_far": {"power_control": 0.0},
            "wide_range": {"power_control": 0.0, "snr_db": settings["snr_db"] + random.uniform(5, 25)},
            "few_antennas": {"layout": "random", "wrap_m": 2000 * side},
            "uniform": {"gain_law": "uniform", "spread_db": random.uniform(5, 25)},
        }
        return Scenario(**settings | families[family])
