"""A sheet as a table of numbers. Its rows and columns carry the file's names, or else are numbered."""

import re
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from cadtorch.io.tables.headings import PLACE, ROW, not_aps, says
from cadtorch.io.tables.sheet import Sheet
from cadtorch.io.tables.text import has_unit, is_text, looks_numeric

_NAME_COLUMN = re.compile(
    r"(device|ap|ue|user|tx|rx|position|point|site|name|id|index|no|nr|row|unnamed: 0|#)s?([ _/\\.].*)?", re.IGNORECASE
)


def names_of(labels: pd.Index) -> list[str]:
    """The names of a table's rows or columns. Those that are only numbered have none."""
    return [] if labels.dtype.kind == "i" else list(labels)


def _counts_up(cells: list[str]) -> bool:
    """Whether the cells run 0, 1, 2 or 1, 2, 3."""
    return len(cells) > 1 and any(cells == [str(first + index) for index in range(len(cells))] for first in (0, 1))


def _is_numbered_header(top: list[str], below: list[str], known_names: Collection[str]) -> bool:
    """Whether a first row of numbers names the columns."""
    corner, *rest = top
    above_names = is_text(below[0]) or (below[0] == "0" and not all(map(str.isdigit, below)))
    titled = _NAME_COLUMN.fullmatch(corner) and not re.search(r"\d", corner) if corner else above_names
    counting = (len(top) > 2 and _counts_up(top)) or (not corner and _counts_up(rest)) or top == ["0", "1"]
    return bool((titled and all(map(str.isdigit, rest))) or counting or (rest and set(rest) <= set(known_names)))


def _are_numbered_rows(first: list[str], header: list[str], width: int, known: Collection[str], fit: list[int]) -> bool:
    """Whether a first column of numbers names the rows. `fit` has the numbers of value columns that would fit."""
    if header and header[0] in known and not _counts_up(header):
        return False
    if header and (not header[0] or says(header[0], ROW)):
        return True
    if not all(map(str.isdigit, first)) or len(set(first)) < len(first):
        return False
    if header and not _counts_up(header):
        if _NAME_COLUMN.fullmatch(header[0]):
            return not (width in fit and re.search(r"\d", header[0]))
        return width not in fit and (width - 1 in fit or _counts_up(first))
    if _counts_up(first):
        return not fit or width - 1 in fit
    return width - 1 in fit and width not in fit and len(first) not in fit


def _text_columns(cells: pd.DataFrame, header: list[str], of_gains: bool) -> list[int]:
    """The columns that hold words. Coordinates or gains with units do not count, so that they are refused later."""

    def holds_words(index: int) -> bool:
        column = cells[index]
        needed = not header or says(header[index], PLACE) or (of_gains and not says(header[index], ROW))
        if needed and column.map(has_unit).mean() > 0.5:
            return False
        if any(map(looks_numeric, column)):  # among the rows' names, a few may be numbers
            return index == cells.columns[0] and column.map(is_text).mean() > 0.5
        return any(map(is_text, column))

    found = list(filter(holds_words, cells.columns))
    return found if len(found) < cells.shape[1] else []


def _places_and_times(cells: pd.DataFrame, header: list[str], known: Collection[str], fit: list[int]) -> list[int]:
    """The columns of a gain table that their headings set aside, unless that would leave too few for the APs."""
    unnamed = [index for index in cells.columns if not says(header[index], ROW)]
    aside = [index for index in not_aps(header, known) if index in unnamed]
    left = [index for index in unnamed if index not in aside and not all(map(is_text, cells[index]))]
    return aside if len(left) >= (1 if known else min(fit, default=1)) else []


def table_of(
    sheet: Sheet, *, known_names: Collection[str] = (), widths: Collection[int] = (), of_gains: bool = False
) -> pd.DataFrame:
    """The numbers, with NaN in empty cells.

    Names may be numbers too. The columns' `known_names` and the `widths` that would fit help to tell them from values.
    """
    name, notes, fit = Path(sheet.name).name, sheet.notes, list(widths)
    header, body = sheet.header_and_body(lambda top, below: _is_numbered_header(top, below, known_names))
    cells = sheet.cells(header, body)
    if header and of_gains and (aside := _places_and_times(cells, header, known_names, fit)):
        notes.append(f"Columns of {name} that are not APs are left out: {', '.join(header[i] for i in aside)}.")
        cells = cells.drop(columns=aside)

    # The rows' names are in a column of words with a heading such as "device", or else in the first that could be.
    words, first = _text_columns(cells, header, of_gains), cells.columns[0]
    titled = [index for index in cells.columns if header and _NAME_COLUMN.fullmatch(header[index])]
    names = next((index for index in titled if index in words), words[0] if words and first not in titled else first)
    if skipped := [index for index in words if index != names]:
        notes.append(f"Columns of text are skipped: {', '.join(header[i] if header else str(i + 1) for i in skipped)}.")
        cells = cells.drop(columns=skipped)

    is_named = names in words
    if not is_named and cells.shape[1] > 1:
        left = header and [header[index] for index in cells.columns]
        if is_named := _are_numbered_rows(list(cells[first]), left, cells.shape[1], known_names, fit):
            notes.append(f"The first column of {name} is read as names, not values.")
    if not is_named and any(cells.index[0] < line < cells.index[-1] for line in sheet.blank_lines):
        notes.append(f"Rows of {name} with no value at all are skipped. Write -inf for a device that no AP hears.")
    row_names = list(cells.pop(names)) if is_named else None
    return pd.DataFrame(sheet.numbers(cells), row_names, [header[i] for i in cells.columns] if header else None)
