"""The scenario keys that name files: gain tables, AP positions, pilots, channel vectors and adjacency."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from cadtorch.cli.schema import Settings
from cadtorch.core.errors import InputError, check_choice
from cadtorch.io.network import read_any_table, read_array, read_network
from cadtorch.scenarios.pilots import PILOT_KINDS

FILE_KEYS = {
    "gains_db": str | None,
    "gains": str | None,
    "aps_unit": str | None,
    "transmit_power_dbm": float | None,
    "noise_power_dbm": float | None,
    "encoding": str | None,
    "decimal": str | None,
}
_RADIO_MAP_DEVICES = 500


def with_files(changes: Settings, say: Callable[[str], None]) -> Settings:
    """Read the files that the settings name, and put their arrays in their place."""
    files = {key: changes.pop(key) for key in FILE_KEYS if key in changes}
    if isinstance(changes.get("aps"), str):
        files["aps"] = changes.pop("aps")
    notes: list[str] = []
    if files:
        if files.keys() - {"aps", "aps_unit", "encoding", "decimal"} and not files.keys() & {"gains", "gains_db"}:
            raise InputError(
                "A transmit power and a noise power apply to a gain table. Without one, set scenario.snr_db."
            )
        network = read_network(**files)
        notes += network.notes
        changes |= {"gains_db": network.gains_db, "ap_positions": network.ap_positions}
        if network.from_radio_map:
            changes.setdefault("devices", _RADIO_MAP_DEVICES)
    if "adjacency" in changes:
        changes["adjacency"] = np.nan_to_num(read_any_table(changes["adjacency"], ("adjacency",), notes).values)
    if "pilots" in changes and changes["pilots"] not in PILOT_KINDS:
        if not Path(changes["pilots"]).suffix:
            check_choice("scenario.pilots", changes["pilots"], PILOT_KINDS)
        changes["pilots"] = read_array(changes["pilots"], "pilots", "codebook")
    if Path(changes.get("fading", "")).suffix:
        changes["fading"] = read_array(changes["fading"], "fading", "channels", "h")
    for note in notes:
        say(note)
    return changes
