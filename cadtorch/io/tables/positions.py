"""A table of AP positions, in metres."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from cadtorch._core.errors import InputError
from cadtorch.io.tables.headings import key
from cadtorch.io.tables.sheet import Sheet, open_table
from cadtorch.io.tables.table import names_of, table_of

_EARTH_RADIUS_M = 6_371_009
_SMALLEST_NETWORK_M = 20
_WIDEST_NETWORK_DEGREES = 3
_METRES = {"m": 1, "km": 1000}
_COORDINATES = {
    "x": r"x|east|easting",
    "y": r"y|north|northing",
    "z": r"z|h|height|alt|altitude|elevation",
    "lat": r"lat|latitude",
    "lon": r"lon|lng|long|longitude",
}
Columns = dict[str, np.ndarray]


def _named_columns(table: pd.DataFrame) -> tuple[Columns, dict[str, str | None]]:
    """The coordinates that the header names, and the units that it gives them."""
    columns, units = {}, {}
    for name, values in zip(names_of(table.columns), table.values.T, strict=False):
        words = re.findall(r"[a-z]+", key(name))
        for coordinate, pattern in _COORDINATES.items():
            if coordinate not in columns and any(re.fullmatch(pattern, word) for word in words):
                columns[coordinate] = values
                units[coordinate] = next((word for word in words if word in _METRES), None)
    return columns, units


def _could_be_degrees(latitude: np.ndarray, longitude: np.ndarray) -> bool:
    return not ((abs(latitude) > 90).any() or (abs(longitude) > 360).any())


def _project(latitude: np.ndarray, longitude: np.ndarray, name: str, notes: list[str]) -> list[np.ndarray]:
    """East and north of the middle, in metres."""
    cure = "If they are projected coordinates, set scenario.aps_unit to m or km."
    if not _could_be_degrees(latitude, longitude):
        raise InputError(f"{name} must hold latitudes within ±90 and then longitudes, in degrees. {cure}")
    if np.ptp(latitude) > _WIDEST_NETWORK_DEGREES:
        notes.append(f"Warning: the APs in {name} span {np.ptp(latitude):.0f} degrees of latitude. {cure}")
    east = np.radians((longitude - longitude[0] + 180) % 360 - 180) * np.cos(np.radians(latitude.mean()))
    return [_EARTH_RADIUS_M * (each - each.mean()) for each in (east, np.radians(latitude))]


def _could_be_lengths(columns: Columns) -> bool:
    """Whether the columns headed lat and lon may hold lengths. Real degrees differ by a fraction, far from 0."""
    degrees = np.stack([columns["lat"], columns["lon"]])
    return not (_could_be_degrees(*degrees) and np.ptp(degrees, axis=1).max() < 1 < abs(degrees).max())


def _in_metres(table: pd.DataFrame, unit: str | None, name: str, notes: list[str]) -> np.ndarray:
    columns, units = _named_columns(table)
    if not ({"x", "y"} <= columns.keys() or {"lat", "lon"} <= columns.keys()):
        if table.shape[1] not in (2, 3):
            raise InputError(
                f"{name} needs a row per AP with 2 or 3 coordinates, or a header that names x and y, or lat and lon."
            )
        columns, units = dict(zip(("lat", "lon", "z") if unit == "latlon" else "xyz", table.values.T, strict=False)), {}
    if unit == "latlon" and not {"lat", "lon"} <= columns.keys():
        columns |= {"lat": columns["y"], "lon": columns["x"]}
    stated = units.get("x") or units.get("y")
    planar = {"x", "y"} <= columns.keys()
    if not planar and (units.get("lat") or (unit in _METRES and _could_be_lengths(columns))):
        columns, stated, planar = columns | {"x": columns["lon"], "y": columns["lat"]}, units.get("lat"), True
    if unit and (stated or (unit if planar else "latlon")) != unit:
        raise InputError(
            f"scenario.aps_unit is {unit}, but the header of {name} says {stated or 'latitude and longitude'}."
        )
    if unit == "latlon" or not planar:
        plane, scale = _project(columns["lat"], columns["lon"], name, notes), 1
    else:
        scale = _METRES[unit or stated or "m"]
        plane = [scale * columns["x"], scale * columns["y"]]
        if not (unit or stated) and np.ptp(plane, axis=1).max() < _SMALLEST_NETWORK_M:
            notes.append(
                f"Warning: the APs in {Path(name).name} lie within {_SMALLEST_NETWORK_M} m. "
                "If that is wrong, set scenario.aps_unit to km or latlon."
            )
    height = [columns["z"] * _METRES.get(units.get("z") or "", scale)] if "z" in columns else []
    positions = np.stack(plane + height, 1)
    if not np.isfinite(positions).all():
        raise InputError(f"In {name}, AP number {np.isfinite(positions).all(1).argmin() + 1} lacks a coordinate.")
    return positions


def _from_array(values: np.ndarray, name: str, notes: list[str]) -> pd.DataFrame:
    """MATLAB scripts also keep positions as x + jy, or with a column per AP."""
    if values.dtype.kind == "c" and values.size == max(values.shape, default=1):
        values = np.stack([values.real.ravel(), values.imag.ravel()], 1)
    if values.dtype.kind == "c" or values.ndim != 2:
        raise InputError(f"{name} must be [aps, 2 or 3], or a complex vector; its shape is {list(values.shape)}.")
    if len(values) in (2, 3) and values.shape[1] > 3:
        notes.append(f"{name} is read with a column per AP.")
        values = values.T
    return pd.DataFrame(values, dtype=float)


def read_positions(
    file: str | Path, unit: str | None, notes: list[str], encoding: str | None, decimal: str | None
) -> pd.DataFrame:
    """[aps, 2 or 3], with the APs' names where the file has them."""
    source, _ = open_table(file, ("ap_positions", "aps"), notes, encoding, decimal)
    table = table_of(source, widths=(2, 3)) if isinstance(source, Sheet) else _from_array(source, str(file), notes)
    return pd.DataFrame(_in_metres(table, unit, str(file), notes), table.index)
