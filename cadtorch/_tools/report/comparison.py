"""`compare`, and the loop that it shares with evaluate.py: run the points, and keep the results up to date."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from cadtorch._core.errors import InputError
from cadtorch._core.progress_bar import progress_bar
from cadtorch._core.scene import Scene
from cadtorch._engine.decision.rule import Decision
from cadtorch._engine.runtime.combinations import CHANNELS, UNSOURCED, check_combination
from cadtorch._engine.runtime.wrappers import bare, double
from cadtorch._tools.evaluation import sweep as sweeps
from cadtorch._tools.evaluation.messages import MessageTrial
from cadtorch._tools.evaluation.montecarlo import MonteCarlo
from cadtorch._tools.evaluation.plan import Sampling, scene_point, simulated_point
from cadtorch._tools.evaluation.trials import Trial
from cadtorch._tools.report.results import Results
from cadtorch.detectors import Detector
from cadtorch.detectors.saving import name_of
from cadtorch.scenarios import Scenario
from cadtorch.unsourced import Receiver, UnsourcedScenario

Detectors = Detector | Sequence[Detector] | Mapping[str, Detector | Sequence[Detector]]


def measure(driver: MonteCarlo, command: str = "") -> Iterator[tuple[Results, float]]:
    """The results so far and the share of the work that is done, as they grow."""
    points = driver.points
    done = [point.rows(saved) if saved else ([], []) for point, saved in zip(points, driver.progress, strict=True)]
    sweep, family, *_ = *points[0].swept, None, None
    for index, point in enumerate(points):
        for progress in driver.run(index):
            done[index] = point.rows(progress)
            rows, curves = ([each for part in done for each in part[column]] for column in (0, 1))
            share = (index + point.stop.share_done(progress.tallies)) / len(points)
            yield Results(rows, curves, sweep, command, family), share


def _labelled(detectors: Any) -> list[tuple[str, Detector]]:
    if isinstance(detectors, Mapping):
        lists = {
            str(label): own if isinstance(own, list | tuple) and own else [own] for label, own in detectors.items()
        }
        labelled = [(label, bare(each)) for label, own in lists.items() for each in own]
    else:
        members = map(bare, detectors if isinstance(detectors, Iterable) else [detectors])
        labelled = [(name_of(type(each)).rpartition(".")[2], each) for each in members]
    if not labelled or not all(isinstance(each, Detector) for _, each in labelled):
        raise InputError(
            "compare takes detectors by label, such as {'CAD': cadtorch.CAD()}; each one built, not a class."
        )
    if not isinstance(detectors, Mapping) and len(dict(labelled)) < len(labelled):
        raise InputError("Two detectors are of one class. Give each a label: {'few': CAD(...), 'many': CAD(...)}.")
    return labelled


def _config_key(key: str) -> str:
    """A bare name such as `snr_db` is the scenario's."""
    return key if key.partition(".")[0] in ("seed", "scenario", "detector", *sweeps.LINK_KEYS) else f"scenario.{key}"


def _trial(label: str, detector: Detector, source: Any, swept: dict[str, Any], **fields: Any) -> Trial:
    """The detector at a point of the sweep. A key that it lacks leaves its signature as it is."""
    bearing = {key: value for key, value in swept.items() if sweeps.bears_on(detector, key)}
    fields |= {"name": name_of(type(detector)), "label": label, "signature": repr((id(detector), bearing))}
    detector, decision = sweeps.changed_detector(detector, bearing), fields["decision"]
    if isinstance(source, UnsourcedScenario):
        receiver = Receiver(detector, source.code, threshold=decision.threshold, list_size=decision.top_k)
        return MessageTrial(detector=detector, receiver=receiver, **fields)
    return Trial(detector=detector, history=not swept, **fields)


def _source(source: Any, swept: dict[str, Any]) -> Any:
    """The scenario at a point of the sweep."""
    source = source[swept["scenario"]] if isinstance(source, Mapping) else source
    if not isinstance(source, Scenario | UnsourcedScenario | Scene):
        raise InputError(
            f"compare takes a scenario, such as cadtorch.scenarios.urban(), or a Scene; not a {type(source).__name__}."
        )
    if isinstance(source, Scene) and (keys := [key for key in swept if key.startswith(("scenario.", "seed"))]):
        raise InputError(f"{keys[0]} cannot be swept over a given Scene. Give a scenario.")
    changes = {key.removeprefix("scenario."): value for key, value in swept.items() if key.startswith("scenario.")}
    return sweeps.changed_scenario(source, changes) if changes else source


