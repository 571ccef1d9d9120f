"""Which columns of a gain table are APs, and which AP each is."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from cadtorch.core.errors import InputError
from cadtorch.io.tables.headings import is_aside, key, not_aps
from cadtorch.io.tables.table import Table

_EARLIEST_CLOCK = 1e8
"""Seconds since 1970, and finer units, are all above this."""
_WIDE_RATIO, _WIDE_COLUMNS = 4, 32
"""An array with this many times more columns than rows, and this many columns, is taken to have a row per AP."""
_DOUBTFUL_RATIO = 2
_SURELY_NOT_APS = 256
_FEWEST_IN_SERIES = 3
_FEWEST_ROWS = 8


def _stem(name: str) -> str:
    return re.sub(r"\d+", "#", key(name))


def with_aps_as_columns(table: Table, ap_names: Sequence[str], aps: int | None, name: str, notes: list[str]) -> Table:
    """The table itself, or its transpose, as the APs' names or their count show. Else its shape must tell."""
    known, (rows, columns) = {key(each) for each in ap_names}, table.values.shape
    if table.from_log or known & {key(each) for each in table.column_names or []}:
        return table
    strangers = [each for each in table.row_names or [] if key(each) not in known]
    by_rows = len(strangers) < len(table.row_names or []) and all(map(is_aside, strangers))
    if by_rows or columns != aps == rows:
        notes.append("The gain table is read with a row per AP.")
        return table.transposed()
    if aps is not None or columns <= rows or table.column_names:
        return table
    wide = columns >= max(_WIDE_RATIO * rows, _WIDE_COLUMNS)
    if columns >= _SURELY_NOT_APS and wide:
        notes.append(f"{name} is read with a row per AP, as it has {rows} rows and {columns:,} columns.")
    else:
        used, other = (rows, columns) if wide else (columns, rows)
        notes.append(
            "Warning: "
            * (columns >= _DOUBTFUL_RATIO * rows)
            + f"{name} has {rows} rows and {columns} columns, and is read as {used} APs and {other} positions. "
            f"State the number of APs, with scenario.aps={used} or scenario.aps={other}."
        )
    return table.transposed() if wide else table


def _is_clock(column: np.ndarray) -> bool:
    known = column[~np.isnan(column)]
    return known.size > 1 and _EARLIEST_CLOCK < known.min() < known.max() < 2 * known.min()


def _unlike_the_series(table: Table) -> list[int]:
    """Beside ap1, ap2 and so on, the columns whose names and values are both of another kind."""
    stems = [_stem(name) for name in table.column_names or []]
    stem, count = (Counter(each for each in stems if "#" in each).most_common(1) or [("", 0)])[0]
    gains = table.values[:, [index for index, each in enumerate(stems) if each == stem]]
    gains = gains[np.isfinite(gains)]
    if count < _FEWEST_IN_SERIES or not gains.size:
        return []

    def unlike(column: np.ndarray) -> bool:
        if not np.isfinite(column).all() or len(column) < _FEWEST_ROWS:
            return False
        counts_up, whole = (np.diff(column) >= 0).all(), not (column % 1).any() and (gains % 1).any()
        return bool(counts_up or whole or not gains.min() <= np.median(column) <= gains.max())

    return [index for index, each in enumerate(stems) if "#" not in each and unlike(table.values[:, index])]


def only_aps(table: Table, ap_names: Sequence[str], aps: int | None, name: str, notes: list[str]) -> Table:
    """Without the columns that hold places, times and the like."""
    headings, width = table.column_names or [], table.values.shape[1]
    known = {key(each) for each in ap_names}
    listed = [index for index, each in enumerate(headings) if key(each) in known]
    if table.from_log or (width == aps and not listed):
        return table
    sure = set(not_aps(headings, known)) | {i for i, column in enumerate(table.values.T) if _is_clock(column)}
    sure = sure - set(listed) if len(sure) < width else set()
    guessed = set() if listed else set(_unlike_the_series(table)) - sure
    if listed and len(listed) >= len(known):
        stems = {_stem(each) for each in known}  # one more of the series is an AP that lacks a position
        sure |= {index for index, each in enumerate(headings) if _stem(each) not in stems}
    for columns, lead in ((sure, ""), (guessed, "Warning: " * (width - len(sure | guessed) != aps))):
        if titles := [headings[index] if headings else f"number {index + 1}" for index in sorted(columns)]:
            notes.append(f"{lead}Columns of {name} that are not APs are left out: {', '.join(titles)}.")
    return table.with_columns([index for index in range(width) if index not in sure | guessed])


def match(gains: Table, aps: Table, notes: list[str]) -> list[int]:
    """The row of the AP table that belongs to each column of the gain table."""
    theirs, count = gains.column_names, gains.values.shape[1]
    names, keys = [key(name) for name in aps.row_names or []], [key(name) for name in theirs or []]
    if len(set(names)) < len(names):
        raise InputError(f"The AP table names '{max(names, key=names.count)}' twice.")
    numbered = any(all(name.isdigit() for name in each) for each in (names, keys))
    if names and keys and not (numbered and set(keys) != set(names) and count == len(names)):
        missing = [name for name in theirs or [] if key(name) not in names]
        if missing or len(set(keys)) < len(keys):
            cause = f"'{missing[0]}', which the AP table lacks" if missing else f"'{max(keys, key=keys.count)}' twice"
            raise InputError(
                f"The gain table names AP {cause}. The AP table has: {', '.join((aps.row_names or [])[:30])}."
            )
        if count < len(names):
            notes.append(f"{len(names) - count} AP(s) have a position but no gains, and are left out.")
        return [names.index(each) for each in keys]
    if count != len(aps.values):
        raise InputError(f"The gain table has {count} columns of values, but the AP table has {len(aps.values)} APs.")
    if names or keys:
        notes.append("The two tables do not both name their APs, so they are matched in order.")
    return list(range(count))
