"""The keys of both commands that describe a file of signals, and what the receiver allows for."""

from cadtorch._cli.config.schema import ALLOWANCES, SIGNAL_FILE, Settings, checked, flattened
from cadtorch._core.errors import InputError
from cadtorch.io import SignalFile
from cadtorch.io.containers.variables import read_array
from cadtorch.io.signals.axes import LAYOUTS
from cadtorch.io.signals.file import VARIABLES
from cadtorch.unsourced import CodedScheme, TreeCode


def open_file(config: Settings, code: TreeCode | CodedScheme | None = None) -> SignalFile:
    options = allowances_of(config) | {key: config[key] for key in ("noise_power", "noise_power_dbm", "index_base")}
    options["variables"] = checked(config["variables"], dict.fromkeys(VARIABLES, str | list[str] | None), "variables.")
    options["axes"] = checked(config["axes"], dict.fromkeys(LAYOUTS, list[str] | None), "axes.")
    options |= {"scheme": code} if isinstance(code, CodedScheme) else {"sub_slots": code and code.sub_slots}
    return SignalFile(config["data"], **options)


def refuse_file_keys(config: Settings) -> None:
    """For simulated scenes."""
    stated = flattened({key: config[key] for key in (*SIGNAL_FILE, "noise_power") if config[key] != "auto"})
    if stray := [key for key, value in stated.items() if value is not None]:
        raise InputError(f"{stray[0]} describes a file of signals, but there is no data=FILE.")


def allowances_of(config: Settings, own: Settings | None = None) -> Settings:
    """Those that are set, for `Observation.allowing`. An entry of `detectors` may have its `own`."""
    own = own or {}
    stated = {key: config[key] for key in ALLOWANCES} | {key: own[key] for key in ALLOWANCES.keys() & own.keys()}
    if stated["noise_power"] != "auto" and "noise_power" not in own:  # a number tells a file's units to its reader
        del stated["noise_power"]
    if isinstance(checked(stated, ALLOWANCES)["prior"], str):
        stated["prior"] = read_array(stated["prior"], "prior").squeeze().tolist()
    return {key: value for key, value in stated.items() if value is not None}
