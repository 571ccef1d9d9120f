"""A text table as cells of text: its separator, its header and its body, before any column has a meaning."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from cadtorch._core.errors import InputError
from cadtorch.io.containers.archive import ENDINGS, existing, split_name
from cadtorch.io.containers.stored import Opaque
from cadtorch.io.containers.variables import opened
from cadtorch.io.tables import text
from cadtorch.io.tables.text import is_text, looks_numeric, number

_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE_LINES = 200
_HEADER_ROWS = 10
_UNIT = re.compile(r"[\[(]?(k?m|°|deg(rees)?|dbm?|m?w|[mnuµ]?s|[mg]?hz|linear|units?)[\])]?", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average):?", re.IGNORECASE)
_PLAIN = "A cell must hold a number alone, with no unit or brackets, and any minus sign in front."
Rows = dict[int, list[str]]
"""The cells of each line, by the line's number."""


def _holds_data(cells: list[str], below: list[str]) -> bool:
    """Tells data from a title or a header. Those may hold one whole number, but are unlike the row `below` them."""
    numbers = [cell for cell in cells if looks_numeric(cell)]
    filled = [cell for cell in cells[1:] if cell] or cells[:1]
    words = list(map(is_text, cells))
    return (
        len(numbers) > 1
        or any(re.fullmatch(r".?\d+[.,]\d+|-\d+", cell) for cell in numbers)
        or not any(map(is_text, filled))
        or (any(cells[1:]) and any(map(looks_numeric, below)) and words == list(map(is_text, below)))
    )


@dataclass(frozen=True)
class Sheet:
    """The rows of a text table that are not empty.

    Args:
        name: of the file, for messages.
        blank_lines: those with separators, but nothing between them.
        decimal: `point` or `comma`, if the user stated it.
        notes: gains a line for everything that is inferred.
    """

    name: str
    rows: Rows
    separator: str
    blank_lines: list[int]
    decimal: str | None
    notes: list[str]

    def respelled(self, words: Mapping[str, str]) -> Self:
        """With other text in the cells that hold one of these lower-case words, in any letter case."""
        rows = {line: [words.get(cell.lower(), cell) for cell in cells] for line, cells in self.rows.items()}
        return replace(self, rows=rows)

    def header_and_body(
        self, is_header: Callable[[list[str], list[str]], bool] | None = None
    ) -> tuple[list[str], Rows]:
        """The header, which is empty if there is none, and the rows below it. Titles are left out.

        A header holds words, unless `is_header(row, next_row)` takes a first row of numbers for one.
        """
        lines, rows = list(self.rows), list(self.rows.values())
        data = [index for index, pair in enumerate(itertools.pairwise([*rows, []])) if _holds_data(*pair)]
        if not any(looks_numeric(cell) for index in data for cell in rows[index]):
            raise InputError(f"{self.name} holds no rows of numbers. {_PLAIN}")
        ((width, _),) = Counter(len(rows[index]) for index in data).most_common(1)
        first_full = next(index for index in data if len(rows[index]) >= width)
        first = next(index for index in data if 2 * len(rows[index]) > width)  # a short row is reported, not skipped

        def spans_table(cells: list[str]) -> bool:
            return len(cells) >= width - 1 and sum(map(bool, cells)) >= max(width - 2, min(width, 2))

        headers = [index for index in range(first_full) if index not in data and spans_table(rows[index])]
        if not headers and is_header and first + 1 < len(rows) and is_header(*rows[first : first + 2]):
            headers = [first]
        header, start = (rows[headers[-1]], headers[-1] + 1) if headers else ([], first)
        body = {line: self.rows[line] for line in lines[start:] if self.rows[line] != header}  # pages may repeat it
        is_short = header and len(header) == width - 1  # R writes no heading above the rows' names
        return ["", *header] if is_short else header, body

    def cells(self, header: list[str], body: Rows) -> pd.DataFrame:
        """The body without its footer, checked to be rectangular. Rows are labelled by line, and columns from 0."""
        lines = list(body)
        while len(body[lines[-1]]) == 1 < len(body[lines[0]]) and not looks_numeric(body[lines[-1]][0]):
            self.notes.append(f"{Path(self.name).name}, line {lines.pop()}, is taken for a footer and skipped.")
        width = len(header) or Counter(len(body[line]) for line in lines).most_common(1)[0][0]
        for line in lines:
            where, cells = f"{self.name}, line {line},", body[line]
            if len(cells) != width:
                raise InputError(f"{where} has {len(cells)} cells, but the table has {width} columns.")
            if _SUMMARY.fullmatch(cells[0]):
                raise InputError(f"{where} looks like a summary ('{cells[0]}'). Remove it.")
        return pd.DataFrame([body[line] for line in lines], lines, dtype=object)

    def numbers(self, cells: pd.DataFrame) -> np.ndarray:
        """The values of some of `cells`, with NaN where there is none."""
        places, spellings = pd.factorize(cells.to_numpy().ravel())
        mark = text.decimal_mark(list(filter(looks_numeric, spellings)), self.decimal, self.separator, self.name)
        values = [np.nan if text.NO_VALUE.fullmatch(cell) else number(cell, mark) for cell in spellings]
        if None in values:
            cell = spellings[values.index(None)]
            where = f"{self.name}, line {(cells == cell).any(axis=1).idxmax()}: {cell!r}"
            if text.has_unit(cell):
                raise InputError(f"{where} is not a plain number. {_PLAIN}")
            raise InputError(
                f"{where} is not a number. For a link that is not heard, leave the cell empty, or name its marker "
                "with scenario.missing."
            )
        return np.array(values, float)[places].reshape(cells.shape)


