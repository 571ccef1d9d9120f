"""Numbers that surveys write for "not heard", such as 100, 0 or -200, and that would otherwise be read as gains."""

from dataclasses import dataclass

import numpy as np

from cadtorch.core.errors import InputError
from cadtorch.io.tables.scale import PATH_GAIN_DB, Scale

NO_MARKER = "none"
"""The value of `missing` which says that every number is a gain."""
Missing = float | str | None
_GAP_DB = 20
_HIGH_MARKER_DB = 99
_AUDIBLE_DB = -10
_FEWEST_LEVELS = 5
"""A table with fewer distinct values is made by hand, and its gaps and repeats mean nothing."""
_TIED_SHARE = 0.1
"""Of rows whose best value may come twice, through rounding."""
_SPIKE = 5
_NEIGHBOURS = 3


def without_marker(values: np.ndarray, marker: float) -> tuple[np.ndarray, bool]:
    """NaN in the place of `marker`, which may have been rounded to float32; and whether it was there."""
    marked = np.isclose(values, marker, rtol=1e-7, atol=0, equal_nan=True)
    return np.where(marked, np.nan, values), bool(marked.any())


@dataclass(frozen=True)
class _Levels:
    """The distinct finite values in dB, from the lowest, and how often each comes."""

    decibels: np.ndarray
    counts: np.ndarray

    @property
    def varied(self) -> bool:
        return len(self.counts) > _FEWEST_LEVELS

    def is_spike(self, index: int) -> bool:
        """Whether this value comes far more often than those around it."""
        around = np.r_[self.counts[:index][-_NEIGHBOURS:], self.counts[index + 1 :][:_NEIGHBOURS]]
        return len(self.counts) > 2 * _FEWEST_LEVELS and self.counts[index] > _SPIKE * around.max()


def _is_target(decibels: np.ndarray, level: float) -> bool:
    """Under power control it is every row's best, and in most rows no other's."""
    count = (decibels == level).sum(1)
    return bool(count.all() and (decibels <= level).all() and np.median(count) == 1)


def _top_is_marker(levels: _Levels, decibels: np.ndarray, scale: Scale) -> bool:
    second, top = levels.decibels[-2:]
    spike = levels.is_spike(len(levels.counts) - 1)
    if levels.counts[-1] == 1 and top > 0 and (scale.physical or scale.linear):  # it is reported with its place
        return False
    if scale.physical:
        return top >= -1 and (top - second >= _GAP_DB or spike)
    among_path_gains = top >= -1 and second < PATH_GAIN_DB and levels.varied and not _is_target(decibels, top)
    return among_path_gains or (top >= _HIGH_MARKER_DB and (top - second >= _GAP_DB / 2 or spike))


def _bottom_is_marker(levels: _Levels) -> bool:
    bottom, second = levels.decibels[:2]
    return (levels.varied and levels.counts[0] > 1 and second - bottom >= _GAP_DB) or levels.is_spike(0)


def _zero_is_marker(levels: _Levels, decibels: np.ndarray) -> bool:
    """Among SNRs, 0 lies in the middle, and only its count gives it away."""
    index = int(levels.decibels.searchsorted(0))
    if index == 0 or 0 not in levels.decibels or not levels.is_spike(index):
        return False
    count = (decibels == 0).sum(1)
    return levels.decibels[-1] > 0 or (count > 1).sum() > _TIED_SHARE * (count > 0).sum()  # else power control


def check_markers(
    values: np.ndarray, decibels: np.ndarray, scale: Scale, missing: Missing, is_map: bool, name: str
) -> list[str]:
    """Raise for a marker that would be the strongest link, and return notes on others.

    `values` is [positions, aps] as in the file, less the stated marker `missing`, and `decibels` the same in dB.
    """
    finite = np.isfinite(decibels)
    levels = _Levels(*np.unique(decibels[finite], return_counts=True))
    if missing == NO_MARKER or len(levels.counts) < 2:
        return []

    def about(value: float, place: str) -> str:
        cure = f"set scenario.missing={value:g}, and if not, scenario.missing={NO_MARKER}"
        return (
            f"{name} holds {value:g} in {(values == value).sum():,} cell(s), {place}. "
            f'If it means "not heard", {cure if missing is None else "empty these cells too"}.'
        )

    notes, bottom, top = [], values[finite].min(), values[finite].max()
    if top % 1 == 0 and _top_is_marker(levels, decibels, scale):
        if missing is None:
            raise InputError(about(top, "above all its other values"))
        notes.append(f"Warning: {about(top, 'above all its other values')}")
    if scale.linear:  # it has its own 0
        return notes
    if not scale.physical and _zero_is_marker(levels, decibels):
        notes.append(f"Warning: {about(0, 'far more often than the values near it')}")
    if bottom % 1 == 0 and _bottom_is_marker(levels):
        matters = bottom + (scale.offset_db or 0) > _AUDIBLE_DB or (is_map and (values == bottom).all(1).any())
        notes.append("Warning: " * bool(matters) + about(bottom, "below all its other values"))
    return notes
