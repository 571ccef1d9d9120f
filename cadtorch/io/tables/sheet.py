"""Text split into rows of cells, before it is known which are names and which are values."""

import csv
import io
import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

from cadtorch.io.tables.text import decimal_mark, looks_numeric, number, tidy

_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE_LINES = 200
_UNIT = re.compile(r"[\[(]?(k?m|°|deg(rees)?|dbm?|m?w|[mnuµ]?s|[mg]?hz|linear|units?)[\])]?", re.IGNORECASE)
_HEADER_ROWS = 10
Row = tuple[int, list[str]]
"""A line's number and its cells."""


@dataclass(frozen=True)
class Sheet:
    """The rows of a text table that are not empty."""

    name: str
    rows: list[Row]
    separator: str
    blank_lines: list[int]
    """Those with separators, but nothing between them."""
    decimal: str | None = None
    """`point` or `comma`, if it was stated."""

    def mark(self, numbers: list[str]) -> str:
        """The decimal mark of these cells."""
        stated = {"point": ".", "comma": ","}.get(self.decimal or "")
        return stated or decimal_mark(numbers, self.separator, self.name, "scenario.decimal")

    def respelled(self, words: Mapping[str, str]) -> Self:
        """With other text in the cells that hold one of these lower-case words, in any letter case."""
        rows = [(line, [words.get(cell.lower(), cell) for cell in cells]) for line, cells in self.rows]
        return replace(self, rows=rows)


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
    sample = "\n".join(text.splitlines()[:_SAMPLE_LINES])

    def merit(separator: str) -> int:
        cells = [cell for _, row in _split(sample, separator) for cell in row if len(row) > 1]
        return sum(
            len(re.findall(r"\d", cell))
            for cell in cells
            if number(cell, ".") is not None or number(cell, ",") is not None
        )

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    if not any(merits.values()):
        return max(_SEPARATORS, key=sample.count)
    # Splitting "1,5;2,5" at its decimal commas also gives some numbers, so a comma must do clearly better.
    return next(separator for separator in _SEPARATORS if merits[separator] >= 0.9 * max(merits.values()))


def _without_margins(rows: list[Row]) -> list[Row]:
    """Drop the empty columns that a spreadsheet leaves at the left and right. A title may stand in one."""
    used = [[index for index, cell in enumerate(cells) if cell] for _, cells in rows]
    spans = [each for each in used if len(each) > 1] or used
    kept = slice(min(each[0] for each in spans), max(each[-1] for each in spans) + 1)
    return [(line, cells[kept] if any(cells[kept]) else [cell for cell in cells if cell]) for line, cells in rows]


def _without_units_row(rows: list[Row]) -> list[Row]:
    """A row of units under the header is dropped. Lengths join their headings, where they are looked for."""
    for index, ((line, above), (_, cells)) in enumerate(itertools.pairwise(rows[:_HEADER_ROWS])):
        units = [_UNIT.fullmatch(cell) for cell in cells]
        only_units = all(unit or cell in ("", "-") for unit, cell in zip(units, cells, strict=True))
        under_header = len(above) == len(cells) and sum(map(bool, above)) > 1 and not any(map(looks_numeric, above))
        if only_units and under_header and (any(units) or not cells[0]):
            lengths = [f" {unit[1]}" if unit and unit[1].lower() in ("m", "km") else "" for unit in units]
            return [
                *rows[:index],
                (line, [name + unit for name, unit in zip(above, lengths, strict=True)]),
                *rows[index + 2 :],
            ]
    return rows


def sheet_of(text: str, name: str, decimal: str | None = None) -> Sheet:
    """The separator is detected, and comments are dropped. A comment in the first line may be the header."""
    stated = re.match(r'"?sep=(.)"?\n', text)
    text = "\n" + text[stated.end() :] if stated else text
    text = re.sub(
        r"(?m)^(#|%|//) .*$",
        lambda line: line[0][2:] if re.search(r"[,;\t]\S", line[0]) and line.start() == 0 else "",
        text,
    )
    separator = stated[1] if stated else _separator(text)
    rows = _split(text, separator)
    filled = [row for row in rows if any(row[1])]
    blank = [line for line, cells in rows if len(cells) > 1 and not any(cells)]
    return Sheet(name, _without_units_row(_without_margins(filled)) if filled else [], separator, blank, decimal)
