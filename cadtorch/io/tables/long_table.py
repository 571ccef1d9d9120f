"""A log with a row per device and AP, as a table with a row per device and a column per AP."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cadtorch.core.errors import InputError, suggest
from cadtorch.core.limits import require_memory
from cadtorch.io.tables.headings import AP, DEVICE, END, LEVELS, PLACE, ROW, TIME, key, not_aps, says
from cadtorch.io.tables.sheet import Row, Sheet
from cadtorch.io.tables.table import Table, checked_rows, is_text, numbers_of
from cadtorch.io.tables.text import looks_numeric

_FEWEST_NUMBERED_ROWS = 8
"""Fewer rows of three whole numbers could be gains that look like a log by chance."""
_SAMPLE_ROWS = 200
Column = Sequence[str]


class _Roles(NamedTuple):
    device: list[int]
    """The columns that together tell one device or position from another."""
    ap: int
    value: int


def _repeats(column: Column) -> bool:
    return len(set(column)) < len(column)


def _is_values(column: Column) -> bool:
    return 2 * sum(map(looks_numeric, column)) > sum(map(is_text, column))


def _is_labels(column: Column) -> bool:
    """Names, or whole numbers from 0 up."""
    return all(not looks_numeric(cell) or re.fullmatch(r"\d+([.,]0+)?", cell) for cell in set(column))


def _lists_links(first: Column, second: Column) -> bool:
    """Whether two columns hold each pair once, and either most of the possible pairs, or their pairs in order."""
    links = [(_natural(one), _natural(other)) for one, other in zip(first, second, strict=True)]
    each_once = _FEWEST_NUMBERED_ROWS <= len(links) == len(set(zip(first, second, strict=True)))
    in_order = 2 * len(set(first)) <= len(links) and links == sorted(links)
    return each_once and (in_order or 2 * len(links) >= len(set(first)) * len(set(second)))


def _ap_among(ends: list[int], columns: list[Column], ap_names: Collection[str], aps: int | None) -> int:
    """The column with the most names of APs; else as many names as there are APs; else the fewest."""
    known = {key(name) for name in ap_names}

    def merit(index: int) -> tuple[float, bool, int, int]:
        names = {key(cell) for cell in set(columns[index])}
        return len(names & known) / len(names), len(names) == aps, -len(names), index

    return max(ends, key=merit)


def _value_column(header: list[str], others: list[int], sheet: Sheet, quantity: str, stated: str | None) -> int | None:
    if stated is not None:
        if key(stated) not in map(key, header):
            raise InputError(f"{sheet.name} has no column {stated}. {suggest(stated, header)}")
        return [key(heading) for heading in header].index(key(stated))
    named = [index for index in others if says(header[index], *LEVELS.values())]
    fitting = [index for index in named if says(header[index], LEVELS[quantity])]
    if len(named) > 1 and len(fitting) != 1:
        raise InputError(
            f"{sheet.name} has a row per device and AP, and several columns of values: "
            f"{', '.join(header[index] for index in named)}. Choose one with {sheet.name}:{header[named[0]]}."
        )
    unnamed = [index for index in others if index not in not_aps(header, ())]
    choices = fitting or named or unnamed
    return choices[0] if len(choices) == 1 else None


def _by_headings(
    header: list[str], columns: list[Column], ap_names: Collection[str], aps: int | None
) -> tuple[list[int], int] | None:
    """The device's columns and the AP's."""

    def headed(*patterns: re.Pattern[str]) -> list[int]:
        return [index for index, heading in enumerate(header) if says(heading, *patterns)]

    known = {key(name) for name in ap_names if not name.isdigit()}
    tops = [column[:_SAMPLE_ROWS] for column in columns]
    listing = [index for index, top in enumerate(tops) if 2 * sum(key(cell) in known for cell in top) > len(top)]
    ends = [index for index in listing or headed(AP) or headed(END) if _is_labels(columns[index])]
    if not ends or known & set(map(key, header)):
        return None
    ap = _ap_among(ends, columns, ap_names, aps)
    names = [index for index in headed(DEVICE) or headed(END) if index != ap][:1]
    rows = list(zip(*(columns[index] for index in [*names, ap]), strict=True))
    places = headed(PLACE) if not names or len(set(rows)) < len(rows) else []  # a device that moves
    device = names + places or [index for index in headed(ROW) if _repeats(columns[index])][:1] or headed(TIME)
    return (device, ap) if device and (_repeats(columns[ap]) or _repeats(columns[device[0]])) else None


def _by_content(columns: list[Column], ap_names: Collection[str], aps: int | None) -> _Roles | None:
    """Three columns, of which two name the ends of each link once."""
    if len(columns) != 3:
        return None
    texts = [index for index, column in enumerate(columns) if not _is_values(column)]
    labels = [index for index, column in enumerate(columns) if _is_labels(column) and _repeats(column)]
    pairs = [list(pair) for pair in itertools.combinations(labels, 2) if set(texts) <= set(pair)]
    ends = next((pair for pair in pairs if pair == texts or _lists_links(*(columns[index] for index in pair))), None)
    if ends is None:
        return None
    (value,) = {0, 1, 2} - set(ends)
    ap = _ap_among(ends, columns, ap_names, aps)
    return _Roles([index for index in ends if index != ap], ap, value)


def _header_and_body(sheet: Sheet) -> tuple[list[str] | None, list[Row]]:
    """Every row of a log holds a number, however few, and its header holds none."""
    widths = Counter(len(cells) for _, cells in sheet.rows if any(map(looks_numeric, cells)))
    width = max(widths, key=widths.__getitem__, default=0)
    full = [i for i, (_, cells) in enumerate(sheet.rows) if len(cells) == width and sum(map(bool, cells)) > 1]
    if not full:
        return None, []
    worded = list(itertools.takewhile(lambda index: all(is_text(cell) for cell in sheet.rows[index][1] if cell), full))
    if not worded:
        return None, sheet.rows[full[0] :]
    header = sheet.rows[worded[-1]][1]
    return header, [row for row in sheet.rows[worded[-1] :] if row[1] != header]


def _natural(name: str) -> list[Any]:
    """ap2 before ap10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", key(name)))]


