"""The mixture that the shipped weights are trained on: far more activities, graphs, signals and fronthauls."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cadtorch._core.errors import check_choice, check_count, check_number
from cadtorch._engine.network.fronthaul import Fronthaul
from cadtorch.scenarios.mixture import Dice, Mixture
from cadtorch.scenarios.scenario import Scenario

_SHARES = {
    "urban": 0.34,
    "flat": 0.05,
    "power_control": 0.19,
    "equal": 0.09,
    "near_far": 0.13,
    "wide_range": 0.09,
    "few_antennas": 0.06,
    "uniform": 0.05,
}
_CHANCES = {
    "graph": 0.5,
    "rician": 0.07,
    "correlation": 0.09,
    "noise_error": 0.1,
    "adc": 0.02,
    "delay": 0.04,
    "offset": 0.04,
    "multipath": 0.05,
    "tone": 0.02,
    "link_loss": 0.08,
    "late": 0.03,
    "dead_aps": 0.02,
    "compression": 0.06,
    "budget": 0.09,
    "skipping": 0.03,
}
_VARIED = 0.3
"""The chance that a named scenario's SNR is drawn anew; and so for its antennas and its activity."""
_UNEVEN = 0.3
"""The share of drawn graphs in which each AP has its own number of neighbours."""
_LOADS = (0.3, 4.0)
"""K / (L √M). Below, nothing is ever wrong, and above, nothing can be found."""
_SHORT_PILOT = 32
_BEAMS = 0.4
"""The share of steps with correlated antennas in which the receiver allows for that, which costs 8 times as much."""
_SPACING_HZ = 120e3
_BUDGETS_KB = (0.4, 20.0)
"""For each AP. The least lets each of 19 links send one update."""


class Receiver(NamedTuple):
    """What a step changes outside its scenario."""

    allow: dict[str, Any]
    """Arguments of `Observation.allowing`."""
    settings: dict[str, Any]
    """Of the detector."""


class _Dice(Dice):
    """Dice that also know the chance of each departure from the ideal."""

    def __init__(self, chances: dict[str, float], *key: Any) -> None:
        super().__init__(*key)
        self.chances = chances

    def has(self, name: str) -> bool:
        return self.chance(self.chances.get(name, 0))


