"""From a config to the points of a Monte-Carlo run. Everything is built, and so checked, before anything is run."""

import copy
import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from cadtorch.cli.detectors import RUN_KEYS, detector_class, make_detector
from cadtorch.cli.machine import device_of, precision_of
from cadtorch.cli.scenarios import make_scenario
from cadtorch.cli.schema import EVALUATE, Settings, checked, flattened, hints_of, named_defaults
from cadtorch.core.errors import InputError, check_count, check_number, suggest
from cadtorch.decision.rule import Decision
from cadtorch.detectors import Detector
from cadtorch.evaluation.bregman import BregmanTrial
from cadtorch.evaluation.messages import MessageTrial
from cadtorch.evaluation.montecarlo import Point, Stop
from cadtorch.evaluation.trials import Trial
from cadtorch.scenarios import Scenario
from cadtorch.unsourced import Receiver, TreeCode, UnsourcedScenario

_RECEIVER = {"rank_paths": bool, "restrict": bool, "max_paths": int, "list_power": float | None}
_BLOCK_LINKS = 320_000
_MOST_FRAMES = 10


def assign(config: Settings, key: str, value: Any) -> None:
    *parents, last = key.split(".")
    for parent in parents:
        config = config[parent]
    config[last] = value


def settled(config: Settings, typed: frozenset[str]) -> Settings:
    """The checked config, with its quick form applied. What the command line says always wins."""
    config = copy.deepcopy(checked(config, EVALUATE))
    if config["quick"]:
        if not config["quick_form"]:
            raise InputError("quick=true needs an experiment that has a quick_form. Otherwise, set scenes.")
        for key, value in flattened(config["quick_form"]).items():
            if key not in typed:
                assign(config, key, value)
    if "detector" in typed and "detectors" not in typed:
        config["detectors"] = None
    checked(config["sweep"], {"key": str | None, "values": list[Any] | None}, "sweep.")
    if config["sweep"]["key"] in typed and not typed & {"sweep.key", "sweep.values"}:
        config["sweep"] = {"key": None, "values": None}
    checked(config["receiver"], _RECEIVER, "receiver.")
    return checked(config, EVALUATE)


def _changes(config: Settings, group: str, typed: frozenset[str]) -> Settings:
    """What the user or the experiment set in this group, beyond choosing it."""
    usual = named_defaults(group, config[group].get("name"))
    return {
        key: value
        for key, value in config[group].items()
        if key != "name" and (value != usual.get(key) or f"{group}.{key}" in typed)
    }


def detector_settings(config: Settings, typed: frozenset[str]) -> dict[str, Settings]:
    """By label. With `detectors`, a change under `detector` goes to each one that has that key."""
    if not config["detectors"]:
        return {str(config["detector"].get("name")): config["detector"]}
    changes, listed = _changes(config, "detector", typed), {}
    used: set[str] = set()
    for entry in config["detectors"]:
        own = {"name": entry} if isinstance(entry, str) else dict(entry)
        label = own.pop("label", None)
        details = ", ".join(f"{key}={value}" for key, value in flattened(own).items() if key != "name")
        label = str(label if label is not None else f"{own.get('name')} ({details})" if details else own.get("name"))
        if label in listed:
            raise InputError(f"Two detectors are labelled '{label}'. Give each its own label.")
        keys = changes.keys() & hints_of(detector_class(own.get("name")))
        listed[label], used = (
            named_defaults("detector", own["name"]) | {key: changes[key] for key in keys} | own,
            used | keys,
        )
    if unused := changes.keys() - used:
        raise InputError(f"None of the detectors has the key detector.{min(unused)}.")
    return listed


def _swept(config: Settings, typed: frozenset[str]) -> list[tuple[Settings, Settings]]:
    """Each point's config, and the column that tells it from the others."""
    key, values = config["sweep"]["key"], config["sweep"]["values"]
    if key is None and values is None:
        return [(config, {})]
    if not key or not values or len({str(value) for value in values}) < len(values):
        raise InputError(
            "A sweep needs sweep.key and distinct sweep.values, such as sweep.key=neighbors sweep.values=[1,5]."
        )
    fixed = (
        "sweep",
        "quick",
        "out",
        "data",
        "variables",
        "axes",
        "noise_power",
        "index_base",
        "export",
        "plot",
        "detectors",
    )
    known = {each for each in flattened(config) if not each.startswith(fixed) and not each.endswith(".name")} | {
        "scenario"
    }
    if key not in known and not (config["detectors"] and key.startswith("detector.")):
        raise InputError(f"sweep.key cannot be '{key}'. {suggest(key, known).partition('Known')[0]}".strip())
    if key in typed:
        raise InputError(f"{key} is swept, so it cannot be set too. Give its values in sweep.values=[...].")
    points = []
    for value in values:
        own = copy.deepcopy(config)
        if key == "scenario":
            own[key] = named_defaults(key, value) | _changes(config, key, typed)
        else:
            assign(own, key, value)
        points.append((checked(own, EVALUATE), {key: value}))
    return points


