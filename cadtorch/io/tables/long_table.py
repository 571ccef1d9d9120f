"""A log with a row per device and AP, as a table with a row per device and a column per AP."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from cadtorch._core.errors import InputError, suggest
from cadtorch._core.limits import require_memory
from cadtorch.io.tables.headings import AP, DEVICE, END, LEVELS, PLACE, ROW, TIME, key, not_aps, says
from cadtorch.io.tables.sheet import Sheet
from cadtorch.io.tables.text import is_text, looks_numeric

_FEWEST_NUMBERED_ROWS = 8
"""Fewer rows of three whole numbers could be gains that look like a log by chance."""
_SAMPLE_ROWS = 200


class _Ends(NamedTuple):
    """The columns that name the two ends of each link. A device may take several, such as x and y."""

    device: list[int]
    ap: int


def _is_values(column: pd.Series) -> bool:
    return 2 * sum(map(looks_numeric, column)) > sum(map(is_text, column))


def _is_labels(column: pd.Series) -> bool:
    """Whether the column holds names, or whole numbers from 0 up."""
    return all(not looks_numeric(cell) or re.fullmatch(r"\d+([.,]0+)?", cell) for cell in set(column))


def _natural(name: str) -> list[Any]:
    """A key that sorts ap2 before ap10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", key(name)))]


def _lists_links(pairs: pd.DataFrame) -> bool:
    """Whether two columns hold each pair once, and either most of the possible pairs, or their pairs in order."""
    if len(pairs) < _FEWEST_NUMBERED_ROWS or pairs.duplicated().any():
        return False
    links, (firsts, seconds) = pairs.map(_natural).values.tolist(), pairs.nunique()
    return 2 * len(links) >= firsts * seconds or (2 * firsts <= len(links) and links == sorted(links))


def _ap_among(ends: pd.DataFrame, known: Collection[str], aps: int | None) -> int:
    """The column with the most names of APs; else as many names as there are APs; else the fewest."""

    def merit(index: int) -> tuple[float, bool, int, int]:
        names = set(map(key, ends[index].unique()))
        return len(names.intersection(known)) / len(names), len(names) == aps, -len(names), index

    return max(ends.columns, key=merit)


def _ends_by_headings(cells: pd.DataFrame, header: list[str], known: Collection[str], aps: int | None) -> _Ends | None:
    """The APs' column holds their `known` names, or its heading says so. The device's has a heading that does."""

    def headed(pattern: re.Pattern[str]) -> list[int]:
        return [index for index, heading in enumerate(header) if says(heading, pattern)]

    shares = cells.head(_SAMPLE_ROWS).map(key).isin([name for name in known if not name.isdigit()]).mean()
    ends = [
        index for index in list(cells.columns[shares > 0.5]) or headed(AP) or headed(END) if _is_labels(cells[index])
    ]
    if not ends:
        return None
    ap = _ap_among(cells[ends], known, aps)
    device = [index for index in headed(DEVICE) or headed(END) if index != ap][:1]
    if not device or cells.duplicated([*device, ap]).any():  # a device that moves counts once for each place
        device += headed(PLACE)
    device = device or [index for index in headed(ROW) if not cells[index].is_unique][:1] or headed(TIME)
    return _Ends(device, ap) if device and not (cells[ap].is_unique and cells[device[0]].is_unique) else None


def _ends_by_content(cells: pd.DataFrame, known: Collection[str], aps: int | None) -> _Ends | None:
    """Of three columns, two name the ends of each link once."""
    if cells.shape[1] != 3:
        return None
    words = [index for index in cells if not _is_values(cells[index])]
    labels = [index for index in cells if _is_labels(cells[index]) and not cells[index].is_unique]
    for pair in map(list, itertools.combinations(labels, 2)):
        if pair == words or (set(words) <= set(pair) and _lists_links(cells[pair])):
            ap = _ap_among(cells[pair], known, aps)
            return _Ends([index for index in pair if index != ap], ap)
    return None


