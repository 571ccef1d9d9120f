"""From settings to detectors."""

import importlib
import os
import sys
from typing import Any

from cadtorch.cli.schema import Settings, built, checked
from cadtorch.core.errors import InputError, check_choice
from cadtorch.detectors import DETECTORS, Detector
from cadtorch.detectors.arguments import is_built_in, parameters_of, type_of
from cadtorch.network.fronthaul import Fronthaul

RUN_KEYS = ("neighbors", "neighbor_radius_m", "fronthaul")
"""Settings of a detector that stand at the top of a config."""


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


def config_keys(kind: type[Detector]) -> dict[str, Any]:
    """The keys under `detector.` with their types: the constructor's arguments, and a checkpoint for what learns."""
    keys = {name: type_of(kind, parameter) for name, parameter in parameters_of(kind).items()} | {"fronthaul": dict}
    return keys if is_built_in(kind) else {"checkpoint": str | None} | keys


def make_detector(settings: Settings, config: Settings) -> Detector:
    """`settings` may override the config's `RUN_KEYS`."""
    own = dict(settings)
    kind = detector_class(own.pop("name", None))
    own = checked(own, config_keys(kind), "detector.")
    fronthaul = built(
        Fronthaul, {"seed": config["seed"]} | config["fronthaul"] | own.get("fronthaul", {}), "fronthaul."
    )
    return kind(**{key: config[key] for key in RUN_KEYS} | own | {"fronthaul": fronthaul})