def _signature(config: Settings, settings: Settings, detector: Detector) -> str:
    """Everything that a trial's counts depend on."""
    alone = detector.topology == "local" and not detector.consensus_rounds
    links = detector.fronthaul.dead_aps if alone else [repr(getattr(detector, key)) for key in RUN_KEYS]
    rest = {key: value for key, value in config.items() if key not in ("detector", *RUN_KEYS)}
    return json.dumps([rest, settings, links], default=str)


def make_trials(config: Settings, typed: frozenset[str], code: TreeCode | None, powers: Any = None) -> list[Trial]:
    """`code` makes them unsourced; `powers` is then the expected SNR in each sub-slot, if that is known."""
    decision, trials = Decision(config["threshold"], config["top_k"]), []
    receiver = dict(config["receiver"])
    share, threshold = receiver.pop("list_power"), decision.threshold
    if code is None and receiver | {"max_paths": 0} != {"rank_paths": False, "restrict": False, "max_paths": 0}:
        raise InputError("The receiver keys apply to unsourced access, such as scenario=unsourced.")
    for label, settings in detector_settings(config, typed).items():
        detector = make_detector(settings, config).to(device_of(config["device"]))
        common: Settings = {"name": settings["name"], "label": label, "detector": detector, "decision": decision}
        common["signature"] = _signature(config, settings, detector)
        if code is None:
            trials.append((BregmanTrial if config["bregman"] else Trial)(**common, history=not config["sweep"]["key"]))
            continue
        levels: Any = threshold
        if share is not None and decision.rule == "calibrated":
            check_number("receiver.list_power", share, 0)
            if powers is None or detector.gives_probabilities or detector.knows != "nothing":
                raise InputError(
                    "receiver.list_power needs a simulated scenario and scores that are powers. Set it to null."
                )
            levels = (share * powers).tolist()
        trials.append(
            MessageTrial(
                **common, receiver=Receiver(detector, code, threshold=levels, list_size=decision.top_k, **receiver)
            )
        )
    return trials


def _draw(
    scenario: Any, seed: int, device: torch.device, precision: torch.dtype, stream: str, start: int, count: int
) -> Any:
    scene = scenario.sample(count, seed, start=start, stream=stream, device=device)
    return replace(scene, observation=scene.observation.to(precision=precision))


def _block(scenario: Scenario | UnsourcedScenario, device: torch.device) -> int:
    """Scenes that keep the machine busy, and yet report often."""
    if isinstance(scenario, UnsourcedScenario):
        return max(1, min(4, 128 // (scenario.code.sub_slots * scenario.aps)))
    links = _BLOCK_LINKS * (16 if device.type == "cuda" else 1)
    return max(1, min(256, links // (scenario.aps * scenario.devices), 2**29 // scenario.bytes_per_scene()))


def _point(config: Settings, typed: frozenset[str], columns: Settings, say: Callable[[str], None]) -> Point:
    scenario, device = make_scenario(config["scenario"], say), device_of(config["device"])
    if not isinstance(scenario, Scenario | UnsourcedScenario):
        raise InputError("A mixture is for training. To evaluate, choose one scenario.")
    for key in ("batch_size", "calibration_scenes"):
        if config[key] is not None:
            check_count(key, config[key])
    stop = Stop(config["scenes"], config["errors"], config["max_scenes"])
    if isinstance(scenario, UnsourcedScenario):
        trials = make_trials(config, typed, scenario.code, scenario.powers)
        stop = stop if "max_scenes" in typed else replace(stop, max_scenes=min(stop.max_scenes, _MOST_FRAMES))
    else:
        trials = make_trials(config, typed, None)
        if (config["top_k"] or 0) > scenario.devices:
            raise InputError(f"top_k is {config['top_k']}, but there are only {scenario.devices} devices.")
    block = config["batch_size"] or _block(scenario, device)
    calibration = config["calibration_scenes"] or max(4, min(2 * _block(scenario, torch.device("cpu")), stop.most // 2))
    draw = partial(_draw, scenario, config["seed"], device, precision_of(config["precision"]))
    return Point(trials, draw, block, stop, calibration, {"scenario": config["scenario"]["name"]} | columns)


def _check(point: Point) -> None:
    observation = point.draw("test", 0, 1).observation
    for trial in point.trials:
        trial.check(observation)


def make_points(config: Settings, typed: frozenset[str], say: Callable[[str], None]) -> list[Point]:
    points = [_point(own, typed | set(columns), columns, say) for own, columns in _swept(config, typed)]
    for point in points:
        _check(point)
    return points
