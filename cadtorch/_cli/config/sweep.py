"""The `sweep` keys: from one config to a config for each point."""

import copy
from collections.abc import Iterator
from typing import Any

from cadtorch._cli.config.detector_keys import config_keys, detector_class
from cadtorch._cli.config.schema import EVALUATE, Settings, checked, flattened, named_defaults
from cadtorch._core.errors import InputError, suggest
from cadtorch._tools.evaluation.sweep import grid

_OF_THE_WHOLE_RUN = ("sweep", "quick", "quick_form", "out", "export", "plot", "figure", "detectors")
_OF_A_FILE = ("data", "variables", "axes", "index_base")


def assign(config: Settings, key: str, value: Any) -> None:
    """Set a dotted key, such as `scenario.snr_db`."""
    *parents, last = key.split(".")
    for parent in parents:
        config = config[parent]
    config[last] = value


def changes_in(config: Settings, group: str, typed: frozenset[str]) -> Settings:
    """What the user or the experiment set in this group, beyond choosing it."""
    usual = named_defaults(group, config[group].get("name"))
    return {
        key: value
        for key, value in config[group].items()
        if key != "name" and (value != usual.get(key) or f"{group}.{key}" in typed)
    }


def _axes(sweep: Settings) -> dict[str, Any]:
    """Each swept key with its values."""
    key, values = sweep["key"], sweep["values"]
    if key is None and values is None:
        return {}
    if not key or not values:
        raise InputError("A sweep needs sweep.key and sweep.values, such as sweep.key=neighbors sweep.values=[1,5].")
    if isinstance(key, str):
        return {key: values}
    if len(values) != len(set(key)) or len(key) != len(values) or not all(isinstance(each, list) for each in values):
        raise InputError(
            "Each key of a sweep needs its own list of values, "
            "such as 'sweep.key=[scenario.snr_db,neighbors]' 'sweep.values=[[0,5,10],[1,5]]'."
        )
    return dict(zip(key, values, strict=True))


def without_keys(sweep: Settings, keys: frozenset[str]) -> Settings:
    """An experiment's sweep, less the keys that the command line sets."""
    axes = _axes(sweep)
    left = {key: values for key, values in axes.items() if key not in keys}
    return sweep if left == axes else {"key": list(left) or None, "values": list(left.values()) or None}


def check_key(config: Settings, key: str, named_by: str = "sweep.key") -> None:
    """Refuse a key that is unknown, or that cannot differ from point to point."""
    fixed = _OF_THE_WHOLE_RUN + _OF_A_FILE
    known = {each for each in flattened(config) if each.partition(".")[0] not in fixed and not each.endswith(".name")}
    known |= {f"detector.{each}" for each in config_keys(detector_class(config["detector"].get("name")))} | {"scenario"}
    is_open = {"detector": config["detectors"], "scenario": "." in str(config["scenario"]["name"])}
    if key not in known and not is_open.get(key.rpartition(".")[0]):  # those are checked when they are built
        raise InputError(f"{named_by} cannot be '{key}'. {suggest(key, known).partition('Known')[0]}".strip())


def _settings(key: str, value: Any) -> tuple[Any, Settings]:
    """A swept value's label, and the keys that it sets. A value may be a whole set of keys, with a `label`."""
    if not isinstance(value, dict):
        return value, {key: value}
    if not isinstance(value.get("label"), str):
        raise InputError("A swept set of keys needs a label, such as {label: Late, scenario: {max_delay: 3}}.")
    keys = flattened({name: each for name, each in value.items() if name != "label"})
    return value["label"], {"scenario" if name == "scenario.name" else name: each for name, each in keys.items()}


def swept_configs(config: Settings, typed: frozenset[str]) -> Iterator[tuple[Settings, frozenset[str], Settings]]:
    """Each point's config, the keys that are stated in it, and the values that tell it from the others."""
    axes = _axes(config["sweep"])
    for key, values in axes.items():
        grid({key: [_settings(key, value)[0] for value in values]})  # labels must differ too
    for point in grid(axes):
        own, swept = copy.deepcopy(config), {}
        settings: Settings = {}
        for key, value in point.items():
            swept[key], keys = _settings(key, value)
            settings |= keys
        if clash := typed & settings.keys():
            raise InputError(f"{min(clash)} is swept, so it cannot be set too. Give its values in sweep.values=[...].")
        if "scenario" in settings:
            own["scenario"] = named_defaults("scenario", settings["scenario"]) | changes_in(config, "scenario", typed)
        for key, value in settings.items():
            check_key(own, key)
            if key != "scenario":
                assign(own, key, value)
        yield checked(own, EVALUATE), typed | set(settings), swept
