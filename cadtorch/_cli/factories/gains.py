"""The keys `learn_gains` and `learning_slots`: scenes get learned gains in place of any that they bring."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from cadtorch._cli.config.schema import Settings
from cadtorch._cli.factories.detectors import fronthaul_of
from cadtorch._cli.factories.signal_file import allowances_of
from cadtorch._core.errors import InputError, check_count
from cadtorch._core.observation import Observation
from cadtorch._core.scene import Scene
from cadtorch._tools.evaluation.messages import MessageTrial
from cadtorch._tools.evaluation.montecarlo import Point
from cadtorch._tools.evaluation.trials import Trial
from cadtorch.detectors.gains.covariances import CovarianceLearner
from cadtorch.detectors.gains.learner import GainLearner, blocks_of

_SIMULATED_SLOTS = 100


def learned_gains(
    config: Settings,
    trials: Sequence[Trial],
    read: Callable[[int, int], Observation],
    available: int | None,
    notes: list[str],
) -> GainLearner | None:
    """Learn as the config asks, from the first slots that `read` gives by start and count, and add to `notes`."""
    source, slots = config["learn_gains"], config["learning_slots"]
    if source is False:
        if slots is not None:
            raise InputError("learning_slots needs learn_gains=true.")
        return None
    for trial in trials:
        if isinstance(trial, MessageTrial):
            raise InputError("learn_gains does not apply to unsourced access, where a codeword belongs to no device.")
        if trial.detector.knows == "truth":
            raise InputError(f"learn_gains does not apply to {trial.label}, a bound that needs the true gains.")
    if config["batch_size"] is not None:
        check_count("batch_size", config["batch_size"])
    slots = (available or _SIMULATED_SLOTS) if slots is None else slots
    check_count("learning_slots", slots, 0, available or float("inf"))
    is_spatial = any(trial.detector.knows == "covariances" for trial in trials)
    learner = (CovarianceLearner if is_spatial else GainLearner)(
        None if source is True else source,
        neighbors=config["neighbors"],
        neighbor_radius_m=config["neighbor_radius_m"],
        fronthaul=fronthaul_of(config),
    )
    first = 0 if available else learner.slots  # a simulation goes on with slots that it has not seen
    for start, count in blocks_of(slots, config["batch_size"] or learner.block_slots):
        learner.add(read(first + start, count).allowing(**allowances_of(config)))
    summary = f"{'Covariances' if is_spatial else 'Gains'} are learned from {learner.slots:,} slots."
    if slots:
        summary += f" That sent {learner.fronthaul_bytes / 1e6:,.0f} MB between the APs, which no row counts."
    notes += [summary, *(f"Warning: {each}" for each in learner.warnings)]
    if learner.stay is not None:
        notes.append(f"Active devices stay so with a probability of {learner.stay:.2f}, which is used as stay.")
    return learner


def with_gains(scene: Scene, learner: GainLearner | None) -> Scene:
    return scene if learner is None else replace(scene, observation=learner.apply(scene.observation))


def with_learned_gains(point: Point, scenario: Any, config: Settings, say: Callable[[str], None]) -> Point:
    """A simulated point whose gains are learned from a stream of slots that it is never scored on."""
    if config["learn_gains"] is not False and not getattr(scenario, "static", False):
        raise InputError("learn_gains needs devices that stand still: scenario.static=true, or data=FILE.")
    notes: list[str] = []
    learner = learned_gains(
        config, point.trials, lambda *slots: point.draw("learning", *slots).observation, None, notes
    )
    if learner is None:
        return point
    for note in notes:
        say(note)
    return replace(
        point,
        draw=lambda stream, start, count: with_gains(point.draw(stream, start, count), learner),
        columns=point.columns | {"learned_from_slots": learner.slots},
        notes=point.notes + notes,
        files={"gains.npz": learner.save},
    )
