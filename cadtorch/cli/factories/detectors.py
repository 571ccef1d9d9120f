"""From settings to detectors."""

import importlib
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from cadtorch.cli.config.schema import Settings, built, checked
from cadtorch.cli.factories.machine import precision_of
from cadtorch.core.draws import derive_seed
from cadtorch.core.errors import InputError, check_choice
from cadtorch.detectors import DETECTORS, Detector, Unrolled
from cadtorch.detectors.arguments import construct, default_of, is_built_in, own_parameters, parameters_of, type_of
from cadtorch.detectors.saving import restore
from cadtorch.detectors.weights import read_weights
from cadtorch.network.fronthaul import Fronthaul

RUN_KEYS = ("neighbors", "neighbor_radius_m", "fronthaul")
"""Settings of a detector that stand at the top of a config."""
_GLOBAL_GENERATOR = threading.RLock()


def detector_class(name: Any) -> type[Detector]:
    """A built-in name, or `module.Class` for a user's own. Only configs name classes; files of data never do."""
    if not isinstance(name, str) or "." not in name:
        check_choice("detector", name, DETECTORS)
        return DETECTORS[name]
    module, _, attribute = name.rpartition(".")
    if attribute == "py" or not all(part.isidentifier() for part in name.split(".")):
        raise InputError(f"The detector {name} cannot be imported. Write module.Class: mine.Mine for Mine in mine.py.")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        imported = importlib.import_module(module)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise  # the user's own module imports something that is missing
        raise InputError(f"The detector {name} cannot be imported: {error}, here or on Python's path.") from error
    if not hasattr(imported, attribute):
        raise InputError(f"The detector {name} cannot be imported: {imported.__file__ or module} has no {attribute}.")
    kind = getattr(imported, attribute)
    if not (isinstance(kind, type) and issubclass(kind, Detector)):
        raise InputError(f"{name} must be a subclass of cadtorch.Detector.")
    return kind


def config_keys(kind: type[Detector]) -> dict[str, Any]:
    """The keys under `detector.` with their types: the constructor's arguments, and `checkpoint` for a user's class."""
    keys = {name: type_of(kind, parameter) for name, parameter in parameters_of(kind).items()} | {"fronthaul": dict}
    return keys if is_built_in(kind) else {"checkpoint": str | None} | keys


def shown_defaults(kind: type[Detector]) -> Settings:
    """A user's class has no YAML file, so this is what `--help` shows of it."""
    shown: Settings = {"checkpoint": None}
    for name, parameter in parameters_of(kind).items():
        default = default_of(kind, parameter)
        is_simple = isinstance(default, bool | int | float | str | list | tuple | None)
        shown[name] = "???" if default is parameter.empty else default if is_simple else repr(default)
    return {name: value for name, value in shown.items() if name not in RUN_KEYS}


@contextmanager
def seeded(seed: int, *names: Any) -> Iterator[None]:
    """PyTorch's global generator, from which a user's layers draw their first weights, follows the run's seed."""
    with _GLOBAL_GENERATOR, torch.random.fork_rng([]):
        torch.default_generator.manual_seed(derive_seed(seed, *names))
        yield


def _is_ours(kind: type[Detector], checkpoint: str) -> bool:
    """A class may have an argument `checkpoint` for files of its own kind."""
    if issubclass(kind, Unrolled) or "checkpoint" not in parameters_of(kind):
        return True
    try:
        return bool(read_weights(checkpoint))
    except InputError:
        return False


def build_detector(settings: Settings, config: Settings, offered: Settings, *, partly: bool = False) -> Detector:
    """`settings` may override the config's `RUN_KEYS`. See `restore` for `offered` and `partly`."""
    own = dict(settings)
    kind = detector_class(own.pop("name", None))
    own = checked(own, config_keys(kind), "detector.")
    faults = {"seed": config["seed"]} | config["fronthaul"] | own.get("fronthaul", {})
    own = {key: config[key] for key in RUN_KEYS} | own | {"fronthaul": built(Fronthaul, faults, "fronthaul.")}
    for key, parameter in own_parameters(Detector).items():  # a class may fix these, unless the run asks for others
        if key in RUN_KEYS and key not in settings and own[key] == default_of(Detector, parameter):
            offered = offered | {key: own.pop(key)}
    with seeded(config["seed"], "weights"):
        if not is_built_in(kind) and own.get("checkpoint") and _is_ours(kind, own["checkpoint"]):
            return restore(kind, own.pop("checkpoint"), own, offered, partly=partly)
        if own.get("checkpoint") is None:
            own.pop("checkpoint", None)
        return construct(kind, own, offered)


def _doubled(tensor: torch.Tensor) -> torch.Tensor:
    """`Module.double` skips complex tensors."""
    is_exact = not (tensor.is_floating_point() or tensor.is_complex())
    return tensor if is_exact else tensor.to(torch.promote_types(tensor.dtype, torch.float64))


def make_detector(settings: Settings, config: Settings) -> Detector:
    """The detector, ready to evaluate. `settings` may override the config's `RUN_KEYS`."""
    detector = build_detector(settings, config, {})
    if not is_built_in(type(detector)) and precision_of(config.get("precision", 32)) == torch.float64:
        detector._apply(_doubled)  # a user's layers do not follow the observation's precision by themselves
    return detector.eval()
