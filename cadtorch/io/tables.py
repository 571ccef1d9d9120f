"""A table of numbers in a text file, with or without a title, a header and a column of names."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cadtorch.core.errors import InputError
from cadtorch.io.text import decimal_mark, looks_numeric, number, read_text, tidy

_SEPARATORS = ("\t", ";", "|", ",", " ")
_NAME_COLUMN = re.compile(
    r"(device|ap|ue|user|tx|rx|position|point|site|name|id|index|no|nr|row|unnamed: 0|#)s?([ _/\\.].*)?", re.IGNORECASE
)
_NOT_NUMBERS = re.compile(r"nan|na|n/a|null|none|-|#.*[!?]|#n/a", re.IGNORECASE)
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    values: np.ndarray
    """NaN in empty cells."""
    column_names: list[str] | None = None
    row_names: list[str] | None = None

    def transposed(self) -> "Table":
        return Table(self.values.T, self.row_names, self.column_names)


def _split(text: str, separator: str) -> list[Row]:
    if separator == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return [(reader.line_num, [tidy(cell) for cell in cells]) for cells in reader]
    except csv.Error:
        return []


def _separator(text: str) -> str:
    """The one that leaves the least of the text outside cells that are numbers; of equals, the first."""
    sample = "\n".join(text.splitlines()[:200])

    def merit(separator: str) -> int:
        cells = [cell for _, row in _split(sample, separator) for cell in row if len(row) > 1]
        return sum(
            len(re.findall(r"\d", cell))
            for cell in cells
            if number(cell, ".") is not None or number(cell, ",") is not None
        )

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    # Splitting "1,5;2,5" at its decimal commas also gives some numbers, so a comma must do clearly better.
    return next(separator for separator in _SEPARATORS if merits[separator] >= 0.9 * max(merits.values()))


def _is_text(cell: str) -> bool:
    return bool(cell) and not looks_numeric(cell) and not _NOT_NUMBERS.fullmatch(cell)


def _holds_data(cells: list[str]) -> bool:
    """A title or a header may hold a number, but not several, and no fraction."""
    numbers = [cell for cell in cells if looks_numeric(cell)]
    filled = [cell for cell in cells[1:] if cell] or cells[:1]
    return (
        len(numbers) > 1
        or any(re.fullmatch(r".?\d+[.,]\d+", cell) for cell in numbers)
        or not any(map(_is_text, filled))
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


def _rows(path: Path, encoding: str | None, notes: list[str]) -> tuple[list[Row], str]:
    text = read_text(path, encoding, notes)
    stated = re.match(r'"?sep=(.)"?\n', text)
    text = "\n" + text[stated.end() :] if stated else text
    text = re.sub(
        r"(?m)^(#|%|//) .*$",
        lambda line: line[0][2:] if re.search(r"[,;\t]\S", line[0]) and line.start() == 0 else "",
        text,
    )
    separator = stated[1] if stated else _separator(text)
    rows = [(line, cells) for line, cells in _split(text, separator) if cells]
    if not any(looks_numeric(cell) for _, cells in rows if _holds_data(cells) for cell in cells):
        raise InputError(f"{path} holds no rows of numbers. A cell must hold a number alone, with no unit.")
    return rows, separator


def _without_margins(rows: list[Row]) -> list[Row]:
    """Drop the empty columns that a spreadsheet leaves at the left and right. A title may stand in one."""
    used = [[index for index, cell in enumerate(cells) if cell] for _, cells in rows]
    spans = [each for each in used if len(each) > 1] or used
    kept = slice(min(each[0] for each in spans), max(each[-1] for each in spans) + 1)
    return [(line, cells[kept] if any(cells[kept]) else [cell for cell in cells if cell]) for line, cells in rows]


def _has_numbered_rows(
    first: list[str], header: list[str] | None, width: int, known_names: Collection[str], columns: Collection[int]
) -> bool:
    """Whether a first column of numbers holds names and not values."""
    if header and not header[0]:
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
    body: list[Row], header: list[str] | None, notes: list[str]
) -> tuple[list[Row], list[str] | None, bool]:
    """Of the columns of text, one goes first as the names, and the others are dropped. Says whether there was one."""
    columns = list(zip(*(cells for _, cells in body), strict=True))
    text = [
        index for index, cells in enumerate(columns) if any(map(_is_text, cells)) and not any(map(looks_numeric, cells))
    ]
    if 0 not in text and 2 * sum(map(_is_text, columns[0])) > len(body):
        text.insert(0, 0)  # names, a few of which are numbers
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


def _values(body: list[Row], named: bool, mark: str, path: Path) -> np.ndarray:
    values = np.full((len(body), len(body[0][1]) - named), np.nan)
    for index, (line, row) in enumerate(body):
        if named and re.fullmatch(r"(grand )?(total|sum|mean|average):?", row[0], re.IGNORECASE):
            raise InputError(f"{path}, line {line}, looks like a summary ('{row[0]}'). Remove it.")
        for column, cell in enumerate(row[named:]):
            value = number(cell, mark) if cell else np.nan
            if value is None:
                hint = " In a gain table, leave the cell empty for a link that is not heard." * (not _is_text(cell))
                raise InputError(f"{path}, line {line}: {cell!r} is not a number.{hint}")
            values[index, column] = value
    return values


def read_table(
    path: Path,
    notes: list[str],
    *,
    known_names: Collection[str] = (),
    columns: Collection[int] = (),
    encoding: str | None = None,
    decimal: str | None = None,
) -> Table:
    """`known_names` and `columns`, the column counts that would fit, help to tell numbers that are names from data."""
    rows, separator = _rows(path, encoding, notes)
    blank = [line for line, cells in rows if len(cells) > 1 and not any(cells)]
    header, body = _header_and_body(_without_margins([row for row in rows if any(row[1])]), known_names)
    while len(body[-1][1]) == 1 < len(body[0][1]) and not looks_numeric(body[-1][1][0]):
        notes.append(f"{path.name}, line {body.pop()[0]}, is taken for a footer and skipped.")
    body = [row for row in body if row[1] != header]  # a header may be repeated on every page
    width = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    header = ["", *header] if header and len(header) == width - 1 else header
    width = len(header) if header else width
    for line, cells in body:
        if len(cells) != width:
            raise InputError(f"{path}, line {line}, has {len(cells)} cells, but the table has {width} columns.")

    body, header, named = _names_first(body, header, notes)
    first, width = [cells[0] for _, cells in body], len(body[0][1])
    if not named and width > 1 and _has_numbered_rows(first, header, width, known_names, columns):
        named = True
        notes.append(f"The first column of {path.name} is read as names, not values.")
    if not named and any(body[0][0] < line < body[-1][0] for line in blank):
        notes.append(f"Rows of {path.name} with no value at all are skipped. Write -inf for a device that no AP hears.")
    numbers = [cell for _, row in body for cell in row[named:] if looks_numeric(cell)]
    mark = {"point": ".", "comma": ","}.get(decimal or "") or decimal_mark(numbers, separator, path, "scenario.decimal")
    return Table(_values(body, named, mark, path), header and header[named:], first if named else None)
