"""A user's gain table and AP positions, matched to each other."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from cadtorch.core.errors import InputError, check_choice
from cadtorch.io.containers.archive import split_name
from cadtorch.io.tables.ap_columns import match, only_aps, with_aps_as_columns
from cadtorch.io.tables.levels import Where, snr_db
from cadtorch.io.tables.long_table import long_table
from cadtorch.io.tables.markers import Missing, without_marker
from cadtorch.io.tables.positions import read_positions
from cadtorch.io.tables.radio_map import cells_of
from cadtorch.io.tables.scale import Scale, scale_of
from cadtorch.io.tables.sheet import Sheet
from cadtorch.io.tables.sources import open_table
from cadtorch.io.tables.table import Table, table_of
from cadtorch.io.tables.text import number

_MESH_CELLS = 5000
"""An array with a row per AP and more columns than this is a map of a mesh, and not a list of devices."""


@dataclass(frozen=True)
class Network:
    """What `read_network` found, and in `notes` what it inferred."""

    gains_db: np.ndarray | None
    """[positions, aps], as SNRs."""
    ap_positions: np.ndarray | None
    """In metres, in the order of the gain table's columns."""
    ap_names: list[str] | None = None
    device_names: list[str] | None = None
    from_radio_map: bool = False
    notes: list[str] = field(default_factory=list)


def _from_sheet(
    sheet: Sheet, column: str | None, scale: Scale, ap_names: Sequence[str], aps: int | None, notes: list[str]
) -> Table:
    quantity = "received" if scale.key == "received_dbm" else "gains"
    if log := long_table(sheet, notes, quantity=quantity, column=column, ap_names=ap_names, aps=aps):
        return log
    if column is not None:
        raise InputError(f"{sheet.name} is no log with a row per device and AP, so ':{column}' picks nothing in it.")
    return table_of(sheet, notes, known_names=ap_names, columns=[aps] if aps else [], of_gains=True)


def _from_array(values: np.ndarray, name: str) -> Table:
    if values.dtype.kind == "c" or values.ndim not in (2, 3):
        raise InputError(f"{name} must be a real table or radio map; its shape is {list(values.shape)}.")
    return Table(values.astype(float))


def _locator(table: Table, transposed: bool) -> Where:
    def where(row: int, column: int) -> str:
        if table.row_names or table.column_names:
            position = table.row_names[row] if table.row_names else f"number {row + 1}"
            return f"position {position}, AP {table.column_names[column] if table.column_names else column + 1}"
        return f"index {[column, row] if transposed else [row, column]}, counting from 0"

    return where


def _averaged(table: Table, name: str, notes: list[str]) -> Table:
    """One row for each device of a log, with the mean power of the readings in which each link was heard."""
    devices = list(dict.fromkeys(table.row_names or []))
    if len(devices) == len(table.values):
        return table
    starts = np.sort(np.unique(table.row_names or [], return_index=True)[1])
    heard = np.add.reduceat(np.isfinite(table.values).astype(int), starts)
    notes.append(f"Warning: {name} has several readings of {(heard > 1).sum():,} link(s). Their mean power is used.")
    with np.errstate(divide="ignore"):
        mean = 10 * np.log10(np.add.reduceat(10 ** (table.values / 10), starts) / heard.clip(1))
    return replace(table, values=mean, row_names=devices)


def _read_gains(
    file: str | Path,
    scale: Scale,
    missing: Missing,
    ap_names: Sequence[str],
    aps: int | None,
    notes: list[str],
    **spelling: str | None,
) -> tuple[Table, bool]:
    """SNRs in dB with a column per AP, and whether they are a radio map's."""
    name = split_name(file)[0].name
    source, part = open_table(file, (scale.key, "path_gain"), notes, **spelling)
    marker = number(missing, ".") if isinstance(missing, str) else missing
    if isinstance(source, Sheet):
        words = {missing.lower(): "nan"} if isinstance(missing, str) and marker is None else {}
        table = _from_sheet(source.respelled(words) if words else source, part, scale, ap_names, aps, notes)
    else:
        table = _from_array(source, name)
    if marker is not None:
        values, found = without_marker(table.values, marker)
        table, missing = replace(table, values=values), missing if found else None
        notes += [f"scenario.missing is {marker:g}, which is nowhere in {name}."] * (not found)

    if table.values.ndim == 3:
        cells, layout, where = cells_of(table.values, scale.linear, aps, name, notes)
        table = Table(cells)
    else:
        upright = with_aps_as_columns(table, ap_names, aps, name, notes)
        transposed = upright is not table
        mesh = len(upright.values) > _MESH_CELLS or (part or "").lower().endswith("path_gain")
        layout = "[aps, triangles]" if transposed and mesh and not isinstance(source, Sheet) else ""
        table = only_aps(upright, ap_names, aps, name, notes)
        where = _locator(table, transposed)

    table = replace(table, values=snr_db(table.values, scale, name, where, notes, missing=missing, is_map=bool(layout)))
    if layout:
        table = Table(table.values[(table.values > -np.inf).any(1)])
        notes.append(f"{name} is read as a radio map {layout}, with {len(table.values):,} cells that some AP hears.")
    return _averaged(table, name, notes) if table.from_log else table, bool(layout)


def read_network(
    *,
    gains_db: str | Path | None = None,
    gains: str | Path | None = None,
    received_dbm: str | Path | None = None,
    aps: str | Path | int | None = None,
    aps_unit: str | None = None,
    transmit_power_dbm: float | None = None,
    noise_power_dbm: float | None = None,
    missing: float | str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Network:
    """Read a gain table, AP positions, or both. `FILE:NAME` picks a variable in a file, or a log's column of values.

    Args:
        gains_db: a table with a row per position and a column per AP, a log with a row per link, or a radio map; in dB.
        gains: the same in linear units.
        received_dbm: the same as received power. It needs `noise_power_dbm`.
        aps: a table with a row per AP; or just their number, which tells the axes of the gains apart.
        aps_unit: `m`, `km` or `latlon`. None follows the header, and else means metres.
        transmit_power_dbm: with `noise_power_dbm`, turns path gains into SNRs. Without them, the gains are SNRs.
        noise_power_dbm: see above.
        missing: the number or word that means "not heard". `none` says that no number does.
        encoding: of text that is neither UTF-8 nor marked.
        decimal: `point` or `comma`, where the file does not show which.
    """
    notes: list[str] = []
    tables = {"gains_db": gains_db, "gains": gains, "received_dbm": received_dbm}
    files = {key: file for key, file in tables.items() if file is not None}
    if len(files) > 1:
        raise InputError(f"Give either {' or '.join(f'scenario.{key}' for key in files)}, not both.")
    scale = scale_of(next(iter(files), "gains_db"), transmit_power_dbm, noise_power_dbm)
    check_choice("scenario.aps_unit", aps_unit or "m", ("m", "km", "latlon"))
    check_choice("scenario.decimal", decimal or "point", ("point", "comma"))
    places = read_positions(aps, aps_unit, notes, encoding, decimal) if isinstance(aps, str | Path) else None
    ap_names, positions = (None, None) if places is None else (places.row_names, places.values)
    if not files:
        return Network(None, positions, ap_names, notes=notes)

    count = len(places.values) if places else aps if isinstance(aps, int) else None
    spelling = {"encoding": encoding, "decimal": decimal}
    table, radio_map = _read_gains(files[scale.key], scale, missing, ap_names or [], count, notes, **spelling)
    if places is not None:
        positions = places.values[match(table, places, notes)]
    return Network(table.values, positions, table.column_names or ap_names, table.row_names, radio_map, notes)
