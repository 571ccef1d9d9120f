"""What weights were trained on, as ranges, and warnings for input that lies outside them."""

import math
from typing import NamedTuple, cast

from torch import Tensor

from cadtorch._core.assumptions import OF_SIGNAL
from cadtorch._core.errors import InputError
from cadtorch._core.observation import Observation
from cadtorch._engine.decision.evidence import share_in_doubt
from cadtorch._engine.network.graph import Graph
from cadtorch._engine.runtime.algorithm import Algorithm

Ranges = dict[str, list[float]]
"""The least and the most of each quantity. Files hold these names, so they cannot change."""


class _Quantity(NamedTuple):
    """A value counts as inside up to `factor` times an end of the range, and `slack` beyond that."""

    words: str
    factor: float = 1.25
    slack: float = 0.0


_ASSUMED = tuple(key for key in OF_SIGNAL if key != "max_delay_s")
"""That one means nothing without the bandwidth, and counts as `taps`."""
_QUANTITIES = {
    "devices": _Quantity("The number of devices", 1.5),
    "pilot_length": _Quantity("The pilot length"),
    "antennas": _Quantity("The number of antennas"),
    "neighbors": _Quantity("The largest neighbourhood"),
    "received_db": _Quantity("The received power over the noise, in dB,", 1, 5.0),
    "activity": _Quantity("The share of devices that seem active", 1.5, 0.01),
    **{key: _Quantity(key) for key in _ASSUMED},
    "taps": _Quantity("max_delay_s x subcarrier_spacing_hz x the pilot length"),
    "tones": _Quantity("tones (1 is true)"),
    "directions": _Quantity("angular_spread_deg (1 is set)"),
    "link_loss": _Quantity("fronthaul.link_loss", 1, 0.1),
    "delay": _Quantity("fronthaul.delay"),
    "bits": _Quantity("fronthaul.bits", 1),
    "keep": _Quantity("fronthaul.keep"),
    "budget": _Quantity("fronthaul.budget_kb (1 is set)"),
    "gradient_probability": _Quantity("detector.gradient_probability"),
}
_ENOUGH_BITS = 8
"""Finer messages are as good as whole ones."""
_MANY_IN_DOUBT = 0.12
_OVERLOAD = (
    "Many devices are in doubt, and the probabilities may then be off by more than 0.1. The ranking still holds. "
    "Set false_alarm if that rate matters."
)


def conditions(detector: Algorithm, observation: Observation, graph: Graph, activity: Tensor | None) -> Ranges:
    """The ranges of one batch. `activity` is the truth or the probabilities, [scenes, devices]."""
    if observation.device.type == "meta":
        return {}
    assumed, length, fronthaul = observation.assumptions, observation.pilot_length, detector.fronthaul
    values = {
        "devices": observation.devices,
        "pilot_length": length,
        "neighbors": graph.senders.shape[1] + 1,
        **{key: getattr(assumed, key) for key in _ASSUMED},
        "taps": length * assumed.max_delay_s * (assumed.subcarrier_spacing_hz or 0),
        "directions": assumed.angular_spread_deg > 0,
        "link_loss": fronthaul.link_loss,
        "delay": fronthaul.delay,
        "bits": min(fronthaul.bits or _ENOUGH_BITS, _ENOUGH_BITS),
        "keep": fronthaul.keep,
        "budget": fronthaul.budget_kb is not None,
        "gradient_probability": getattr(detector, "gradient_probability", 1),
    }
    if observation.noise_power is not None:
        received = observation.shard.joined(observation.received_snr().detach())
        values["received_db"] = 10 * math.log10(max(1, received.median().item()))
    if activity is not None:
        values["activity"] = activity.detach().double().mean().item()
    antennas = observation.shard.joined(observation.antennas).tolist()
    return {name: [float(value)] * 2 for name, value in values.items()} | {"antennas": [min(antennas), max(antennas)]}


def widened(ranges: Ranges, more: Ranges) -> Ranges:
    """The ranges that hold both."""
    ends = {name: ranges.get(name, []) + more.get(name, []) for name in ranges | more}
    return {name: [min(values), max(values)] for name, values in ends.items()}


def beyond(trained: Ranges, found: Ranges) -> tuple[str, ...]:
    """A warning for each quantity that lies clearly outside its trained range."""
    warnings = []
    trained = {key: [0.0, 0.0] for key in _ASSUMED} | trained  # a key that is newer than the weights was never set
    for name, (words, factor, slack) in _QUANTITIES.items():
        if name not in trained or name not in found:
            continue
        (least, most), (low, high) = trained[name], found[name]
        above = high > most * factor + slack
        if above or low < least / factor - slack:
            span = f"{least:.4g}" if least == most else f"{least:.4g} to {most:.4g}"
            warnings.append(
                f"{words} is {high if above else low:.4g}, but the weights were trained on {span}. "
                "Scores may be off: compare with detector=cad, or train on such scenes."
            )
    return tuple(warnings)


def overload(probabilities: Tensor | None) -> tuple[str, ...]:
    """A warning if many devices are in doubt. Many weak devices then look like fewer strong ones to a network."""
    if probabilities is None or probabilities.is_meta:
        return ()
    return (_OVERLOAD,) * bool(share_in_doubt(probabilities).mean() > _MANY_IN_DOUBT)


def checked_ranges(stored: object, source: object) -> Ranges:
    """The ranges that a file holds. Those of the first release hold none."""
    pairs = stored.values() if isinstance(stored, dict) else [None]
    if not all(isinstance(pair, list) and [type(end) for end in pair] == [float, float] for pair in pairs):
        raise InputError(f"{source} is damaged: the ranges that it was trained on are not pairs of numbers.")
    return cast(Ranges, stored)
