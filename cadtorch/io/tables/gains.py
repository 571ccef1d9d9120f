"""A gain table, a log or a radio map, as SNRs in dB with a row per position and a column per AP."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from cadtorch._core.errors import InputError
from cadtorch.io.containers.archive import split_name
from cadtorch.io.tables.ap_axis import ap_axis_of_map, has_row_per_ap, only_aps
from cadtorch.io.tables.levels import Scale, snr_db
from cadtorch.io.tables.long_table import long_table
from cadtorch.io.tables.sheet import Sheet, open_table
from cadtorch.io.tables.table import names_of, table_of
from cadtorch.io.tables.text import number

_MESH_CELLS = 5000
"""An array with a row per AP and more columns than this is a map of a mesh, and not a list of devices."""
_MAP_LAYOUTS = ("[aps, y, x]", "[y, aps, x]", "[y, x, aps]")


def _place_of(value: float, stored: np.ndarray | pd.DataFrame, table: pd.DataFrame) -> str:
    """Where a value first stands: by the table's names if it has any, and else by its index in the file."""
    devices, aps = map(names_of, table.axes)
    if not devices and not aps:
        return f"index {np.argwhere(np.asarray(stored) == value)[0].tolist()}, counting from 0"
    row, column = np.argwhere(table.values == value)[0]
    return f"position {devices[row] if devices else f'number {row + 1}'}, AP {aps[column] if aps else column + 1}"


def _averaged(log: pd.DataFrame, name: str, notes: list[str]) -> pd.DataFrame:
    """One row for each device, with the mean power of the readings in which each link was heard."""
    if log.index.is_unique:
        return log
    readings = (10 ** (log[log > -np.inf] / 10)).groupby(level=0, sort=False)
    repeated = (readings.count().values > 1).sum()
    notes.append(f"Warning: {name} has several readings of {repeated:,} link(s). Their mean power is used.")
    return (10 * np.log10(readings.mean())).fillna(-np.inf)


def read_gains(
    file: str | Path,
    scale: Scale,
    missing: float | str | None,
    ap_names: Sequence[str],
    aps: int | None,
    notes: list[str],
    **spelling: str | None,
) -> tuple[pd.DataFrame, bool]:
    """The SNRs, and whether they are a radio map's. `missing` is the user's number or word for "not heard"."""
    name, log = split_name(file)[0].name, None
    source, part = open_table(file, (scale.key, "path_gain"), notes, **spelling)
    marker = number(missing, ".") if isinstance(missing, str) else missing
    if isinstance(source, Sheet):
        sheet = source.respelled({missing.lower(): "nan"}) if isinstance(missing, str) and marker is None else source
        log = long_table(sheet, "received" if scale.key == "received_dbm" else "gains", part, ap_names, aps)
        if log is None and part is not None:
            raise InputError(f"{sheet.name} is no log with a row per device and AP, so ':{part}' picks nothing in it.")
        widths = [aps] if aps else []
        stored = table_of(sheet, known_names=ap_names, widths=widths, of_gains=True) if log is None else log
    elif source.dtype.kind == "c" or source.ndim not in (2, 3):
        raise InputError(f"{name} must be a real table or radio map; its shape is {list(source.shape)}.")
    else:
        stored = source.astype(float)

    if marker is not None:
        marked = np.isclose(stored, marker, rtol=1e-7, atol=0, equal_nan=True)  # the file may hold float32
        stored[marked] = np.nan
        if not marked.any():
            notes.append(f"scenario.missing is {marker:g}, which is nowhere in {name}.")
            missing = None

    layout = ""
    if stored.ndim == 3:
        axis = ap_axis_of_map(stored, scale.linear, aps, name, notes)
        table, layout = pd.DataFrame(np.moveaxis(stored, axis, -1).reshape(-1, stored.shape[axis])), _MAP_LAYOUTS[axis]
    else:
        table = pd.DataFrame(stored)
    if log is None and not layout:
        if has_row_per_ap(table, ap_names, aps, name, notes):
            table = table.T
            is_mesh = len(table) > _MESH_CELLS or (part or "").lower().endswith("path_gain")
            layout = "[aps, triangles]" if is_mesh and not isinstance(source, Sheet) else ""
        table = only_aps(table, ap_names, aps, name, notes)

    values = snr_db(table.values, scale, missing, bool(layout), name, notes, lambda top: _place_of(top, stored, table))
    snrs = pd.DataFrame(values, *table.axes)
    if layout:
        snrs = snrs[(values > -np.inf).any(1)]
        notes.append(f"{name} is read as a radio map {layout}, with {len(snrs):,} cells that some AP hears.")
    return snrs if log is None else _averaged(snrs, name, notes), bool(layout)
