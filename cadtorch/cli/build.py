"""From settings to detectors, scenarios and devices."""

import importlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cadtorch import scenarios
from cadtorch.cli.schema import Settings, built, checked, defaults_of, hints_of, options_of
from cadtorch.detectors import DETECTORS, Detector
from cadtorch.errors import InputError, check_choice
from cadtorch.io.network import read_any_table, read_array, read_network
from cadtorch.network.fronthaul import Fronthaul
from cadtorch.scenarios.mixture import Mixture
from cadtorch.scenarios.pilots import PILOT_KINDS
from cadtorch.unsourced import UnsourcedScenario
from cadtorch.unsourced import scenario as unsourced

SOURCED: dict[str, Callable[..., scenarios.Scenario]] = {
    name: getattr(scenarios, name)
    for name in ("urban", "paper", "flat", "near_far", "measured", "wraparound", "single_cell")
}
UNSOURCED: dict[str, Callable[..., UnsourcedScenario]] = {
    name: getattr(unsourced, name) for name in ("unsourced", "unsourced_paper", "unsourced_single_cell")
}
RUN_KEYS = ("neighbors", "neighbor_radius_m", "fronthaul")
"""Settings of a detector that stand at the top of a config."""
_FILE_KEYS = {
    "gains_db": str | None,
    "gains": str | None,
    "aps_unit": str | None,
    "transmit_power_dbm": float | None,
    "noise_power_dbm": float | None,
    "encoding": str | None,
    "decimal": str | None,
}
_RADIO_MAP_DEVICES = 500


def device_of(name: str) -> torch.device:
    if name.partition(":")[0] not in ("cpu", "cuda") or not (name.partition(":")[2] or "0").isdigit():
        mps = " Apple MPS is refused, as its complex Cholesky factor can be wrong." if name.startswith("mps") else ""
        raise InputError(f"device must be cpu, cuda or cuda:N, not '{name}'.{mps}")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device is {name}, but PyTorch finds {torch.cuda.device_count()} CUDA GPUs here. Use device=cpu."
        )
    return device


def precision_of(name: str | int) -> torch.dtype:
    full = {"32": "float32", "64": "float64", "single": "float32", "double": "float64"}.get(str(name), str(name))
    check_choice("precision", full, ("float32", "float64"))
    return getattr(torch, full)


def detector_class(name: Any) -> type[Detector]:
    """A built-in name, or `module.Class` for a user's own. Only configs name classes; files of data never do."""
    if not isinstance(name, str) or "." not in name:
        check_choice("detector", name, DETECTORS)
        return DETECTORS[name]
    module, _, attribute = name.rpartition(".")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        kind = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise InputError(f"The detector {name} cannot be imported: {error}.") from error
    if not (isinstance(kind, type) and issubclass(kind, Detector)):
        raise InputError(f"{name} must be a subclass of cadtorch.Detector.")
    return kind


def named_defaults(group: str, name: Any) -> Settings:
    return defaults_of(f"{group}/{name}") if name in options_of(group) else {"name": name}


def make_detector(settings: Settings, config: Settings) -> Detector:
    """`settings` may override the config's `RUN_KEYS`."""
    own = dict(settings)
    kind = detector_class(own.pop("name", None))
    hints = hints_of(kind) | {"fronthaul": dict}
    own = checked(own, hints, "detector.")
    fronthaul = built(
        Fronthaul, {"seed": config["seed"]} | config["fronthaul"] | own.get("fronthaul", {}), "fronthaul."
    )
    return kind(**{key: config[key] for key in RUN_KEYS} | own | {"fronthaul": fronthaul})


def _with_files(changes: Settings, say: Callable[[str], None]) -> Settings:
    """Read the files that the settings name, and put their arrays in their place."""
    files = {key: changes.pop(key) for key in _FILE_KEYS if key in changes}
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
    for note in notes:
        say(note)
    return changes


def make_scenario(settings: Settings, say: Callable[[str], None]) -> Any:
    """A `Scenario`, an `UnsourcedScenario` or a `Mixture`."""
    own = dict(settings)
    name = own.pop("name", None)
    if name == "mixture":
        return built(Mixture, own, "scenario.")
    check_choice("scenario", name, SOURCED | UNSOURCED)
    preset: Any = (SOURCED | UNSOURCED)[name]
    hints = hints_of(scenarios.Scenario if name in SOURCED else UnsourcedScenario) | _FILE_KEYS
    hints |= {"aps": int | str | None, "adjacency": str | None, "pilots": str}
    hints |= {"devices": int | None, "snr_db": float | None} if name == "measured" else {}
    own = checked(own, {key: hint for key, hint in hints.items() if key != "ap_positions"}, "scenario.")
    if name == "measured":
        if not (own.get("gains_db") or own.get("gains")):
            raise InputError(
                "scenario=measured needs a gain table: scenario.gains_db=FILE, or scenario.gains=FILE if linear."
            )
        usual = {"activity": 0.2}
    else:
        usual = vars(preset())
    changes = {key: value for key, value in own.items() if value != usual.get(key)}
    scenario = preset(**_with_files(dict(changes), say))
    for key in ("devices", "pilot_length", "aps"):
        if isinstance(changes.get(key), int) and changes[key] != getattr(scenario, key) and name != "measured":
            raise InputError(
                f"scenario.{key} is {changes[key]}, but the file that you gave has {getattr(scenario, key)}."
            )
    return scenario
