"""The reference's tables of keys, from the lines that --help prints and the defaults in conf/."""

from typing import Any

from cadtorch.cli.config.keys import keys_in, meanings, typed
from cadtorch.cli.config.schema import defaults_of, options_of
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
    owners, everyone = group_keys("detector"), options_of("detector")
    yield ["Key", "Meaning", "Detectors"]
    for key in filter(owners.__contains__, meanings()):
        others = [option for option in everyone if option not in owners[key]]
        few = len(owners[key]) <= len(others)
        named = ", ".join(f"`{option}`" for option in (owners[key] if few else others))
        yield [f"`{key.partition('.')[2]}`", meanings()[key], named if few else f"All but {named}" if others else "All"]


def scenario_keys() -> Table:
    yield ["Key", "Meaning"]
    for key in filter(group_keys("scenario").__contains__, meanings()):
        yield [f"`{key.partition('.')[2]}`", meanings()[key]]