@dataclass(frozen=True, kw_only=True)
class Wide(Mixture):
    """A `Mixture` that also draws the graph, the faults of the signal and those of the fronthaul.

    The pilot's length follows from the activity and the antennas, so that few scenes are trivial or hopeless.

    Args:
        neighbors: of a drawn graph, counting the AP itself. Other steps use the detector's own.
        plain: the share of `urban` and `flat` steps that are left exactly as those scenarios are.
        chances: of each departure from the ideal, in the other steps.
    """

    shares: dict[str, float] = field(default_factory=lambda: dict(_SHARES))
    devices: list[int] = field(default_factory=lambda: [150, 1500])
    pilot_length: list[int] = field(default_factory=lambda: [10, 64])
    antennas: list[int] = field(default_factory=lambda: [1, 64])
    activity: list[float] = field(default_factory=lambda: [0.005, 0.6])
    snr_db: list[float] = field(default_factory=lambda: [-15.0, 30.0])
    links: int = 6000
    neighbors: list[int] = field(default_factory=lambda: [1, 20])
    plain: float = 0.6
    chances: dict[str, float] = field(default_factory=lambda: dict(_CHANCES))

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_range("neighbors")
        check_count("scenario.neighbors", self.neighbors[0])
        check_number("scenario.plain", self.plain, 0, 1)
        for name, chance in self.chances.items():
            check_choice("scenario.chances", name, _CHANCES)
            check_number(f"scenario.chances.{name}", chance, 0, 1)

    def _start(self, seed: int, stream: str, index: int, purpose: str) -> tuple[Scenario, bool, _Dice | None]:
        """The mixture's scenario, whether it is a named one, and the dice that change it, if any do."""
        scenario = super().draw(seed, stream, index)
        named = self.family(seed, stream, index) in ("urban", "flat")
        plain = named and Dice(seed, stream, index, "plain").chance(self.plain)
        return scenario, named, None if plain else _Dice(self.chances, seed, stream, index, purpose)

    def draw(self, seed: int, stream: str, index: int) -> Scenario:
        scenario, named, dice = self._start(seed, stream, index, "scenario")
        if dice is None:
            return scenario
        scenario = replace(scenario, **(self._varied(scenario, dice) if named else self._loaded(scenario, dice)))
        return replace(scenario, **self._graph(scenario, dice), **_effects(scenario.pilot_length, dice))

    def _active(self, devices: int, dice: _Dice) -> int:
        """Half the rates are even on a log scale, and half on a linear one."""
        return max(1, round(devices * (dice.size if dice.chance(0.5) else dice.between)(*self.activity)))

    def _varied(self, scenario: Scenario, dice: _Dice) -> dict[str, Any]:
        drawn = {
            "snr_db": dice.between(*self.snr_db),
            "antennas": dice.count(*self.antennas),
            "active": self._active(scenario.devices, dice),
        }
        return {key: value for key, value in drawn.items() if dice.chance(_VARIED)}

    def _loaded(self, scenario: Scenario, dice: _Dice) -> dict[str, Any]:
        """K, and an L to suit it. Every AP hears every device under the laws that ignore distance."""
        active, (least, most) = self._active(scenario.devices, dice), self.pilot_length
        per_symbol = math.sqrt(scenario.antennas) * dice.size(*_LOADS) / (1 if scenario.gain_law == "path_loss" else 2)
        length = max(active / per_symbol, dice.size(least, max(least, min(most, _SHORT_PILOT))))
        if length > most:
            active = max(math.ceil(self.activity[0] * scenario.devices), round(most * per_symbol))
        return {"active": active, "pilot_length": round(min(length, most))}

    def _graph(self, scenario: Scenario, dice: _Dice) -> dict[str, Any]:
        if not dice.has("graph"):
            return {}
        positions = scenario.place_aps(int(dice.random.integers(2**31)))
        assert positions is not None
        offsets = abs(positions[:, None] - positions)
        offsets = offsets if scenario.wrap_m is None else np.minimum(offsets, scenario.wrap_m - offsets)
        ranks = np.linalg.norm(offsets, axis=-1).argsort(1, kind="stable").argsort(1)
        counts = np.array([dice.count(*self.neighbors) for _ in positions])
        counts = counts if dice.chance(_UNEVEN) else counts[:1]
        return {"ap_positions": positions, "adjacency": (ranks > 0) & (ranks < counts[:, None])}

    def receiver(self, seed: int, stream: str, index: int) -> Receiver:
        """What goes with the scenario that `draw` gives."""
        dice, scenario = self._start(seed, stream, index, "receiver")[2], self.draw(seed, stream, index)
        if dice is None:
            return Receiver({}, {})
        allow = {"angular_spread_deg": (scenario.angular_spread_deg or 0) * dice.chance(_BEAMS)}
        settings: dict[str, Any] = {"gradient_probability": dice.between(0.3, 1)} if dice.has("skipping") else {}
        if faults := _faults(scenario.aps, dice):
            settings["fronthaul"] = Fronthaul(**faults, seed=seed)
        return Receiver(allow, settings)


def _faults(aps: int, dice: _Dice) -> dict[str, Any]:
    """Keys of `Fronthaul`."""
    faults: dict[str, Any] = {}
    if dice.has("link_loss"):
        faults["link_loss"] = dice.between(0.05, 0.8)
    if dice.has("late"):
        faults["delay"] = dice.count(1, 3)
    if dice.has("dead_aps") and aps > 1:
        faults["dead_aps"] = dice.count(1, aps // 2)
    if dice.has("budget"):
        faults["budget_kb"] = aps * dice.size(*_BUDGETS_KB)
    elif dice.has("compression"):
        faults |= {"bits": dice.count(1, 8)} if dice.chance(0.6) else {"keep": dice.size(0.03, 0.5)}
    return faults


def _effects(pilot_length: int, dice: _Dice) -> dict[str, Any]:
    """Keys of `Scenario` for a signal that is not ideal."""
    drawn: dict[str, dict[str, Any]] = {
        "rician": {"rician_k_db": dice.between(-3, 15)},
        "correlation": {"angular_spread_deg": dice.size(4, 40)},
        "noise_error": {"noise_error_db": dice.between(-10, 10)},
        "adc": {"adc_bits": dice.count(1, 5)},
        "tone": {"tone_db": dice.between(5, 30)},
        "delay": {"max_delay": dice.count(1, min(4, pilot_length))},
        "offset": {"max_cfo": dice.size(0.15, 1.0)},
    }
    effects = {key: value for name, keys in drawn.items() if dice.has(name) for key, value in keys.items()}
    if dice.has("multipath") and not effects.keys() & {"max_delay", "max_cfo"}:
        taps = min(dice.size(1, 7), pilot_length / 3)
        effects["subcarrier_spacing_hz"], effects["max_delay_s"] = _SPACING_HZ, taps / (pilot_length * _SPACING_HZ)
        effects["paths"] = dice.count(1, 4)
    return effects
