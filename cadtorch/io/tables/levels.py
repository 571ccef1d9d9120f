"""A table's values as SNRs in dB, with checks that they are what its key says."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from cadtorch._core.errors import InputError, check_number
from cadtorch.io.tables.markers import NO_MARKER, PATH_GAIN_DB, Levels

_PHYSICAL_OFFSET_DB = 60
"""A transmit power that is less far above the noise only shifts a table of SNRs."""
_MAX_SNR_DB = 120
_LINEAR_MEDIAN = 0.01
_FAINT_DB = -50
_AUDIBLE_DB = -10
_LOSS_DB = 50
_FEWEST_VALUES = 20


@dataclass(frozen=True)
class Scale:
    """What a table holds, by the key that names it and the powers that come with it."""

    key: str
    """`gains_db`, `gains` or `received_dbm`."""
    offset_db: float | None
    """What makes its values SNRs; None if they are SNRs."""

    @classmethod
    def of(cls, key: str, transmit_power_dbm: float | None, noise_power_dbm: float | None) -> Self:
        if key == "received_dbm":
            if transmit_power_dbm is not None or noise_power_dbm is None:
                raise InputError("scenario.received_dbm needs scenario.noise_power_dbm, and no transmit power.")
            transmit_power_dbm = 0.0
        if transmit_power_dbm is None and noise_power_dbm is None:
            return cls(key, None)
        if transmit_power_dbm is None or noise_power_dbm is None:
            raise InputError(
                "Give scenario.transmit_power_dbm and scenario.noise_power_dbm together. "
                "For a table of received power, use scenario.received_dbm with the noise power alone."
            )
        check_number("scenario.transmit_power_dbm less noise_power_dbm", transmit_power_dbm - noise_power_dbm)
        return cls(key, transmit_power_dbm - noise_power_dbm)

    @property
    def linear(self) -> bool:
        return self.key == "gains"

    @property
    def physical(self) -> bool:
        """Whether the values are path gains or received powers."""
        return (self.offset_db or 0) >= _PHYSICAL_OFFSET_DB


def _check_not_linear(finite: np.ndarray, scale: Scale, name: str, notes: list[str]) -> None:
    """Refuse linear gains that were given as dB. Values in dB are spread evenly, and linear ones over decades."""
    positive = finite[finite > 0]
    if (finite < 0).any() or not positive.size:
        return
    low, median = np.quantile(positive, (0.1, 0.5))
    message = (
        f"scenario.{scale.key} takes dB, but the values in {name} look linear: none is negative, and they run from "
        f"{positive.min():.2g} to {positive.max():.2g}. For linear gains, use scenario.gains."
    )
    spread = positive.size >= _FEWEST_VALUES and low < median / 8 and positive.mean() > 3 * median
    if median < _LINEAR_MEDIAN or (spread and positive.max() + (scale.offset_db or 0) > _MAX_SNR_DB):
        raise InputError(message)
    if spread:
        notes.append(f"Warning: {message}")


def _check_strongest(values: np.ndarray, decibels: np.ndarray, scale: Scale, name: str, where: Callable) -> None:
    """Refuse links that are stronger than any can be. If most are, the table is of another kind."""
    offset_db = scale.offset_db or 0
    above_one = scale.physical and scale.key != "received_dbm" and decibels.max() > 0
    over = decibels > (0 if above_one else _MAX_SNR_DB - offset_db)
    if not over.any():
        return
    if 2 * over.sum() > np.isfinite(decibels).sum() or (not scale.linear and values[np.isfinite(values)].min() > 0):
        linear = "" if scale.linear else " Linear values go in scenario.gains."
        snrs = " SNRs need no transmit or noise power." if scale.physical else ""
        raise InputError(
            f"The best link in {name} would be {decibels.max() + offset_db:.0f} dB above the noise. "
            f"Path losses need a minus sign.{linear}{snrs}"
        )
    count, top = int(over.sum()), values.max()
    limit = "above 1 (0 dB), which no path gain can be" if above_one else f"over {_MAX_SNR_DB} dB above the noise"
    raise InputError(
        f"In {name}, {count:,} {'cell is' if count == 1 else 'cells are'} {limit}. The largest is "
        f"{top:g}, at {where(top)}. Lower or empty such cells, which a ray tracer gives beside "
        'a transmitter. If the value means "not heard", set scenario.missing to it.'
    )


def _check_are_snrs(decibels: np.ndarray, name: str, notes: list[str]) -> None:
    """Refuse path gains that were given as SNRs, even if a few cells beside a transmitter are strong."""
    best = decibels.max(1)
    best = best[np.isfinite(best)]
    if best.size and (best.max() < PATH_GAIN_DB or np.quantile(best, 0.95, method="lower") < _FAINT_DB):
        raise InputError(
            f"A position's best link in {name} is typically {np.median(best):.0f} dB, so these look like path gains, "
            "not SNRs. Give scenario.transmit_power_dbm and scenario.noise_power_dbm; for received power, use "
            "scenario.received_dbm."
        )
    finite = decibels[np.isfinite(decibels)]
    if len(np.unique(finite)) >= _FEWEST_VALUES and finite.min() > _LOSS_DB:
        notes.append(
            f"Warning: every link in {name} is over {_LOSS_DB} dB above the noise. Path losses need a minus sign."
        )


def _marker_notes(
    values: np.ndarray, decibels: np.ndarray, scale: Scale, missing: float | str | None, is_map: bool, name: str
) -> list[str]:
    """Refuse a number for "not heard" that would be the strongest link, and note others."""
    levels, finite = Levels(decibels), values[np.isfinite(decibels)]
    if missing == NO_MARKER or len(levels.counts) < 2:
        return []

    def about(value: float, place: str) -> str:
        cure = f"set scenario.missing={value:g}, and if not, scenario.missing={NO_MARKER}"
        return (
            f"{name} holds {value:g} in {(values == value).sum():,} cell(s), {place}. "
            f'If it means "not heard", {cure if missing is None else "empty these cells too"}.'
        )

    notes, bottom, top = [], finite.min(), finite.max()
    if top % 1 == 0 and levels.top_is_marker(scale.physical, scale.linear):
        if missing is None:
            raise InputError(about(top, "above all its other values"))
        notes.append(f"Warning: {about(top, 'above all its other values')}")
    if scale.linear:  # there, 0 already means "not heard"
        return notes
    if not scale.physical and levels.zero_is_marker():
        notes.append(f"Warning: {about(0, 'far more often than the values near it')}")
    if bottom % 1 == 0 and levels.bottom_is_marker():
        matters = bottom + (scale.offset_db or 0) > _AUDIBLE_DB or (is_map and (values == bottom).all(1).any())
        notes.append(("Warning: " if matters else "") + about(bottom, "below all its other values"))
    return notes


def snr_db(
    values: np.ndarray, scale: Scale, missing: Any, is_map: bool, name: str, notes: list[str], where: Callable
) -> np.ndarray:
    """`values` is [positions, aps], with NaN for "not heard" and for the user's marker `missing`.

    `where(value)` says where a value stands in the file.
    """
    if (values == np.inf).any() or (scale.linear and (values < 0).any()):
        raise InputError(
            f"{name} holds +inf, or negative values that are not linear gains. For dB, use scenario.gains_db. "
            'If such a value means "not heard", set scenario.missing to it.'
        )
    values = np.where(np.isnan(values), 0 if scale.linear else -np.inf, values)
    with np.errstate(divide="ignore"):
        decibels = 10 * np.log10(values) if scale.linear else values
    if not scale.linear:
        _check_not_linear(values[np.isfinite(values)], scale, name, notes)
    notes += _marker_notes(values, decibels, scale, missing, is_map, name)
    _check_strongest(values, decibels, scale, name, where)
    if scale.offset_db is None:
        _check_are_snrs(decibels, name, notes)
    return decibels + (scale.offset_db or 0)
