"""Which AP of one table is which of another: by name where both name them, and otherwise in order."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from cadtorch._core.errors import InputError
from cadtorch.io.tables.headings import key
from cadtorch.io.tables.sheet import Sheet, open_table
from cadtorch.io.tables.table import names_of, table_of
from cadtorch.io.tables.text import looks_numeric

_TRUTHS = {"true": "1", "false": "0", "yes": "1", "no": "0"}
_LISTED_NAMES = 30


def _only_counted(one: list[str], other: list[str]) -> bool:
    """Whether one table just counts the other's APs, as 0, 1, 2 beside ap1, ap2, ap3 or beside 1, 2, 3."""
    numbered = all(map(str.isdigit, one)) or all(map(str.isdigit, other))
    return numbered and len(one) == len(other) and set(one) != set(other)


def positions_for(gains: pd.DataFrame, aps: pd.DataFrame, notes: list[str]) -> np.ndarray:
    """The row of the AP table that belongs to each column of the gain table."""
    wanted, listed, count = names_of(gains.columns), names_of(aps.index), gains.shape[1]
    keys, known = list(map(key, wanted)), list(map(key, listed))
    if len(set(known)) < len(known):
        raise InputError(f"The AP table names '{max(known, key=known.count)}' twice.")
    if not keys or not known or _only_counted(keys, known):
        if count != len(aps):
            raise InputError(f"The gain table has {count} columns of values, but the AP table has {len(aps)} APs.")
        if keys or known:
            notes.append("The two tables do not both name their APs, so they are matched in order.")
        return aps.to_numpy(copy=True)
    missing = [name for name in wanted if key(name) not in known]
    if missing or len(set(keys)) < count:
        cause = f"'{missing[0]}', which the AP table lacks" if missing else f"'{max(keys, key=keys.count)}' twice"
        raise InputError(f"The gain table names AP {cause}. The AP table has: {', '.join(listed[:_LISTED_NAMES])}.")
    if count < len(aps):
        notes.append(f"{len(aps) - count} AP(s) have a position but no gains, and are left out.")
    return aps.set_axis(known).loc[keys].to_numpy(copy=True)


def read_adjacency(file: str | Path, notes: list[str], encoding: str | None, decimal: str | None) -> pd.DataFrame:
    """[aps, aps], with 0 for an empty cell. Rows and columns have the same order, and their names as `key`s."""
    source, _ = open_table(file, ("adjacency",), notes, encoding, decimal)
    if isinstance(source, Sheet):
        sheet = source.respelled(_TRUTHS)
        is_square = {len(row) for row in sheet.rows.values()} == {len(sheet.rows)}
        if is_square and all(looks_numeric(cell) for row in sheet.rows.values() for cell in row):
            source = sheet.numbers(pd.DataFrame(sheet.rows).T)  # a first row of 0 and 1 is no header here
        else:
            source = table_of(sheet)
    if np.iscomplexobj(source):
        raise InputError(f"{file} must be real, but it is complex.")
    if source.ndim != 2 or len(source) != source.shape[1]:
        raise InputError(f"{file} must have a row and a column per AP, but its shape is {list(source.shape)}.")
    table = pd.DataFrame(source, dtype=float).fillna(0)
    rows, columns = (list(map(key, names_of(labels))) for labels in table.axes)
    if rows and set(rows) == set(columns) and len(set(rows)) == len(rows):
        table = table.set_axis(rows).loc[columns]
    return pd.DataFrame(table.values, columns or rows or None, columns or rows or None)


def adjacency_for(adjacency: pd.DataFrame, ap_names: Sequence[str], file: str | Path) -> np.ndarray:
    """In the order of the network's APs, if both name them. Names of which none agree are only labels."""
    theirs, ours = names_of(adjacency.columns), list(map(key, ap_names))
    if not set(theirs) & set(ours) or _only_counted(theirs, ours):
        return adjacency.to_numpy(copy=True)
    if lacking := [name for name in ap_names if theirs.count(key(name)) != 1]:
        raise InputError(f"{file} must name AP '{lacking[0]}' once. It has: {', '.join(theirs[:_LISTED_NAMES])}.")
    return adjacency.loc[ours, ours].to_numpy(copy=True)
