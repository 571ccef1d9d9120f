"""The check of fit, with the detector that it runs, and what decoys show of a detector's false alarms."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from cadtorch.core.observation import Observation
from cadtorch.core.scene import Scene
from cadtorch.decision.decoys import NoDecoysError, decoy_count
from cadtorch.decision.false_alarm import Read, reader_of, silent_scores, spread_over
from cadtorch.decision.fit import BUDGET, Fit, fit_of
from cadtorch.decision.gain_check import gains_warning
from cadtorch.decision.models import work
from cadtorch.decision.rule import Decision
from cadtorch.detectors import Detector, MLLocal
from cadtorch.evaluation.rows import WARNING

_WANTED_DECOYS, _MOST_RUNS, _MOST_REPEATS, _GROUPS = 2000, 32, 4, 4
_SHARE_OF_BUDGET = 0.15
_LIKE_DECOYS, _FAR_ABOVE = 0.7, 10.0
"""Detections are no better than guesses if decoys pass this often beside devices. Those devices still count whose score
is so many times any decoy's."""
_STAY_SLOTS, _FEWEST_PAIRS, _SHARE_OF_STAY = 16, 30, 0.25


def _stay_warnings(read: Read, scenes: int) -> tuple[str, ...]:
    """Whether devices that stand out in one slot do so in the next as often as `stay` says."""
    slots = read(0, min(scenes, _STAY_SLOTS))
    if (stay := slots.assumptions.stay) is None or slots.scenes < 2:
        return ()
    found = MLLocal()(slots.allowing(stay=False, prior=False, data_symbols=0)).detected.double()
    rate, pairs = float(found.mean()), float(found[:-1].sum())
    seen = float((found[1:] * found[:-1]).sum()) / max(pairs, 1)
    if pairs < _FEWEST_PAIRS or seen - rate >= _SHARE_OF_STAY * (stay - rate) or stay < rate + 0.1:
        return ()
    return (
        f"stay is {stay:g}, but of the devices found in one slot, {seen:.2f} are found in the next, where chance gives "
        f"{rate:.2f}. The slots look independent: set stay=false.",
    )


@torch.no_grad()
def model_fit(read: Read, scenes: int, fixed: Collection[str] = ()) -> Fit:
    """The check of fit on scenes that are read as they are needed."""
    fit = fit_of(MLLocal(), read, scenes, fixed)
    return replace(fit, warnings=fit.warnings + _stay_warnings(read, scenes))


class FalseAlarms(NamedTuple):
    rate: float
    better_threshold: float | None = None
    """If most detections are no better than decoys, but some stand far above them: a threshold between the two."""


@torch.no_grad()
def estimated_false_alarm(detector: Detector, decision: Decision, read: Read, scenes: int) -> FalseAlarms | None:
    """From the share of decoys that pass, on a few scenes. None if there are none, or it costs too much."""
    first = read(0, 1)
    cost = work(first) * first.aps
    if detector.knows == "truth" or 2 * cost > BUDGET:
        return None
    wanted = min(_MOST_RUNS, _MOST_REPEATS * scenes, math.ceil(_WANTED_DECOYS / decoy_count(first.devices)))
    runs = max(1, min(wanted, int(_SHARE_OF_BUDGET * BUDGET / cost)))
    used = min(runs, scenes)
    passed: list[np.ndarray] = []
    detected, silent, scores = [], [], []
    for span in spread_over(scenes, used, math.ceil(used / _GROUPS)):
        plain = detector(observation := read(*span))
        decisions = decision(plain)
        detected.append(decisions.detected.cpu().numpy().ravel())
        scores.append(plain.scores.cpu().numpy().ravel())
        for _ in range(runs // used):
            try:
                sample = silent_scores(detector, observation, plain, len(passed))
            except NoDecoysError:
                return None
            silent.append(sample.scores.ravel())
            passed.append(sample.passes(decisions, decision.rule == "auto").ravel())
    rate, share = float(np.concatenate(passed).mean()), float(np.concatenate(detected).mean())
    top, every = float(np.concatenate(silent).max()), np.concatenate(scores)
    stand_out = top > 0 and 0 < (every > _FAR_ABOVE * top).mean() < (1 - _LIKE_DECOYS) * share
    return FalseAlarms(rate, math.sqrt(_FAR_ABOVE) * top if stand_out and rate > _LIKE_DECOYS * share else None)


def check_fit(observation: Observation, detector: Detector | None = None, threshold: float | str = "auto") -> Fit:
    """Check on a few scenes, with no labels, whether the observation's model explains its signals.

    It tries delays, offsets, Doppler, subcarrier delays, tones and a conjugated y. It also tests the noise power, the
    gains and `stay`, and looks for a coarse quantiser. `observation.allowing(**fit.model)` uses what it found. With a
    `detector`, it also estimates that detector's false-alarm rate at `threshold`.
    """
    read = reader_of(observation)
    observation.shard.refuse("check_fit", "needs every AP")
    fit = model_fit(read, observation.scenes)
    if observation.gains is not None and (warning := gains_warning(Scene(observation))):
        fit = replace(fit, warnings=(*fit.warnings, warning.removeprefix(WARNING)))
    alarms = detector and estimated_false_alarm(detector, Decision(threshold), read, observation.scenes)
    return replace(fit, false_alarm=alarms.rate) if alarms else fit
