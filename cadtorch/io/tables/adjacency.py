"""A table of which AP hears from which."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cadtorch.core.errors import InputError
from cadtorch.io.tables.headings import key
from cadtorch.io.tables.sheet import Sheet
from cadtorch.io.tables.sources import open_table
from cadtorch.io.tables.table import Table, numbers_of, table_of
from cadtorch.io.tables.text import looks_numeric

_TRUTHS = {"true": "1", "false": "0", "yes": "1", "no": "0"}


def _from_sheet(sheet: Sheet, notes: list[str]) -> Table:
    """A first row or column of 0 and 1 must not be taken for a count of the APs."""
    sheet = sheet.respelled(_TRUTHS)
    rows = [row for row in sheet.rows if len(row[1]) > 1 and all(map(looks_numeric, row[1]))]
    square = all(len(cells) == len(rows) for _, cells in rows)
    if rows and square and len(rows) == len(sheet.rows):
        return Table(numbers_of(sheet, rows))
    return table_of(sheet, notes)


def read_adjacency(file: str | Path, notes: list[str], encoding: str | None, decimal: str | None) -> Table:
    """[aps, aps], with 0 for an empty cell, and with its rows in the order of its columns."""
    source, _ = open_table(file, ("adjacency",), notes, encoding, decimal)
    if not isinstance(source, Sheet) and source.dtype.kind == "c":
        raise InputError(f"{file} must be real, but it is complex.")
    table = _from_sheet(source, notes) if isinstance(source, Sheet) else Table(source.astype(float))
    if table.values.ndim != 2 or len(table.values) != table.values.shape[1]:
        raise InputError(f"{file} must have a row and a column per AP, but its shape is {list(table.values.shape)}.")
    values = np.where(np.isnan(table.values), 0, table.values)
    rows, columns = ([key(name) for name in names or []] for names in (table.row_names, table.column_names))
    if rows and set(rows) == set(columns) and len(set(rows)) == len(rows):
        values = values[[rows.index(name) for name in columns]]
    return Table(values, table.column_names or table.row_names)


def in_order(adjacency: Table, ap_names: Sequence[str] | None, file: str | Path) -> np.ndarray:
    """In the order of the network's APs, if both name them. Names of which none agree are only labels."""
    theirs, ours = ([key(name) for name in names or []] for names in (adjacency.column_names, ap_names))
    numbered = any(all(name.isdigit() for name in names) for names in (theirs, ours))
    if not set(theirs) & set(ours) or (numbered and len(theirs) == len(ours) and set(theirs) != set(ours)):
        return adjacency.values
    if lacking := [name for name in ap_names or [] if theirs.count(key(name)) != 1]:
        raise InputError(f"{file} must name AP '{lacking[0]}' once. It has: {', '.join(theirs[:30])}.")
    order = [theirs.index(name) for name in ours]
    return adjacency.values[np.ix_(order, order)]
