"""The keys under `detector.`, with their types, defaults and meanings. All are read from the detector's class."""

import inspect
import re
from typing import Any

from hydra.core.config_store import ConfigStore

from cadtorch._cli.config.own import imported
from cadtorch._core.errors import InputError, check_choice
from cadtorch.detectors import DETECTORS, Detector
from cadtorch.detectors.arguments import default_of, parameters_of, type_of
from cadtorch.detectors.registry import entry_of

RUN_KEYS = ("neighbors", "neighbor_radius_m", "fronthaul")
"""Settings of a detector that stand at the top of a config."""
_CHECKPOINT = "Weights from training: a `best.ckpt`, a `last.ckpt` or a saved detector"
_ARGS = re.compile(r"^Args:\n((?: +.*\n?)+)", re.MULTILINE)
_ARGUMENT = re.compile(r"^ {4}(\w+): (.*(?:\n {5,}.*)*)", re.MULTILINE)


def detector_class(name: Any) -> type[Detector]:
    """A built-in name, or `module.Class` for a user's own."""
    if not isinstance(name, str) or "." not in name:
        check_choice("detector", name, DETECTORS)
        return DETECTORS[name]
    kind = imported(name, "detector")
    if not (isinstance(kind, type) and issubclass(kind, Detector)):
        raise InputError(f"{name} must be a subclass of cadtorch.Detector.")
    return kind


def config_keys(kind: type[Detector]) -> dict[str, Any]:
    """Each key's type. The keys are the constructor's arguments, and `checkpoint` if the class may have weights."""
    keys = {name: type_of(kind, parameter) for name, parameter in parameters_of(kind).items()} | {"fronthaul": dict}
    return ({"checkpoint": str | None} if entry_of(kind).learned else {}) | keys


def config_defaults(kind: type[Detector]) -> dict[str, Any]:
    """Each key's default, where a config can hold it. Hydra's `???` marks a key that must be given."""
    defaults: dict[str, Any] = {"checkpoint": None} if entry_of(kind).learned else {}
    for name, parameter in parameters_of(kind).items():
        default = default_of(kind, parameter)
        if default is parameter.empty:
            defaults[name] = "???"
        elif isinstance(default, bool | int | float | str | list | tuple | None):
            defaults[name] = list(default) if isinstance(default, tuple) else default
    return {name: value for name, value in defaults.items() if name not in RUN_KEYS}


def config_meanings(kind: type[Detector]) -> dict[str, str]:
    """A line for each key, from the `Args:` in the docstrings of the class and its parents."""
    lines = {"checkpoint": _CHECKPOINT}
    for parent in reversed(kind.__mro__):
        section = _ARGS.search(inspect.cleandoc(vars(parent).get("__doc__") or ""))
        for name, text in _ARGUMENT.findall(section[1] if section else ""):
            line = " ".join(text.split()).removesuffix(".")
            lines[name] = line[0].upper() + line[1:] if line[:2].isascii() else line
    return lines


def offer_detector(name: str, with_defaults: bool = True) -> None:
    """Make `detector=NAME` an option of Hydra's."""
    kind = detector_class(name)
    node = {"name": name} | (config_defaults(kind) if with_defaults else {})
    ConfigStore.instance().store(name, node, group="detector")


for _name in DETECTORS:
    offer_detector(_name)
