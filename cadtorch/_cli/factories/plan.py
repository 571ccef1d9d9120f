"""From a config to the trials and points of a Monte-Carlo run."""

import copy
import itertools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cadtorch._cli.config.detector_keys import RUN_KEYS, config_keys, detector_class
from cadtorch._cli.config.schema import (
    ALLOWANCES,
    EVALUATE,
    Settings,
    built,
    checked,
    defaults_of,
    flattened,
    hints_in,
    named_defaults,
)
from cadtorch._cli.config.sweep import assign, changes_in, swept_configs, without_keys
from cadtorch._cli.factories.coded import coded_trials, tree_receiver
from cadtorch._cli.factories.detectors import make_detector
from cadtorch._cli.factories.gains import with_learned_gains
from cadtorch._cli.factories.machine import device_of, precision_of
from cadtorch._cli.factories.scenarios import make_scenario
from cadtorch._cli.factories.signal_file import allowances_of
from cadtorch._core.errors import InputError, check_number
from cadtorch._engine.decision.rule import Decision
from cadtorch._engine.runtime import combinations as table
from cadtorch._tools.evaluation.bregman import BregmanTrial
from cadtorch._tools.evaluation.messages import MessageTrial
from cadtorch._tools.evaluation.montecarlo import Point
from cadtorch._tools.evaluation.plan import Sampling, simulated_point
from cadtorch._tools.evaluation.tally import distinct
from cadtorch._tools.evaluation.trials import Trial
from cadtorch._tools.report.names import FigureOptions
from cadtorch.detectors import Detector
from cadtorch.scenarios.mixture import Mixture
from cadtorch.unsourced import CodedScheme, Receiver, TreeCode

_FEATURE_KEYS = {
    table.SHARED: "share_aps",
    table.FILE: "data",
    table.EXPORT: "export",
    table.BREGMAN: "bregman",
    table.LEARN_GAINS: "learn_gains",
}
_NOT_IN_A_LABEL = ("name", "label", "trainer", "checkpoint")
_UNTRAINED = "No detector.checkpoint was given, so it is untrained: its weights are as its constructor made them."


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
    checked(config["sweep"], hints_in("evaluate", group="sweep."), "sweep.")
    if not typed & {"sweep.key", "sweep.values"}:
        config["sweep"] = without_keys(config["sweep"], typed)
    for group in ("receiver", "family"):
        checked(config[group], hints_in("evaluate", group=f"{group}."), f"{group}.")
    return checked(config, EVALUATE)


def _labels(entries: list[Settings]) -> list[str]:
    """An entry's own, or its name and settings. A checkpoint's path never shows: a number tells two apart."""
    shown = [flattened({key: each[key] for key in each if key not in _NOT_IN_A_LABEL}) for each in entries]
    alike = [(each.get("name"), each.get("label"), own) for each, own in zip(entries, shown, strict=True)]
    labels, numbers = [], itertools.count(1)
    for entry, own, kind in zip(entries, shown, alike, strict=True):
        details = [f"{key}={value}" for key, value in own.items()]
        if entry.get("checkpoint") and alike.count(kind) > 1:
            details.append(f"checkpoint {next(numbers)}")
        usual = f"{entry.get('name')} ({', '.join(details)})" if details else entry.get("name")
        labels.append(str(usual if entry.get("label") is None else entry["label"]))
        if labels.count(labels[-1]) > 1:
            raise InputError(f"Two detectors are labelled '{labels[-1]}'. Give each its own label.")
    return labels


def detector_settings(config: Settings, typed: frozenset[str]) -> dict[str, Settings]:
    """By label. With `detectors`, a change under `detector` goes to each one that has that key."""
    if not config["detectors"]:
        return {str(config["detector"].get("name")): config["detector"]}
    entries = [{"name": entry} if isinstance(entry, str) else dict(entry) for entry in config["detectors"]]
    changes, listed = changes_in(config, "detector", typed), {}
    used: set[str] = set()
    for label, own in zip(_labels(entries), entries, strict=True):
        own.pop("label", None)
        keys = changes.keys() & config_keys(detector_class(own.get("name")))
        listed[label] = named_defaults("detector", own["name"]) | {key: changes[key] for key in keys} | own
        used |= keys
    if unused := changes.keys() - used:
        raise InputError(f"None of the detectors has the key detector.{min(unused)}.")
    return listed


def _trainings(settings: Settings) -> list[Settings]:
    """The settings once for each of a list of checkpoints."""
    if not isinstance(files := settings.get("checkpoint"), list):
        return [settings]
    if not 0 < len(files) == len({Path(str(file)).expanduser().resolve() for file in files}):
        raise InputError(f"detector.checkpoint must name each of its files once, not {files}.")
    return [settings | {"checkpoint": file} for file in files]


