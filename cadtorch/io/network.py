"""A user's gain table and AP positions, matched to each other."""

import re
import unicodedata
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from cadtorch.core.errors import InputError, check_choice, check_number
from cadtorch.io.containers import existing, open_container
from cadtorch.io.stored import whole
from cadtorch.io.tables import Table, read_table

_EARTH_RADIUS_M = 6_371_009
_BINARY = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".pt")
_COORDINATES = {
    "x": r"x|east|easting",
    "y": r"y|north|northing",
    "z": r"z|h|height|alt|altitude|elevation",
    "lat": r"lat|latitude",
    "lon": r"lon|lng|long|longitude",
}


@dataclass(frozen=True)
class Network:
    gains_db: np.ndarray | None
    """[positions, aps], as SNRs."""
    ap_positions: np.ndarray | None
    """In metres, in the order of the gain table's columns."""
    ap_names: list[str] | None = None
    device_names: list[str] | None = None
    from_radio_map: bool = False
    notes: list[str] = field(default_factory=list)


def read_array(file: str | Path, *names: str) -> np.ndarray:
    """The file's only array, or else the one with one of these names."""
    with ExitStack() as stack:
        values = open_container(file, stack).values
        found = [key for key in values if len(values) == 1 or key.lower().split(".")[-1] in names]
        if len(found) != 1:
            raise InputError(
                f"{file} must hold one array, or one named {' or '.join(names)}. It holds: {', '.join(values)}."
            )
        array = whole(values[found[0]](), found[0])
    array = array.toarray() if scipy.sparse.issparse(array) else array
    if array.dtype.kind not in "biufc":
        raise InputError(f"{file} must hold numbers.")
    return array


def read_any_table(file: str | Path, names: tuple[str, ...], notes: list[str], **options: Any) -> Table:
    path = existing(file)
    if path.suffix.lower() not in _BINARY:
        return read_table(path, notes, **options)
    values = read_array(path, *names)
    if values.dtype.kind == "c" or values.ndim not in (2, 3) or np.isnan(values).any():
        raise InputError(f"{path} must be a real table or radio map without NaN; its shape is {list(values.shape)}.")
    return Table(values.astype(float))


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _named_columns(table: Table) -> tuple[dict[str, np.ndarray], dict[str, str | None]]:
    """The coordinates that the header names, and the units that it gives them."""
    columns, units = {}, {}
    for name, values in zip(table.column_names or [], table.values.T, strict=False):
        words = re.findall(r"[a-z]+", _key(name))
        for coordinate, pattern in _COORDINATES.items():
            if coordinate not in columns and any(re.fullmatch(pattern, word) for word in words):
                columns[coordinate], units[coordinate] = (
                    values,
                    next((word for word in words if word in ("m", "km")), None),
                )
    return columns, units


def _project(latitude: np.ndarray, longitude: np.ndarray, file: str | Path) -> list[np.ndarray]:
    """East and north of the middle, in metres."""
    if (abs(latitude) > 90).any() or (abs(longitude) > 360).any():
        raise InputError(f"{file} must hold latitudes within ±90 and then longitudes, in degrees.")
    east = np.radians((longitude - longitude[0] + 180) % 360 - 180) * np.cos(np.radians(latitude.mean()))
    return [_EARTH_RADIUS_M * (each - each.mean()) for each in (east, np.radians(latitude))]


def _positions(table: Table, unit: str | None, file: str | Path, notes: list[str]) -> np.ndarray:
    columns, units = _named_columns(table)
    if not ({"x", "y"} <= columns.keys() or {"lat", "lon"} <= columns.keys()):
        if table.values.ndim != 2 or table.values.shape[1] not in (2, 3):
            raise InputError(
                f"{file} needs a row per AP with 2 or 3 coordinates, or a header that names x and y, or lat and lon."
            )
        columns, units = dict(zip(("lat", "lon", "z") if unit == "latlon" else "xyz", table.values.T, strict=False)), {}
    if unit == "latlon" and "lat" not in columns:
        columns |= {"lat": columns["y"], "lon": columns["x"]}
    stated = units.get("x") or units.get("y")
    if (
        unit
        and (stated or ("latlon" if "x" not in columns else unit)) != unit
        and not (unit == "latlon" and not stated)
    ):
        raise InputError(
            f"scenario.aps_unit is {unit}, but the header of {file} says {stated or 'latitude and longitude'}."
        )
    if unit == "latlon" or "x" not in columns:
        plane, scale = _project(columns["lat"], columns["lon"], file), 1
    else:
        scale = 1000 if (unit or stated) == "km" else 1
        plane = [scale * columns["x"], scale * columns["y"]]
        if not (unit or stated) and np.ptp(plane, axis=1).max() < 20:
            notes.append(
                f"Warning: the APs in {Path(file).name} lie within 20 m. "
                "If that is wrong, set scenario.aps_unit to km or latlon."
            )
    height = [columns["z"] * {"m": 1, "km": 1000, None: scale}[units.get("z")]] if "z" in columns else []
    positions = np.stack(plane + height, 1)
    if not np.isfinite(positions).all():
        raise InputError(f"In {file}, AP number {np.isfinite(positions).all(1).argmin() + 1} lacks a coordinate.")
    return positions


