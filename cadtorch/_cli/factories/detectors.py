"""From settings to detectors."""

from contextlib import AbstractContextManager
from typing import Any

import torch

from cadtorch._cli.config.detector_keys import RUN_KEYS, config_defaults, config_keys, detector_class
from cadtorch._cli.config.schema import Settings, built, checked
from cadtorch._cli.factories.machine import precision_of
from cadtorch._core.draws import derive_seed
from cadtorch._core.errors import InputError
from cadtorch._engine.network.fronthaul import Fronthaul
from cadtorch._engine.runtime.wrappers import double
from cadtorch.detectors import Detector
from cadtorch.detectors.arguments import construct, default_of, own_parameters, parameters_of
from cadtorch.detectors.registry import DETECTORS
from cadtorch.detectors.saving import restore
from cadtorch.detectors.weights import read_weights
from cadtorch.scenarios.own import seeded_globals


def seeded(seed: int, *names: Any) -> AbstractContextManager[None]:
    """Within it, the global generators, from which a user's layers draw their first weights, follow the run's seed."""
    return seeded_globals(derive_seed(seed, *names))


def fronthaul_of(config: Settings, changes: Settings | None = None) -> Fronthaul:
    """Its faults follow the run's seed, unless it has its own."""
    return built(Fronthaul, {"seed": config["seed"]} | config["fronthaul"] | (changes or {}), "fronthaul.")


def _is_ours(kind: type[Detector], checkpoint: str) -> bool:
    """Whether cadtorch restores this checkpoint. A user's class may have its own argument of that name."""
    if kind.weight_sources or "checkpoint" not in parameters_of(kind):
        return True
    try:
        return bool(read_weights(checkpoint))
    except InputError:
        return False


def build_detector(
    settings: Settings, config: Settings, offered: Settings, seed: int, *, partly: bool = False
) -> Detector:
    """`settings` may override the config's `RUN_KEYS`. See `restore` for `offered` and `partly`."""
    own = dict(settings)
    kind = detector_class(own.pop("name", None))
    own = checked(own, config_keys(kind), "detector.")
    own = {key: config[key] for key in RUN_KEYS} | own | {"fronthaul": fronthaul_of(config, own.get("fronthaul"))}
    for key, parameter in own_parameters(Detector).items():  # at their defaults, these yield to the class's own
        if key in RUN_KEYS and key not in settings and own[key] == default_of(Detector, parameter):
            offered = offered | {key: own.pop(key)}
    with seeded(seed, "weights"):
        if own.get("checkpoint") and _is_ours(kind, own["checkpoint"]):
            if kind in DETECTORS.values():  # its config lists every key, and only the changed ones override the file
                usual = config_defaults(kind)
                own = {key: value for key, value in own.items() if key not in usual or value != usual[key]}
            return restore(kind, own.pop("checkpoint"), own, offered, partly=partly)
        if own.get("checkpoint") is None:
            own.pop("checkpoint", None)
        return construct(kind, own, offered)


def make_detector(settings: Settings, config: Settings) -> Detector:
    """The detector, ready to evaluate. `settings` may override the config's `RUN_KEYS`."""
    detector = build_detector(settings, config, {}, config["seed"])
    if precision_of(config.get("precision", 32)) == torch.float64:
        double(detector)
    return detector.eval()
