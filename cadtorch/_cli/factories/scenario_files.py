"""The scenario keys that name files: gain tables, AP positions, pilots, channels, adjacency and activity."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from cadtorch._cli.config.schema import Settings
from cadtorch._core.errors import InputError, check_choice
from cadtorch.io.containers.archive import split_name
from cadtorch.io.containers.variables import opened, read_array
from cadtorch.io.signals.settings import dft_in
from cadtorch.io.tables.network import read_network
from cadtorch.scenarios.measurements import link_channels
from cadtorch.scenarios.pilots import PILOT_KINDS

TABLE_KEYS = ("gains_db", "gains", "received_dbm")
FILE_KEYS = {
    **dict.fromkeys(TABLE_KEYS, str | None),
    "missing": float | str | None,
    "aps_unit": str | None,
    "transmit_power_dbm": float | None,
    "noise_power_dbm": float | None,
    "encoding": str | None,
    "decimal": str | None,
}
_RADIO_MAP_DEVICES = 500


def _read_channels(changes: Settings, notes: list[str]) -> None:
    """The APs' positions come from the same file, if it has them and nothing else says who the neighbours are."""
    path = split_name(changes["channels"])[0]
    changes["channels"] = channels = link_channels(
        "scenario.channels", read_array(changes["channels"], "channels", "h")
    )
    snapshots, aps, devices, antennas = channels.shape
    notes.append(
        f"{path.name} holds {snapshots:,} snapshot(s) of {aps} APs, {devices:,} devices and {antennas} antennas."
    )
    if isinstance(stated := changes.get("aps"), int) and stated != aps:
        raise InputError(f"scenario.aps is {stated}, but the file that you gave has {aps}.")
    if changes.get("ap_positions") is None and "adjacency" not in changes:
        with opened(path, []) as finder:
            if positions := finder.numbers("ap_positions"):
                changes["ap_positions"] = positions.read()
                notes.append(f"The APs stand at the ap_positions of {path.name}.")


def _read_pilots(file: str, notes: list[str]) -> Any:
    """A matrix, or the rows of a DFT."""
    path, name = split_name(file)
    if not Path(file).suffix:
        check_choice("scenario.pilots", file, PILOT_KINDS)
    with opened(path, notes) as finder:
        rows = None if name else dft_in(finder, int(finder.matlab))
    return rows or read_array(file, "pilots", "codebook")


def _read_tables(changes: Settings, notes: list[str]) -> None:
    """Gains, AP positions and adjacency, all with the APs in one order."""
    files = {key: changes.pop(key) for key in FILE_KEYS if key in changes}
    if isinstance(changes.get("aps"), str):
        files["aps"] = changes.pop("aps")
    adjacency, ap_names = None, None
    if "adjacency" in changes:
        from cadtorch.io.tables.matching import adjacency_for, read_adjacency  # it loads pandas

        adjacency = read_adjacency(changes["adjacency"], notes, files.get("encoding"), files.get("decimal"))
    if files.keys() & TABLE_KEYS:
        files.setdefault("aps", changes.get("aps") or (None if adjacency is None else len(adjacency)))
    elif files.keys() - {"aps", "aps_unit", "encoding", "decimal"}:
        raise InputError(
            "scenario.missing, a transmit power and a noise power apply to a gain table. "
            "Without one, set scenario.snr_db."
        )
    if files:
        network = read_network(**files)
        notes += network.notes
        ap_names = network.ap_names
        changes |= {"gains_db": network.gains_db, "ap_positions": network.ap_positions}
        if network.from_radio_map:
            changes.setdefault("devices", _RADIO_MAP_DEVICES)
    if adjacency is not None:
        changes["adjacency"] = adjacency_for(adjacency, ap_names or [], changes["adjacency"])


def with_files(changes: Settings, say: Callable[[str], None]) -> Settings:
    """Read the files that the settings name, and put their arrays in their place."""
    notes: list[str] = []
    _read_tables(changes, notes)
    if "pilots" in changes and changes["pilots"] not in PILOT_KINDS:
        changes["pilots"] = _read_pilots(changes["pilots"], notes)
    if "channels" in changes:
        _read_channels(changes, notes)
    if isinstance(changes.get("fading"), str) and Path(changes["fading"]).suffix:
        changes["fading"] = read_array(changes["fading"], "fading", "channels", "h")
    if isinstance(changes.get("activity"), str):
        changes["activity"] = read_array(changes["activity"], "activity", "prior", "rates")
    for note in notes:
        say(note)
    return changes
