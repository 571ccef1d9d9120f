"""Where the APs are in a gain table or a radio map: along which axis, and in which columns."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cadtorch._core.errors import InputError
from cadtorch.io.tables.headings import is_aside, key, not_aps
from cadtorch.io.tables.table import names_of

_EARLIEST_CLOCK = 1e8
"""Seconds since 1970, and finer units, are all above this."""
_WIDE_RATIO, _WIDE_COLUMNS = 4, 32
"""An array with this many times more columns than rows, and this many columns, is taken to have a row per AP."""
_DOUBTFUL_RATIO = 2
_SURELY_NOT_APS = 256
_FEWEST_IN_SERIES = 3
_FEWEST_ROWS = 8
_CLEARLY_ROUGHER = 1.5


def has_row_per_ap(table: pd.DataFrame, ap_names: Sequence[str], aps: int | None, name: str, notes: list[str]) -> bool:
    """The APs' names or their count tell. Without either, the shape must."""
    known, (rows, columns) = set(map(key, ap_names)), table.shape
    row_names, column_names = names_of(table.index), names_of(table.columns)
    if known.intersection(map(key, column_names)):
        return False
    strangers = [each for each in row_names if key(each) not in known]
    if (len(strangers) < len(row_names) and all(map(is_aside, strangers))) or columns != aps == rows:
        notes.append("The gain table is read with a row per AP.")
        return True
    if aps is not None or columns <= rows or column_names:
        return False
    wide = columns >= max(_WIDE_RATIO * rows, _WIDE_COLUMNS)
    if wide and columns >= _SURELY_NOT_APS:
        notes.append(f"{name} is read with a row per AP, as it has {rows} rows and {columns:,} columns.")
        return True
    used, other = (rows, columns) if wide else (columns, rows)
    lead = "Warning: " if columns >= _DOUBTFUL_RATIO * rows else ""
    notes.append(
        f"{lead}{name} has {rows} rows and {columns} columns, and is read as {used} APs and {other} positions. "
        f"State the number of APs, with scenario.aps={used} or scenario.aps={other}."
    )
    return wide


def _stem(name: str) -> str:
    """What the names of a series, such as ap1 and ap2, share."""
    return re.sub(r"\d+", "#", key(name))


def _unlike_the_series(table: pd.DataFrame) -> set[int]:
    """Beside ap1, ap2 and so on, the columns whose names and values are both of another kind."""
    stems, values = [_stem(name) for name in names_of(table.columns)], table.to_numpy()
    stem, count = (Counter(each for each in stems if "#" in each).most_common(1) or [("", 0)])[0]
    gains = values[:, [index for index, each in enumerate(stems) if each == stem]]
    gains = gains[np.isfinite(gains)]
    if count < _FEWEST_IN_SERIES or not gains.size or len(table) < _FEWEST_ROWS:
        return set()

    def unlike(column: np.ndarray) -> bool:
        if not np.isfinite(column).all():
            return False
        counts_up, whole = (np.diff(column) >= 0).all(), not (column % 1).any() and (gains % 1).any()
        return bool(counts_up or whole or not gains.min() <= np.median(column) <= gains.max())

    return {index for index, each in enumerate(stems) if "#" not in each and unlike(values[:, index])}


def only_aps(
    table: pd.DataFrame, ap_names: Sequence[str], aps: int | None, name: str, notes: list[str]
) -> pd.DataFrame:
    """Without the columns that hold places, times and the like. A column that is only guessed to gets a warning."""
    headings, width, known = names_of(table.columns), table.shape[1], set(map(key, ap_names))
    listed = {index for index, each in enumerate(headings) if key(each) in known}
    if width == aps and not listed:
        return table
    low, high = table.min().values, table.max().values
    clocks = np.flatnonzero((low > _EARLIEST_CLOCK) & (low < high) & (high < 2 * low))
    sure = {*not_aps(headings, known), *clocks}
    sure = sure - listed if len(sure) < width else set()
    guessed = set() if listed else _unlike_the_series(table) - sure
    if listed and len(listed) >= len(known):
        stems = set(map(_stem, known))  # one more of the series is an AP that lacks a position
        sure |= {index for index, each in enumerate(headings) if _stem(each) not in stems}
    kept = [index for index in range(width) if index not in sure | guessed]
    for columns, lead in ((sure, ""), (guessed, "" if len(kept) == aps else "Warning: ")):
        if titles := [headings[index] if headings else f"number {index + 1}" for index in sorted(columns)]:
            notes.append(f"{lead}Columns of {name} that are not APs are left out: {', '.join(titles)}.")
    return table.iloc[:, kept]


def _roughness(levels: np.ndarray, axis: int) -> float:
    """The mean step between neighbours along an axis. It is small from cell to cell, and large from AP to AP."""
    steps = abs(np.diff(levels, axis=axis))
    steps = steps[np.isfinite(steps)]
    return float(steps.mean()) if steps.size else np.nan


@np.errstate(divide="ignore", invalid="ignore")
def ap_axis_of_map(values: np.ndarray, linear: bool, aps: int | None, name: str, notes: list[str]) -> int:
    """By the APs' count, and else by roughness. The first axis is the documented one."""
    shape = values.shape
    fitting = [axis for axis in (0, 2) if aps in (None, shape[axis])]
    if not fitting and shape[1] == aps:
        return 1
    if not fitting:
        raise InputError(f"{name} has shape {list(shape)}, but a radio map is [aps, y, x], and there are {aps} APs.")
    if len(fitting) == 1 or shape[0] == 1:
        return fitting[0]
    first, middle, last = (_roughness(np.log(values) if linear else values, axis) for axis in range(3))
    if last > _CLEARLY_ROUGHER * max(first, middle):
        return 2
    if aps is None and shape[2] < min(shape[:2]) and not first > _CLEARLY_ROUGHER * np.fmax(middle, last):
        notes.append(
            f"Warning: {name} has shape {list(shape)}, and does not show which axis has the APs. "
            f"State their number, with scenario.aps={shape[0]} or scenario.aps={shape[2]}."
        )
    return 0