def _in_float64(detector: Detector) -> Detector:
    """A copy, so that the user's own keeps its precision."""
    double(detector := copy.deepcopy(detector))
    return detector


def _device(detectors: Iterable[Detector], scenario: object) -> torch.device:
    if isinstance(scenario, Scene):
        return scenario.observation.device
    return next((weight.device for each in detectors for weight in each.parameters()), torch.device("cpu"))


def compare(
    detectors: Detectors,
    scenario: Scenario | UnsourcedScenario | Scene | Mapping[str, Any],
    scenes: int | None = None,
    *,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    seed: int = 0,
    threshold: float | str | None = None,
    top_k: int | None = None,
    false_alarm: float | None = None,
    errors: int = Sampling.errors,
    max_scenes: int | None = None,
    calibration_scenes: int | None = None,
    batch_size: int | None = None,
    device: torch.device | str | None = None,
    precision: torch.dtype | None = None,
    channels: bool = False,
    progress: bool = True,
) -> Results:
    """Run detectors on the same scenes, and return their error rates with 95 % intervals.

    Args:
        detectors: by label, such as {"CAD": CAD()}; or a list, or one. Under one label, a list holds several
            trainings of one model, which make one row.
        scenario: one that draws scenes; a `Scene` of your own; or several of these by name, which are swept over.
        scenes: how many. None takes a whole `Scene`, and otherwise stops on `errors` or `max_scenes`.
        sweep: one key or two with their values, such as {"snr_db": [0, 5, 10]}. A key is a field of the scenario,
            `seed`, `neighbors`, `neighbor_radius_m`, `fronthaul.NAME` or `detector.NAME`. The first is the x axis.
        seed: for the pilots, a random layout and the scenes.
        threshold: a number or "auto". None calibrates on separate scenes, and is "auto" for a `Scene`.
        top_k: keep this many devices instead.
        false_alarm: or set the threshold for this false-alarm rate, with no labels.
        errors: without `scenes`, stop when every detector has made this many errors.
        max_scenes: or at this many scenes; by default 500, or 10 frames.
        calibration_scenes: None is half of the run, from 4 up to two batches.
        batch_size: scenes at a time; None follows their size.
        device: the detectors are moved there. None is that of the `Scene`, or else of the detectors' weights.
        precision: torch.float32 or torch.float64.
        channels: also estimate the detected devices' channels, and give their `nmse`.
        progress: show a progress bar.
    """
    labelled, axes = _labelled(detectors), {_config_key(key): values for key, values in (sweep or {}).items()}
    if "scenario" in axes:
        raise InputError("To sweep over scenarios, give them by name in place of one: {'Urban': urban(), ...}.")
    axes |= {"scenario": list(scenario)} if isinstance(scenario, Mapping) else {}
    for key in axes:
        if not any(sweeps.bears_on(each, key) for _, each in labelled):
            raise InputError(f"None of the detectors has the argument {key.removeprefix('detector.')}.")
    sampling = Sampling(
        seed=seed,
        scenes=scenes,
        errors=errors,
        max_scenes=max_scenes,
        calibration_scenes=calibration_scenes,
        batch_size=batch_size,
        device=device or _device((each for _, each in labelled), scenario),
        precision=precision,
    )
    if (precision or (isinstance(scenario, Scene) and scenario.observation.precision)) == torch.float64:
        labelled = [(label, _in_float64(each)) for label, each in labelled]
    decision, points = Decision(threshold, top_k, false_alarm), []
    for swept in sweeps.grid(axes):
        source, columns = _source(scenario, swept), {key: swept[_config_key(key)] for key in sweep or {}}
        check_combination({UNSOURCED: isinstance(source, UnsourcedScenario), CHANNELS: channels})
        trials = [_trial(*each, source, swept, decision=decision, channels=channels) for each in labelled]
        for trial in trials:
            trial.detector.to(sampling.device)
        point_of = scene_point if isinstance(source, Scene) else simulated_point
        points.append(
            point_of(trials, source, replace(sampling, seed=swept.get("seed", seed)), swept=swept, columns=columns)
        )
    with progress_bar(progress) as show:
        for results, share in measure(MonteCarlo(points)):  # noqa: B007
            show(share)
    return results