def _split(content: str, separator: str) -> Rows:
    if separator == " ":
        content = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", content).replace("\t", " ")
    reader = csv.reader(io.StringIO(content), delimiter=separator, skipinitialspace=True)
    try:
        return {reader.line_num: [text.tidy(cell) for cell in cells] for cells in reader}  # noqa: B035
    except csv.Error:
        return {}


def _separator(content: str) -> str:
    """The one that puts the most digits into cells that are numbers. `csv.Sniffer` trips over decimal commas."""
    sample = "\n".join(content.splitlines()[:_SAMPLE_LINES])

    def merit(separator: str) -> int:
        cells = [cell for row in _split(sample, separator).values() for cell in row if len(row) > 1]
        numbers = [cell for cell in cells if number(cell, ".") is not None or number(cell, ",") is not None]
        return len(re.findall(r"\d", "".join(numbers)))

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    if not any(merits.values()):
        return max(_SEPARATORS, key=sample.count)
    # Splitting "1,5;2,5" at its decimal commas also gives some numbers, so a comma must do clearly better.
    return next(separator for separator in _SEPARATORS if merits[separator] >= 0.9 * max(merits.values()))


def _without_margins(rows: Rows) -> Rows:
    """Drop empty rows, and the empty columns that a spreadsheet leaves at the sides. A title may stand in one."""
    rows = {line: cells for line, cells in rows.items() if any(cells)}
    used = [[index for index, cell in enumerate(cells) if cell] for cells in rows.values()]
    spans = [each for each in used if len(each) > 1] or used or [[0]]
    kept = slice(min(each[0] for each in spans), max(each[-1] for each in spans) + 1)
    return {line: cells[kept] if any(cells[kept]) else list(filter(None, cells)) for line, cells in rows.items()}


def _without_units_row(rows: Rows) -> Rows:
    """Drop a row of units under the header. Units of length join their headings, where they are looked for."""
    for (header_line, header), (line, cells) in itertools.pairwise(list(rows.items())[:_HEADER_ROWS]):
        units = [_UNIT.fullmatch(cell) for cell in cells]
        only_units = all(unit or cell in ("", "-") for unit, cell in zip(units, cells, strict=True))
        is_header = len(header) == len(cells) and sum(map(bool, header)) > 1 and not any(map(looks_numeric, header))
        if only_units and is_header and (any(units) or not cells[0]):
            lengths = [f" {unit[1]}" if unit and unit[1].lower() in ("m", "km") else "" for unit in units]
            rows = rows | {header_line: [name + unit for name, unit in zip(header, lengths, strict=True)]}
            del rows[line]
            break
    return rows


def _sheet(content: str, name: str, decimal: str | None, notes: list[str]) -> Sheet:
    """Excel's line `sep=;` may state the separator. Comments are dropped, but NumPy writes a header as one."""
    stated = re.match(r'"?sep=(.)"?\n', content)
    content = "\n" + content[stated.end() :] if stated else content
    content = re.sub(r"\A(#|%|//) (?=.*[,;\t]\S)", "", content)
    content = re.sub(r"(?m)^(#|%|//) .*$", "", content)
    separator = stated[1] if stated else _separator(content)
    rows = _split(content, separator)
    blank_lines = [line for line, cells in rows.items() if len(cells) > 1 and not any(cells)]
    return Sheet(name, _without_units_row(_without_margins(rows)), separator, blank_lines, decimal, notes)


def open_table(
    file: str | Path, usual_names: tuple[str, ...], notes: list[str], encoding: str | None, decimal: str | None
) -> tuple[Sheet | np.ndarray, str | None]:
    """A text file or a MATLAB table as a sheet, or else an array; and the column or variable of `FILE:NAME`."""
    path, name = split_name(file)
    if existing(path).suffix.lower() not in ENDINGS:
        return _sheet(text.read_text(path, encoding, notes), str(path), decimal, notes), name
    with opened(path, notes) as finder:
        name = finder.choose(name, usual_names)
        value = finder.stored(name)
        if isinstance(value, Opaque) and value.as_csv:
            return _sheet(f"sep=,\n{value.as_csv()}".replace("\r\n", "\n"), str(file), "point", notes), None
        return finder.needed(name).read(), name
