"""From settings to scenarios."""

from collections.abc import Callable
from typing import Any

from cadtorch import scenarios
from cadtorch._cli.config.schema import Settings, built, checked, hints_of
from cadtorch._cli.factories.scenario_files import FILE_KEYS, TABLE_KEYS, with_files
from cadtorch._core.errors import InputError, check_choice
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
_PYTHON_ONLY = ("ap_positions", "device_positions", "path_loss")


def make_scenario(settings: Settings, say: Callable[[str], None], seed: int = 0) -> Any:
    """A `Scenario`, an `UnsourcedScenario` or a `Mixture`."""
    own = dict(settings)
    name = own.pop("name", None)
    if name in MIXTURES:
        return built(MIXTURES[name], own, "scenario.")
    check_choice("scenario", name, SOURCED | UNSOURCED)
    preset: Any = (SOURCED | UNSOURCED)[name]
    hints = hints_of(scenarios.Scenario if name == "measured" else type(preset())) | FILE_KEYS
    hints |= {"aps": int | str | None, "adjacency": str | None, "pilots": str, "fading": str}
    hints |= {"activity": float | list[float] | str | None} if name in SOURCED else {}
    hints |= {"devices": int | None, "snr_db": float | None, "channels": str | None} if name == "measured" else {}
    own = checked(own, {key: hint for key, hint in hints.items() if key not in _PYTHON_ONLY}, "scenario.")
    if name == "measured":
        if not any(own.get(key) for key in (*TABLE_KEYS, "channels")):
            raise InputError(
                "scenario=measured needs a gain table: scenario.gains_db=FILE, scenario.gains=FILE if linear, "
                "or scenario.received_dbm=FILE. For complex channels, give scenario.channels=FILE."
            )
        usual = {"activity": 0.2, "antennas": scenarios.Scenario.antennas, "fading": scenarios.Scenario.fading}
    else:
        usual = vars(preset())
    changes = {key: value for key, value in own.items() if value != usual.get(key)}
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
