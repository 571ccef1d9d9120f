"""From settings to scenarios."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from cadtorch import scenarios
from cadtorch._cli.config.own import imported, source_of
from cadtorch._cli.config.schema import Settings, built, checked, hints_of
from cadtorch._cli.factories.scenario_files import FILE_KEYS, TABLE_KEYS, with_files
from cadtorch._core.errors import InputError, check_choice
from cadtorch._tools.evaluation.sweep import changed_scenario
from cadtorch.scenarios.mixture import Mixture
from cadtorch.scenarios.wide import Wide
from cadtorch.unsourced import CodedScenario, UnsourcedScenario
from cadtorch.unsourced.coded import scenario as coded
from cadtorch.unsourced.tree import scenario as unsourced

SOURCED: dict[str, Callable[..., scenarios.Scenario]] = {
    name: getattr(scenarios, name) for name in scenarios.__all__ if name.islower()
}
UNSOURCED: dict[str, Callable[..., UnsourcedScenario | CodedScenario]] = {
    name: getattr(unsourced, name) for name in ("unsourced", "unsourced_paper", "unsourced_single_cell")
} | {name: getattr(coded, name) for name in ("unsourced_coded", "unsourced_coded_cell_free")}
MIXTURES = {"mixture": Mixture, "wide": Wide}
_KINDS = scenarios.Scenario | UnsourcedScenario | CodedScenario | Mixture
_FUNCTIONS = ("device_positions", "path_loss", "fading")


def _own_preset(name: str, settings: Settings) -> Callable[..., Any]:
    """A user's scenario, or function or class that gives one, as a preset. Its own arguments leave the `settings`."""
    found = imported(name, "scenario")
    parameters = inspect.signature(found).parameters if callable(found) else {}
    named = {key: each for key, each in parameters.items() if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)}
    needed = {key for key, each in named.items() if each.default is each.empty}
    if lacking := needed - settings.keys():
        raise InputError(f"{name} needs the argument {min(lacking)}. Give scenario.{min(lacking)}.")
    own = {key: settings.pop(key) for key in named if key in settings and (key in needed or key not in _hints(name))}
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())

    def preset(**changes: Any) -> Any:
        taken = {key: changes.pop(key) for key in list(changes) if takes_any or key in named}
        scenario = found(**own, **taken) if callable(found) else found
        if not isinstance(scenario, _KINDS):
            raise InputError(
                f"{name} must be or return a scenario, such as cadtorch.scenarios.urban(); not a "
                f"{type(scenario).__name__}."
            )
        return changed_scenario(scenario, changes)

    return preset


def _hints(name: str, kind: type = scenarios.Scenario) -> dict[str, Any]:
    """The types of the keys as a config gives them, with names of files and functions in place of the things."""
    hints = hints_of(kind) | FILE_KEYS | {"aps": int | str | None, "adjacency": str | None, "pilots": str}
    hints |= dict.fromkeys(_FUNCTIONS, str | None) | {"fading": str}
    hints |= {"activity": float | list[float] | str | None} if issubclass(kind, scenarios.Scenario) else {}
    hints |= {"devices": int | None, "snr_db": float | None, "channels": str | None} if name == "measured" else {}
    return {key: hint for key, hint in hints.items() if key != "ap_positions"}


def _function(key: str, name: str) -> Callable[..., Any]:
    if not callable(found := imported(name, "function")):
        raise InputError(f"scenario.{key} must name a function, but {name} is a {type(found).__name__}.")
    return found


def make_scenario(settings: Settings, say: Callable[[str], None], seed: int = 0) -> Any:
    """A scenario of any kind, or a `Mixture`."""
    own = dict(settings)
    name = str(own.pop("name", None))
    if name in MIXTURES:
        return built(MIXTURES[name], own, "scenario.")
    if "." not in name:
        check_choice("scenario", name, SOURCED | UNSOURCED)
    preset: Any = (SOURCED | UNSOURCED).get(name) or _own_preset(name, own)
    if name == "measured":
        own = checked(own, _hints(name), "scenario.")
        if not any(own.get(key) for key in (*TABLE_KEYS, "channels")):
            raise InputError(
                "scenario=measured needs a gain table: scenario.gains_db=FILE, scenario.gains=FILE if linear, "
                "or scenario.received_dbm=FILE. For complex channels, give scenario.channels=FILE."
            )
        usual = {"activity": 0.2, "antennas": scenarios.Scenario.antennas, "fading": scenarios.Scenario.fading}
    elif isinstance(plain := preset(), Mixture):
        return preset(**checked(own, hints_of(plain), "scenario."))
    else:
        own, usual = checked(own, _hints(name, type(plain)), "scenario."), vars(plain)
    changes = {key: value for key, value in own.items() if not np.array_equal(value, np.asarray(usual.get(key)))}
    for key in changes.keys() & _FUNCTIONS:
        if changes[key] is not None and (key != "fading" or source_of(changes[key])):
            changes[key] = _function(key, changes[key])
    scenario = preset(**with_files(dict(changes), say))
    for key in ("devices", "pilot_length", "aps", "antennas"):
        fixed = name != "measured" or key == "antennas"
        if fixed and isinstance(changes.get(key), int) and changes[key] != getattr(scenario, key):
            raise InputError(
                f"scenario.{key} is {changes[key]}, but the file that you gave has {getattr(scenario, key)}."
            )
    for warning in scenario.new_warnings(seed):
        say(f"Warning: {warning}")
    return scenario
