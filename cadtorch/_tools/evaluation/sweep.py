"""Sweeps: the points of a grid, and how a swept key changes a scenario or a detector that exists already."""

import copy
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
from torch import Tensor

from cadtorch._core.errors import InputError, check_choice
from cadtorch.detectors import Detector
from cadtorch.detectors.arguments import construct, own_parameters, parameters_of

LINK_KEYS = ("neighbors", "neighbor_radius_m", "fronthaul")
_MOST_KEYS = 2


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic | Tensor) else value


def grid(axes: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    """Every combination of values, with the first key moving fastest. With no keys, one empty point."""
    if len(axes) > _MOST_KEYS:
        raise InputError(f"A sweep varies one key or two, not {len(axes)}.")
    lists = {}
    for key, values in axes.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise InputError(f"The values of {key} must be a list, not {values!r}.")
        lists[key] = [_plain(value) for value in values]
        if not lists[key] or len(set(map(str, lists[key]))) < len(lists[key]):
            raise InputError(f"A sweep needs distinct values, but those of {key} are {lists[key]}.")
    return [dict(zip(lists, values[::-1], strict=True)) for values in itertools.product(*reversed(lists.values()))]


def changed_scenario(scenario: Any, changes: Mapping[str, Any]) -> Any:
    """A value that the scenario would pass over is refused."""
    for name in changes:
        check_choice("A key of the scenario", name, [each.name for each in fields(scenario)])
    if (
        "snr_db" in changes
        and scenario.gains_db is not None
        and not changes.get("power_control", scenario.power_control)
    ):
        raise InputError("The gain table fixes the SNR. snr_db is the target of power_control=1.")
    changed = replace(scenario, **{"active": None, **changes} if "activity" in changes else changes)
    for name, value in changes.items():
        if isinstance(value, int | float) and (fixed := getattr(changed, name)) != value:
            raise InputError(f"{name} cannot be {value}: the scenario's own arrays fix it at {fixed}.")
    return changed


def _with_links(detector: Detector, key: str, value: Any) -> Detector:
    """The same weights under another of `LINK_KEYS`, or another `fronthaul.NAME`."""
    name, _, inner = key.partition(".")
    if inner:
        check_choice("A swept key of the fronthaul", inner, [each.name for each in fields(detector.fronthaul)])
        value = replace(detector.fronthaul, **{inner: value})
    changed = copy.copy(detector)
    setattr(changed, name, value)
    Detector.__post_init__(changed)
    return changed


def _with_argument(detector: Detector, name: str, value: Any) -> Detector:
    """The detector built anew with one argument changed, and the same weights. Fewer layers are the first ones."""
    kind, (positional, keywords) = type(detector), vars(detector)["constructor_call"]
    options = {key: getattr(detector, key) for key in own_parameters(Detector)}
    arguments = dict(zip(own_parameters(kind), positional, strict=False)) | keywords
    changed = construct(kind, arguments | {name: value}, {})
    vars(changed).update({key: each for key, each in options.items() if key != name})
    weights, own = detector.state_dict(), changed.state_dict()
    weights |= {key: each[: len(own[key])] for key, each in weights.items() if key.startswith("per_layer.")}
    try:
        changed.load_state_dict(weights)
    except RuntimeError as error:
        raise InputError(f"{kind.__name__}'s weights do not fit {name}={value}. Train it anew.") from error
    return changed


def bears_on(detector: Detector, key: str) -> bool:
    """Every key does, but for an argument that only other detectors have."""
    return not key.startswith("detector.") or key.removeprefix("detector.") in parameters_of(type(detector))


def changed_detector(detector: Detector, swept: Mapping[str, Any]) -> Detector:
    for key, value in swept.items():
        if key.startswith("detector."):
            detector = _with_argument(detector, key.removeprefix("detector."), value)
        elif key.partition(".")[0] in LINK_KEYS:
            detector = _with_links(detector, key, value)
    return detector
