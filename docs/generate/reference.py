"""The reference's tables of keys, from the lines that --help prints and the defaults in conf/."""

from typing import Any

from cadtorch.cli.config.detector_keys import config_defaults, config_meanings
from cadtorch.cli.config.keys import keys_in, meanings, typed
from cadtorch.cli.config.schema import defaults_of, options_of
from cadtorch.detectors import DETECTORS
from docs.generate.tables import Table

_CHOICES = {"detector": None, "scenario": None, "experiment": None}


def command_keys(command: str) -> dict[str, Any]:
    return _CHOICES | dict(keys_in(defaults_of(command)))


def group_keys(group: str) -> dict[str, list[str]]:
    """Each key, with the options that have it."""
    owners: dict[str, list[str]] = {}
    for option in options_of(group):
        for key, _ in keys_in(defaults_of(f"{group}/{option}"), f"{group}."):
            owners.setdefault(key, []).append(option)
    return {key: options for key, options in owners.items() if key != group}


def commands(*names: str) -> Table:
    """The keys that just these of the two commands have."""
    keys = {command: command_keys(command) for command in ("evaluate", "train")}
    yield ["Key", "Default", "Meaning"]
    for key, meaning in meanings().items():
        if {command for command in keys if key in keys[command]} == set(names):
            yield [f"`{key}`", "" if key in _CHOICES else f"`{typed(keys[names[0]][key])}`", meaning]


def detector_keys() -> Table:
    """A row for each meaning that a key has."""
    owners: dict[tuple[str, str], list[str]] = {}
    for name, kind in sorted(DETECTORS.items()):
        for key in config_defaults(kind):
            owners.setdefault((key, config_meanings(kind)[key]), []).append(name)
    yield ["Key", "Meaning", "Detectors"]
    for (key, meaning), names in sorted(owners.items()):
        yield [f"`{key}`", meaning, "All" if len(names) == len(DETECTORS) else ", ".join(f"`{n}`" for n in names)]


def scenario_keys() -> Table:
    yield ["Key", "Meaning"]
    for key in filter(group_keys("scenario").__contains__, meanings()):
        yield [f"`{key.partition('.')[2]}`", meanings()[key]]