def _match(gains: Table, aps: Table, notes: list[str]) -> tuple[Table, list[int]]:
    """The gain table with a column per AP, and the row of the AP table that belongs to each column."""
    names, count = [_key(name) for name in aps.row_names or []], len(aps.values)
    if len(set(names)) < len(names):
        raise InputError(f"The AP table names '{max(names, key=names.count)}' twice.")
    by_rows = gains.row_names and names and {_key(name) for name in gains.row_names} <= set(names)
    by_columns = gains.column_names and {_key(name) for name in gains.column_names} & set(names)
    if (by_rows and not by_columns) or (not by_columns and gains.values.shape[1] != count == len(gains.values)):
        notes.append("The gain table is read with a row per AP.")
        gains = gains.transposed()
    theirs = [_key(name) for name in gains.column_names or []]
    numbered = any(all(name.isdigit() for name in each) for each in (names, theirs))
    if names and theirs and not (numbered and set(theirs) != set(names) and len(theirs) == count):
        missing = [name for name, key in zip(gains.column_names or [], theirs, strict=True) if key not in names]
        if missing or len(set(theirs)) < len(theirs):
            cause = (
                f"'{missing[0]}', which the AP table lacks" if missing else f"'{max(theirs, key=theirs.count)}' twice"
            )
            raise InputError(
                f"The gain table names AP {cause}. The AP table has: {', '.join((aps.row_names or [])[:30])}."
            )
        if len(theirs) < count:
            notes.append(f"{count - len(theirs)} AP(s) have a position but no gains, and are left out.")
        return gains, [names.index(key) for key in theirs]
    if gains.values.shape[1] != count:
        raise InputError(
            f"The gain table has {gains.values.shape[1]} columns of values, but the AP table has {count} APs."
        )
    if names or theirs:
        notes.append("The two tables do not both name their APs, so they are matched in order.")
    return gains, list(range(count))


def _snr_db(values: np.ndarray, linear: bool, offset_db: float | None, file: str | Path) -> np.ndarray:
    if (values == np.inf).any() or (linear and (values < 0).any()):
        raise InputError(
            f"{file} holds +inf, or negative values that are not linear gains. For dB, use scenario.gains_db."
        )
    with np.errstate(divide="ignore"):
        decibels = np.where(np.isnan(values), -np.inf, 10 * np.log10(values) if linear else values) + (offset_db or 0)
    if offset_db is None and -np.inf < decibels.max() < -30:
        raise InputError(
            f"The best link in {file} is {decibels.max():.0f} dB, so these look like path gains, not SNRs. "
            "Give scenario.transmit_power_dbm and scenario.noise_power_dbm."
        )
    if decibels.max() > 120:
        raise InputError(
            f"The best link in {file} would be {decibels.max():.0f} dB above the noise. Path losses need a minus sign."
        )
    return decibels


def read_network(
    *,
    gains_db: str | Path | None = None,
    gains: str | Path | None = None,
    aps: str | Path | None = None,
    aps_unit: str | None = None,
    transmit_power_dbm: float | None = None,
    noise_power_dbm: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Network:
    """Read a gain table, AP positions, or both.

    Args:
        gains_db: a table with a row per position and a column per AP, or a radio map [aps, y, x]; in dB.
        gains: the same in linear units.
        aps: a table with a row per AP.
        aps_unit: `m`, `km` or `latlon`. None follows the header, and else means metres.
        transmit_power_dbm: with `noise_power_dbm`, turns path gains into SNRs. Without them, the gains are SNRs.
        noise_power_dbm: see above.
        encoding: of text that is neither UTF-8 nor marked.
        decimal: `point` or `comma`, where the file does not show which.
    """
    notes: list[str] = []
    if gains_db is not None and gains is not None:
        raise InputError("Give either scenario.gains_db or scenario.gains, not both.")
    if (transmit_power_dbm is None) != (noise_power_dbm is None):
        raise InputError("Give scenario.transmit_power_dbm and scenario.noise_power_dbm together.")
    check_choice("scenario.aps_unit", aps_unit or "m", ("m", "km", "latlon"))
    check_choice("scenario.decimal", decimal or "point", ("point", "comma"))
    options: dict[str, Any] = {"encoding": encoding, "decimal": decimal}
    places = None if aps is None else read_any_table(aps, ("ap_positions", "aps"), notes, columns=(2, 3), **options)
    positions = None if places is None else _positions(places, aps_unit, str(aps), notes)
    file, ap_names = gains_db or gains, None if places is None else places.row_names
    if file is None:
        return Network(None, positions, ap_names, notes=notes)

    options |= {"known_names": places.row_names or (), "columns": (len(places.values),)} if places else {}
    table = read_any_table(file, ("gains_db" if gains is None else "gains", "path_gain"), notes, **options)
    offset_db = None
    if transmit_power_dbm is not None and noise_power_dbm is not None:
        offset_db = transmit_power_dbm - noise_power_dbm
        check_number("scenario.transmit_power_dbm less noise_power_dbm", offset_db)
    snr_db, radio_map = _snr_db(table.values, gains is not None, offset_db, file), table.values.ndim == 3
    if radio_map:
        snr_db = snr_db.reshape(len(snr_db), -1).T
        snr_db = snr_db[(snr_db > -np.inf).any(1)]
        notes.append(
            f"{Path(file).name} is read as a radio map [aps, y, x], with {len(snr_db):,} cells that some AP hears."
        )
    table = Table(snr_db, table.column_names, table.row_names)
    if places is not None and positions is not None:
        table, order = _match(table, places, notes)
        positions = positions[order]
    return Network(table.values, positions, table.column_names or ap_names, table.row_names, radio_map, notes)
