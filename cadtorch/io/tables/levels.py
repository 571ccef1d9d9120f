"""A table's values as SNRs in dB, with checks that they are what its key says."""

from collections.abc import Callable

import numpy as np

from cadtorch.core.errors import InputError
from cadtorch.io.tables.markers import Missing, check_markers
from cadtorch.io.tables.scale import PATH_GAIN_DB, Scale

_MAX_SNR_DB = 120
_LINEAR_MEDIAN = 0.01
_FAINT_DB = -50
_LOSS_DB = 50
_FEWEST_VALUES = 20
Where = Callable[[int, int], str]
"""Says where a row and a column lie in the file."""


def _check_not_linear(finite: np.ndarray, scale: Scale, name: str, notes: list[str]) -> None:
    """Values in dB are spread evenly, and linear ones over decades."""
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


def _check_strongest(values: np.ndarray, decibels: np.ndarray, scale: Scale, name: str, where: Where) -> None:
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
    row, column = (int(index) for index in np.unravel_index(decibels.argmax(), decibels.shape))
    count = int(over.sum())
    limit = "above 1 (0 dB), which no path gain can be" if above_one else f"over {_MAX_SNR_DB} dB above the noise"
    raise InputError(
        f"In {name}, {count:,} {'cell is' if count == 1 else 'cells are'} {limit}. The largest is "
        f"{values[row, column]:g}, at {where(row, column)}. Lower or empty such cells, which a ray tracer gives beside "
        'a transmitter. If the value means "not heard", set scenario.missing to it.'
    )


def _check_are_snrs(decibels: np.ndarray, name: str, notes: list[str]) -> None:
    """A few cells beside a transmitter must not hide that all others are path gains."""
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


def snr_db(
    values: np.ndarray, scale: Scale, name: str, where: Where, notes: list[str], *, missing: Missing, is_map: bool
) -> np.ndarray:
    """`values` is [positions, aps], with NaN for "not heard". `missing` is the marker that the user stated."""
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
    notes += check_markers(values, decibels, scale, missing, is_map, name)
    _check_strongest(values, decibels, scale, name, where)
    if scale.offset_db is None:
        _check_are_snrs(decibels, name, notes)
    return decibels + (scale.offset_db or 0)