def _pivot(devices: Column, aps: Column, values: np.ndarray, ap_names: Sequence[str], name: str) -> Table:
    """Sorted, so that the order of the log does not matter. A link's second reading goes into a second row."""
    spelling = {key(ap): ap for ap in set(aps)}
    places = {key(ap): index for index, ap in enumerate(ap_names)}
    order = sorted(spelling, key=lambda ap: (places.get(ap, len(places)), _natural(ap)))
    column_of = {ap: order.index(key(ap)) for ap in set(aps)}
    seen: Counter[tuple[str, int]] = Counter()
    readings = []
    for device, ap in zip(devices, aps, strict=True):
        readings.append((device, seen[device, column_of[ap]]))
        seen[device, column_of[ap]] += 1
    rows = sorted(set(readings), key=lambda row: (_natural(row[0]), row))
    require_memory(64 * len(rows) * len(order), f"{name}, as {len(rows):,} x {len(order):,} gains,", "Use less of it.")
    row_of, table = {row: index for index, row in enumerate(rows)}, np.full((len(rows), len(order)), np.nan)
    table[[row_of[each] for each in readings], [column_of[ap] for ap in aps]] = values
    return Table(table, [spelling[ap] for ap in order], [device for device, _ in rows], from_log=True)


def long_table(
    sheet: Sheet, notes: list[str], *, quantity: str, column: str | None, ap_names: Sequence[str], aps: int | None
) -> Table | None:
    """None unless the sheet is such a log. `column` names its values, or `quantity`, a key of `LEVELS`, does."""
    header, body = _header_and_body(sheet)
    width = len(header or (body[0][1] if body else []))
    columns: list[Column] = list(zip(*(cells for _, cells in body if len(cells) == width), strict=True))
    roles = None
    if header and columns and (ends := _by_headings(header, columns, ap_names, aps)):
        others = [i for i, each in enumerate(columns) if i not in (*ends[0], ends[1]) and _is_values(each)]
        value = _value_column(header, others, sheet, quantity, column)
        if value is not None and (says(header[value], *LEVELS.values()) or column or _repeats(columns[ends[0][0]])):
            roles = _Roles(*ends, value)
    if not (header and {key(name) for name in ap_names} & set(map(key, header))):
        roles = roles or _by_content(columns, ap_names, aps)
    if roles is None:
        return None

    body = checked_rows(sheet, body, width, notes)
    for line, cells in body:
        if not cells[roles.ap] or not any(cells[index] for index in roles.device):
            raise InputError(f"{sheet.name}, line {line}, lacks its device or its AP.")
    values = numbers_of(sheet, [(line, [cells[roles.value]]) for line, cells in body])[:, 0]
    titles = header or [f"column {index + 1}" for index in range(width)]
    device = " and ".join(titles[index] for index in roles.device)
    notes.append(
        f"{Path(sheet.name).name} is read as a log, with devices in {device}, APs in {titles[roles.ap]}, "
        f"and values in {titles[roles.value]}. A link with no row is not heard."
    )
    devices = [" ".join(cells[index] for index in roles.device) for _, cells in body]
    return _pivot(devices, [cells[roles.ap] for _, cells in body], values, ap_names, sheet.name)