def _signature(config: Settings, settings: Settings, detector: Detector) -> str:
    """Everything that a trial's counts depend on."""
    alone = detector.topology == "local" and not detector.consensus_rounds
    links = detector.fronthaul.dead_aps if alone else [repr(getattr(detector, key)) for key in RUN_KEYS]
    rest = {key: value for key, value in config.items() if key not in ("detector", *RUN_KEYS)}
    return json.dumps([rest, settings, links], default=str)


def _is_untrained(detector: Detector, settings: Settings) -> bool:
    """Loaded weights are frozen, but for the transformer's."""
    is_loaded = settings.get("checkpoint") or settings.get("pretrained")
    return not is_loaded and any(weight.requires_grad for weight in detector.parameters())


def make_trials(
    config: Settings, typed: frozenset[str], code: TreeCode | CodedScheme | None, powers: Any = None
) -> list[Trial]:
    """`code` makes them unsourced; `powers` is then the expected SNR in each sub-slot, if that is known."""
    if isinstance(code, CodedScheme):
        return coded_trials(config, typed, code)
    decision, trials = Decision(config["threshold"], config["top_k"], config["false_alarm"]), []
    receiver = tree_receiver(config)
    share, threshold = receiver.pop("list_power"), decision.threshold
    if code is None and receiver | {"max_paths": 0} != {"rank_paths": False, "restrict": False, "max_paths": 0}:
        raise InputError("The receiver keys apply to unsourced access, such as scenario=unsourced.")
    listed = detector_settings(config, typed)
    for label, settings in [(name, each) for name, own in listed.items() for each in _trainings(own)]:
        own = {key: value for key, value in settings.items() if key not in ALLOWANCES}
        detector = make_detector(own, config).to(device_of(config["device"]))
        common: Settings = {"name": settings["name"], "label": label, "detector": detector, "decision": decision}
        common["warnings"] = (_UNTRAINED,) if _is_untrained(detector, settings) else ()
        common["signature"] = _signature(config, settings, detector)
        common["allow"], common["channels"] = allowances_of(config, settings), config["channels"]
        if code is None:
            trials.append((BregmanTrial if config["bregman"] else Trial)(**common, history=not config["sweep"]["key"]))
            continue
        used = {table.UNSOURCED: True, table.CHANNELS: config["channels"], table.ASSUMPTIONS: common["allow"]}
        table.check_combination(used, min(common["allow"], default=""))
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


def figure_of(config: Settings) -> FigureOptions:
    return built(FigureOptions, config["figure"], "figure.")


def sampling_of(config: Settings, typed: frozenset[str]) -> Sampling:
    """Unsourced runs have a lower `max_scenes` of their own, unless it is set."""
    plain = {key: config[key] for key in ("seed", "scenes", "errors", "calibration_scenes", "batch_size", "share_aps")}
    stated = "max_scenes" in typed or config["max_scenes"] != defaults_of("evaluate")["max_scenes"]
    return Sampling(
        **plain,
        max_scenes=config["max_scenes"] if stated else None,
        device=device_of(config["device"]),
        precision=precision_of(config["precision"]),
    )


def point_of(
    scenario: Any, config: Settings, typed: frozenset[str], swept: Settings, say: Callable[[str], None]
) -> Point:
    check_keys(config)
    if isinstance(scenario, Mixture):
        raise InputError("A mixture is for training. To evaluate, choose one scenario.")
    trials = make_trials(config, typed, getattr(scenario, "code", None), getattr(scenario, "powers", None))
    details: Settings = {"columns": {"scenario": config["scenario"]["name"]}, "swept": swept}
    point = simulated_point(trials, scenario, sampling_of(config, typed), **details)
    return with_learned_gains(point, scenario, config, say)


def make_points(config: Settings, typed: frozenset[str], say: Callable[[str], None]) -> list[Point]:
    points: list[Point] = []
    said: tuple[str, ...] = ()
    for own, stated, swept in swept_configs(config, typed):
        notes: list[str] = []
        scenario = make_scenario(own["scenario"], notes.append, own["seed"])
        before, said = len(said), distinct([*said, *notes])
        for note in said[before:]:
            say(note)
        points.append(point_of(scenario, own, stated, swept, say))
        points[-1].notes[:0] = notes
    return points


def check_keys(config: Settings) -> None:
    """Refuse keys of the run that do not combine. Detectors and scenarios check themselves."""
    used = {feature: config[key] for feature, key in _FEATURE_KEYS.items()}
    table.check_combination(used | {table.SWEEP: config["sweep"]["key"]})
