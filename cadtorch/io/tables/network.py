"""A user's gain table and AP positions, matched to each other."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cadtorch._core.errors import InputError, check_choice
from cadtorch.io.tables.levels import Scale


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
    # These load pandas, which would slow down every `import cadtorch`.
    from cadtorch.io.tables.gains import read_gains
    from cadtorch.io.tables.matching import positions_for
    from cadtorch.io.tables.positions import read_positions
    from cadtorch.io.tables.table import names_of

    notes: list[str] = []
    tables = {"gains_db": gains_db, "gains": gains, "received_dbm": received_dbm}
    files = {key: file for key, file in tables.items() if file is not None}
    if len(files) > 1:
        raise InputError(f"Give either {' or '.join(f'scenario.{key}' for key in files)}, not both.")
    scale = Scale.of(next(iter(files), "gains_db"), transmit_power_dbm, noise_power_dbm)
    check_choice("scenario.aps_unit", aps_unit or "m", ("m", "km", "latlon"))
    check_choice("scenario.decimal", decimal or "point", ("point", "comma"))
    places = read_positions(aps, aps_unit, notes, encoding, decimal) if isinstance(aps, str | Path) else None
    ap_names = [] if places is None else names_of(places.index)
    if not files:
        return Network(None, None if places is None else places.to_numpy(copy=True), ap_names or None, notes=notes)

    count = len(places) if places is not None else aps if isinstance(aps, int) else None
    spelling = {"encoding": encoding, "decimal": decimal}
    snrs, is_map = read_gains(files[scale.key], scale, missing, ap_names, count, notes, **spelling)
    positions = None if places is None else positions_for(snrs, places, notes)
    ap_names, device_names = names_of(snrs.columns) or ap_names, names_of(snrs.index)
    return Network(snrs.to_numpy(copy=True), positions, ap_names or None, device_names or None, is_map, notes)
