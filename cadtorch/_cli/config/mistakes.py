"""A user's mistake as a few plain lines. An error in the user's own code is left with its traceback."""

import re
import traceback

from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf import OmegaConf

from cadtorch._cli.config.overrides import GROUPS
from cadtorch._cli.config.schema import CONF, Settings, defaults_of, flattened, options_of
from cadtorch._core.errors import suggest

_HOW_TO_NAME = {"detector": " Name a class of your own as module.Class.", "scenario": " Name your own as module.name."}


def _usual_options(command: str) -> dict[str, str]:
    """What the command's file chooses in each group."""
    entries = [entry for entry in OmegaConf.load(CONF / f"{command}.yaml").defaults if not isinstance(entry, str)]
    return {group: entry[group] for entry in entries for group in GROUPS if group in entry}


def _keys_of(group: str, option: str) -> list[str]:
    return [key for key in flattened(defaults_of(f"{group}/{option}"), f"{group}.") if key != f"{group}.name"]


def _unknown_key(key: str, command: str, arguments: list[str]) -> str:
    """Suggests the same key in another group, or else the nearest one in its own."""
    usual, group = _usual_options(command), key.partition(".")[0]
    top = [each for each in flattened(defaults_of(command)) if not each.startswith("hydra")]
    known, owner = [*top, *GROUPS, "experiment"], ""
    option = (usual | dict(argument.partition("=")[::2] for argument in arguments)).get(group)
    if group in GROUPS and option in options_of(group):
        known, owner = _keys_of(group, str(option)), f" for {option}"
    near = [each for each in known if each.startswith(f"{group}.")] or [each for each in known if "." not in each]
    everywhere = [each for each in top if not each.startswith(("variables", "axes"))]
    everywhere += [each for name in reversed(GROUPS) for each in _keys_of(name, usual[name])]
    moved = [each for each in everywhere if each != key and each.split(".")[-1] == key.split(".")[-1]]
    advice = f"Did you mean '{moved[0]}'?" if moved else suggest(key, near)
    return f"There is no key {key}{owner}. {advice}"


def explain(error: Exception, command: str, arguments: list[str]) -> str:
    """One of Hydra's errors in plain words. Its own advice, to write +key, would let a typo pass."""
    message = str(error).strip()
    if isinstance(error, MissingConfigException) and "/" in (error.missing_cfg_file or ""):
        group, _, option = (error.missing_cfg_file or "").rpartition("/")
        own = _HOW_TO_NAME.get(group, "")
        return f"There is no {group} '{option}'. {suggest(option, error.options or [])}{own}"
    if isinstance(error, OverrideParseException):
        return f"Cannot read '{error.override}'. Write key=value, with lists as [a,b] and other signs inside 'quotes'."
    if found := re.search(r"Could not override '([^']+)'", message):
        return _unknown_key(found[1], command, arguments)
    return " ".join(message.splitlines()[:3])


def in_users_code(error: BaseException, config: Settings) -> bool:
    """Whether the error passed through the package of a class or a scenario that the config names."""
    listed = config.get("detectors")
    entries = [config.get("detector"), config.get("scenario"), *(listed if isinstance(listed, list) else [])]
    names = [str(entry.get("name") if isinstance(entry, dict) else entry) for entry in entries]
    packages = {name.partition(".")[0] for name in names if "." in name} - {"cadtorch"}
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
    return any(module.partition(".")[0] in packages for module in modules)
