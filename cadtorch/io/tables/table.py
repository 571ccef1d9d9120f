"""A table of numbers in a text file, with or without a title, a header and a column of names."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from cadtorch.core.errors import InputError
from cadtorch.io.tables.headings import PLACE, ROW, not_aps, says
from cadtorch.io.tables.sheet import Row, Sheet
from cadtorch.io.tables.text import is_dressed_number, looks_numeric, number

_NAME_COLUMN = re.compile(
    r"(device|ap|ue|user|tx|rx|position|point|site|name|id|index|no|nr|row|unnamed: 0|#)s?([ _/\\.].*)?", re.IGNORECASE
)
_PLAIN = "A cell must hold a number alone, with no unit or brackets, and any minus sign in front."
_NO_VALUE = re.compile(r"|-?nan|<?na>?|#?n/a|null|none", re.IGNORECASE)
_NOT_NUMBERS = re.compile(rf"{_NO_VALUE.pattern}|-|#.*[!?]", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """Numbers, with the names of their columns and rows where the file has them."""

    values: np.ndarray
    """NaN in empty cells."""
    column_names: list[str] | None = None
    row_names: list[str] | None = None
    from_log: bool = False
    """Then every column is an AP, and rows of one name are readings of one device."""

    def transposed(self) -> Self:
        """With its rows as columns."""
        return replace(self, values=self.values.T, column_names=self.row_names, row_names=self.column_names)

    def with_columns(self, kept: list[int]) -> Self:
        """With only these columns."""
        names = self.column_names and [self.column_names[index] for index in kept]
        return replace(self, values=self.values[:, kept], column_names=names)


def is_text(cell: str) -> bool:
    """Whether a cell holds words, and neither a number nor a sign that one is lacking."""
    return not looks_numeric(cell) and not _NOT_NUMBERS.fullmatch(cell)


def _holds_data(cells: list[str]) -> bool:
    """A title or a header may hold a number, but not several, and no fraction or negative one."""
    numbers = [cell for cell in cells if looks_numeric(cell)]
    filled = [cell for cell in cells[1:] if cell] or cells[:1]
    return (
        len(numbers) > 1
        or any(re.fullmatch(r".?\d+[.,]\d+|-\d+", cell) for cell in numbers)
        or not any(map(is_text, filled))
    )


def _counts_up(cells: list[str]) -> bool:
    return len(cells) > 1 and any(cells == [str(first + index) for index in range(len(cells))] for first in (0, 1))


def _header_and_body(rows: list[Row], known_names: Collection[str]) -> tuple[list[str] | None, list[Row]]:
    width = Counter(len(cells) for _, cells in rows if _holds_data(cells)).most_common(1)[0][0]
    first = next(index for index, (_, cells) in enumerate(rows) if _holds_data(cells) and 2 * len(cells) > width)
    top, above = rows[first][1], [cells for _, cells in rows[:first] if sum(map(bool, cells)) > 1 or width == 1]
    named = len(top) > 1 and all(cell in known_names for cell in top[1:])
    cornered = (
        _NAME_COLUMN.fullmatch(top[0]) and not re.search(r"\d", top[0]) and all(cell.isdigit() for cell in top[1:])
    )
    counting = (len(top) > 2 and _counts_up(top)) or (not top[0] and _counts_up(top[1:])) or top == ["0", "1"]
    if (named or cornered or counting) and len(rows) > first + 1 and not (above and len(above[-1]) >= width - 1):
        return top, rows[first + 1 :]  # a header of numbers
    headers = [cells for cells in above if sum(map(bool, cells)) >= width - 2 and len(cells) >= width - 1]
    if not headers:
        return None, rows[first:]
    start = next(index for index in range(first - 1, -1, -1) if rows[index][1] is headers[-1]) + 1
    return headers[-1], rows[start:]


def _has_numbered_rows(
    first: list[str], header: list[str] | None, width: int, known_names: Collection[str], columns: Collection[int]
) -> bool:
    """Whether a first column of numbers holds names and not values."""
    if header and (not header[0] or (says(header[0], ROW) and header[0] not in known_names)):
        return True
    if not all(cell.isdigit() for cell in first) or len(set(first)) < len(first):
        return False
    if header and not _counts_up(header):
        if _NAME_COLUMN.fullmatch(header[0]):
            return header[0] not in known_names and not (width in columns and re.search(r"\d", header[0]))
        return header[0] not in known_names and width not in columns and (width - 1 in columns or _counts_up(first))
    if _counts_up(first):
        return not columns or width - 1 in columns
    return width - 1 in columns and width not in columns and len(first) not in columns


def _names_first(
    body: list[Row], header: list[str] | None, of_gains: bool, notes: list[str]
) -> tuple[list[Row], list[str] | None, bool]:
    """Of the columns of text, one goes first as the names, and the others are dropped. Says whether there was one."""
    columns = list(zip(*(cells for _, cells in body), strict=True))
    text = [
        index for index, cells in enumerate(columns) if any(map(is_text, cells)) and not any(map(looks_numeric, cells))
    ]
    if 0 not in text and 2 * sum(map(is_text, columns[0])) > len(body):
        text.insert(0, 0)  # names, a few of which are numbers
    needed = [i for i in text if not header or says(header[i], PLACE) or (of_gains and not says(header[i], ROW))]
    text = [i for i in text if not (i in needed and 2 * sum(map(is_dressed_number, columns[i])) > len(body))]
    if not text or len(text) == len(columns):
        return body, header, False
    titled = [index for index in range(len(columns)) if header and _NAME_COLUMN.fullmatch(header[index])]
    names = [*(index for index in text if index in titled), *(index for index in titled if index == 0), *text][0]
    if dropped := [header[index] if header else str(index + 1) for index in text if index != names]:
        notes.append(f"Columns of text are skipped: {', '.join(dropped)}.")
    kept = [names, *(index for index in range(len(columns)) if index not in text and index != names)]
    return (
        [(line, [cells[index] for index in kept]) for line, cells in body],
        header and [header[index] for index in kept],
        names in text,
    )


def _without_asides(
    body: list[Row], header: list[str], known_names: Collection[str], columns: Collection[int]
) -> tuple[list[Row], list[str], list[str]]:
    """Without the columns of places and times, which need not hold numbers; and their headings. Names stay."""
    aside = [index for index in not_aps(header, known_names) if not says(header[index], ROW)]
    kept = [index for index in range(len(header)) if index not in aside]
    numeric = [i for i in kept if not says(header[i], ROW) and not all(is_text(cells[i]) for _, cells in body)]
    if not numeric or (not known_names and len(numeric) < min(columns, default=0)):  # APs with such names
        return body, header, []
    rows = [(line, [cells[index] for index in kept]) for line, cells in body]
    return rows, [header[index] for index in kept], [header[index] for index in aside]


def checked_rows(sheet: Sheet, body: list[Row], width: int, notes: list[str]) -> list[Row]:
    """The rows above any footer, each checked to have `width` cells."""
    body = list(body)
    while len(body[-1][1]) == 1 < len(body[0][1]) and not looks_numeric(body[-1][1][0]):
        notes.append(f"{Path(sheet.name).name}, line {body.pop()[0]}, is taken for a footer and skipped.")
    for line, cells in body:
        if len(cells) != width:
            raise InputError(f"{sheet.name}, line {line}, has {len(cells)} cells, but the table has {width} columns.")
        if re.fullmatch(r"(grand )?(total|sum|mean|average):?", cells[0], re.IGNORECASE):
            raise InputError(f"{sheet.name}, line {line}, looks like a summary ('{cells[0]}'). Remove it.")
    return body


def numbers_of(sheet: Sheet, body: list[Row]) -> np.ndarray:
    """The values of these cells, with NaN for none."""
    mark = sheet.mark([cell for _, row in body for cell in row if looks_numeric(cell)])
    values = np.full((len(body), len(body[0][1])), np.nan)
    for index, (line, row) in enumerate(body):
        for column, cell in enumerate(row):
            value = np.nan if _NO_VALUE.fullmatch(cell) else number(cell, mark)
            if value is None and is_dressed_number(cell):
                raise InputError(f"{sheet.name}, line {line}: {cell!r} is not a plain number. {_PLAIN}")
            if value is None:
                raise InputError(
                    f"{sheet.name}, line {line}: {cell!r} is not a number. For a link that is not heard, "
                    "leave the cell empty, or name its marker with scenario.missing."
                )
            values[index, column] = value
    return values


def table_of(
    sheet: Sheet,
    notes: list[str],
    *,
    known_names: Collection[str] = (),
    columns: Collection[int] = (),
    of_gains: bool = False,
) -> Table:
    """`known_names` and `columns`, the column counts that would fit, help to tell numbers that are names from data."""
    if not any(looks_numeric(cell) for _, cells in sheet.rows if _holds_data(cells) for cell in cells):
        raise InputError(f"{sheet.name} holds no rows of numbers. {_PLAIN}")
    name = Path(sheet.name).name
    header, body = _header_and_body(sheet.rows, known_names)
    body = [row for row in body if row[1] != header]  # a header may be repeated on every page
    width = Counter(len(cells) for _, cells in body if _holds_data(cells)).most_common(1)[0][0]
    header = ["", *header] if header and len(header) == width - 1 else header
    body = checked_rows(sheet, body, len(header) if header else width, notes)
    if header and of_gains:
        body, header, aside = _without_asides(body, header, known_names, columns)
        notes += [f"Columns of {name} that are not APs are left out: {', '.join(aside)}."] * bool(aside)

    body, header, named = _names_first(body, header, of_gains, notes)
    first, width = [cells[0] for _, cells in body], len(body[0][1])
    if not named and width > 1 and _has_numbered_rows(first, header, width, known_names, columns):
        named = True
        notes.append(f"The first column of {name} is read as names, not values.")
    if not named and any(body[0][0] < line < body[-1][0] for line in sheet.blank_lines):
        notes.append(f"Rows of {name} with no value at all are skipped. Write -inf for a device that no AP hears.")
    values = numbers_of(sheet, [(line, cells[named:]) for line, cells in body])
    return Table(values, header and header[named:], first if named else None)