def _value_column(
    cells: pd.DataFrame, header: list[str], ends: _Ends, quantity: str, stated: str | None, name: str
) -> int | None:
    """The one that is `stated`; else the one whose heading names a level; else the only other one with numbers."""
    if stated is not None:
        if key(stated) not in map(key, header):
            raise InputError(f"{name} has no column {stated}. {suggest(stated, header)}")
        return list(map(key, header)).index(key(stated))
    others = [index for index in cells if index not in (*ends.device, ends.ap) and _is_values(cells[index])]
    levels = [index for index in others if says(header[index], *LEVELS.values())]
    fitting = [index for index in levels if says(header[index], LEVELS[quantity])]
    if len(levels) > 1 and len(fitting) != 1:
        raise InputError(
            f"{name} has a row per device and AP, and several columns of values: "
            f"{', '.join(header[index] for index in levels)}. Choose one with {name}:{header[levels[0]]}."
        )
    if not levels and not cells[ends.device[0]].is_unique:
        fitting = [index for index in others if index not in not_aps(header, ())]
    choices = fitting or levels
    return choices[0] if len(choices) == 1 else None


def _pivot(log: pd.DataFrame, known: Sequence[str], name: str) -> pd.DataFrame:
    """Sorted, so that the order of the log does not matter. A link's second reading goes into a second row."""
    spelling = {key(ap): ap for ap in log.ap.unique()}
    log = log.assign(ap=log.ap.map(key))
    log["reading"] = log.groupby(["device", "ap"]).cumcount()
    rows, columns = len(log.drop_duplicates(["device", "reading"])), len(spelling)
    require_memory(64 * rows * columns, f"{name}, as {rows:,} x {columns:,} gains,", "Use less of it.")
    table = log.pivot(index=["device", "reading"], columns="ap", values="value").droplevel("reading")
    aps = sorted(spelling, key=lambda ap: (known.index(ap) if ap in known else len(known), _natural(ap)))
    return table.loc[sorted(table.index.unique(), key=_natural), aps].rename(columns=spelling)


def long_table(
    sheet: Sheet, quantity: str, column: str | None, ap_names: Sequence[str], aps: int | None
) -> pd.DataFrame | None:
    """None unless the sheet is such a log. `column` names its values, or `quantity`, a key of `LEVELS`, does."""
    header, body = sheet.header_and_body()
    known = list(map(key, ap_names))
    if set(known).intersection(map(key, header)):  # the APs are its columns
        return None
    width = len(header) or Counter(map(len, body.values())).most_common(1)[0][0]
    cells = pd.DataFrame([row for row in body.values() if len(row) == width], columns=range(width), dtype=object)
    ends = _ends_by_headings(cells, header, known, aps) if header else None
    value = ends and _value_column(cells, header, ends, quantity, column, sheet.name)
    if ends is None or value is None:
        if (ends := _ends_by_content(cells, known, aps)) is None:
            return None
        (value,) = set(cells) - {*ends.device, ends.ap}

    cells = sheet.cells(header, body)
    log = pd.DataFrame({"device": map(" ".join, cells[ends.device].values), "ap": cells[ends.ap]}, cells.index)
    if (lacking := (log.ap == "") | (log.device.str.strip() == "")).any():
        raise InputError(f"{sheet.name}, line {lacking.idxmax()}, lacks its device or its AP.")
    log["value"] = sheet.numbers(cells[[value]])[:, 0]
    titles = header or [f"column {index + 1}" for index in range(width)]
    device = " and ".join(titles[index] for index in ends.device)
    sheet.notes.append(
        f"{Path(sheet.name).name} is read as a log, with devices in {device}, APs in {titles[ends.ap]}, "
        f"and values in {titles[value]}. A link with no row is not heard."
    )
    return _pivot(log, known, sheet.name)
