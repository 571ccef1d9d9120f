"""False-alarm rates with no labels: what decoy pilots score is what silent devices score."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float

from cadtorch._core.errors import InputError
from cadtorch._core.observation import Observation
from cadtorch._core.result import Result
from cadtorch._engine.decision.decoys import NoDecoysError, decoy_count, run_with_decoys
from cadtorch._engine.decision.evidence import STRICT, STRICT_FALSE_ALARM
from cadtorch._engine.decision.rule import Decisions, check_rate

Detect = Callable[[Observation], Result]
Read = Callable[[int, int], Observation]
"""From a start and a count to those scenes."""

_WANTED_ALARMS, _LEAST_ALARMS = 60, 20
"""Decoys above the threshold, which fix the rate to about 13 % and 22 %."""
_USUAL_RUNS, _MOST_RUNS = 256, 5000
"""Scenes run with decoys: at most the first to get the wanted alarms, and the second to get the least."""
_LEAST_RATE_FROM_EVIDENCE = 1e-3
_LEAST_SCENES, _GROUPS, _LARGEST_GROUP = 32, 8, 16


def reader_of(observation: Observation) -> Read:
    """For scenes that are all in memory."""
    if not isinstance(observation, Observation):
        raise InputError(f"Give an Observation, such as scene.observation, not a {type(observation).__name__}.")
    return lambda start, count: observation[start : start + count]


def spread_over(available: int, wanted: int, size: int = 1) -> Iterator[tuple[int, int]]:
    """The start and count of groups of `size` scenes, about `wanted` in all, at even steps through those available."""
    groups = math.ceil(min(wanted, available) / size)
    edges = [group * available // groups for group in range(groups + 1)]
    return ((start, min(size, end - start)) for start, end in itertools.pairwise(edges))


def sampled(detect: Detect, read: Read, scenes: int, wanted: int) -> Iterator[tuple[Observation, Result]]:
    """About `wanted` of the scenes in groups, each with its result."""
    for span in spread_over(scenes, wanted, min(wanted, _LARGEST_GROUP)):
        observation = read(*span)
        yield observation, detect(observation)


def _by_rank(values: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Move values from their places among sorted `old` ones to the same places among sorted `new` ones."""
    between = np.interp(values, old, new) + values - values.clip(old[0], old[-1])
    first, last = np.searchsorted(old, values), np.searchsorted(old, values, "right")
    shared = first + (last - first) * np.arange(len(values)) // len(values)  # ties, as at a score of 0, spread evenly
    return np.where(last > first, new[shared.clip(max=len(new) - 1)], between)


class Silent(NamedTuple):
    """A sample of the silent devices."""

    scores: Float[np.ndarray, "scenes count"]
    declared: np.ndarray
    """Whether the automatic decision would declare them."""

    def passes(self, decisions: Decisions, is_automatic: bool) -> np.ndarray:
        return self.declared if is_automatic else self.scores > decisions.threshold.cpu().numpy()[:, None]


def silent_scores(detect: Detect, observation: Observation, plain: Result, index: int) -> Silent:
    """How silent devices fare in `plain`, the result without decoys.

    Decoys take a little power from the devices. So each decoy's score is carried over to `plain` by its rank among
    the devices' scores.
    """
    devices, result = observation.devices, run_with_decoys(detect, observation, decoy_count(observation.devices), index)
    scores = result.scores.double().cpu().numpy()
    beside, alone = np.sort(scores[:, :devices]), np.sort(plain.scores.double().cpu().numpy())
    carried = np.stack([_by_rank(*scene) for scene in zip(scores[:, devices:], beside, alone, strict=True)])
    declared = carried > plain.threshold.cpu().numpy()[:, None]
    return Silent(
        carried, declared if result.doubted is None else declared & result.detected[:, devices:].cpu().numpy()
    )


def _evidence_suffices(results: list[Result], rate: float) -> bool:
    """Under a light load, the devices that show no evidence are the silent ones, and no decoys are needed."""
    evidence = [each.evidence for each in results if each.is_light is not None and each.is_light.all()]
    if rate < _LEAST_RATE_FROM_EVIDENCE or len(evidence) < len(results):
        return False
    found = torch.cat([each for each in evidence if each is not None])
    alarms = rate * int((found <= STRICT).sum())
    hides_few = (
        int(((found > STRICT) & (found < 2 * STRICT)).sum()) < alarms / 4 + 1
    )  # else weak devices lie among them
    return hides_few and alarms >= 2


def runs_needed(rate: float, devices: int) -> int:
    """How many scenes to run with decoys. Raises if that is too many."""
    alarms_per_run = rate * decoy_count(devices)
    if _LEAST_ALARMS / alarms_per_run > _MOST_RUNS:
        least = _LEAST_ALARMS / (_MOST_RUNS * decoy_count(devices))
        raise InputError(
            f"false_alarm = {rate:g} is too rare to measure with decoys. With {devices:,} devices the least is "
            f"{least:.2g}. Set a threshold instead."
        )
    return math.ceil(max(min(_WANTED_ALARMS / alarms_per_run, _USUAL_RUNS), _LEAST_ALARMS / alarms_per_run))


class Cut(NamedTuple):
    threshold: float
    rate: float
    """The share of the silent sample that passes it. Ties, as at a score of 0, make it less than was asked for."""
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, silent: np.ndarray, rate: float) -> "Cut":
        threshold = float(np.quantile(silent, 1 - rate, method="higher"))
        return cls(threshold, float((silent > threshold).mean()))


def _from_evidence(results: list[Result], rate: float) -> Cut:
    """Take the devices that show no significant evidence for the silent ones, but for those that pass by chance."""
    silent = [each.scores[~each.detected if each.evidence is None else each.evidence <= STRICT] for each in results]
    if not (scores := torch.cat(silent).double().cpu().numpy()).size:
        raise InputError("false_alarm cannot be set: there are no decoys, and no device looks silent. Set a threshold.")
    cut = Cut.of(scores, max(rate - STRICT_FALSE_ALARM / 2, 0))
    return cut._replace(rate=cut.rate + STRICT_FALSE_ALARM / 2)


@torch.no_grad()
def decoy_threshold(detect: Detect, read: Read, scenes: int, rate: float) -> Cut:
    """The score that silent devices pass at this rate, over `scenes` scenes. Few scenes are run more than once."""
    runs = runs_needed(rate, read(0, 1).devices)
    used = min(scenes, max(runs, _LEAST_SCENES))
    spans = list(spread_over(scenes, used, min(math.ceil(used / _GROUPS), _LARGEST_GROUP)))
    plain = [detect(read(*span)) for span in spans]
    if _evidence_suffices(plain, rate):
        return _from_evidence(plain, rate)
    samples: list[np.ndarray] = []
    try:
        for span, result in zip(spans, plain, strict=True):
            observation = read(*span)
            for _ in range(math.ceil(runs / used)):
                samples.append(silent_scores(detect, observation, result, len(samples)).scores.ravel())
    except NoDecoysError as error:
        warning = f"{error} So false_alarm is set on the devices that show no evidence, and the true rate may differ."
        return _from_evidence(plain, rate)._replace(warnings=(warning,))
    return Cut.of(np.concatenate(samples), rate)


def false_alarm_threshold(detector: Detect, observation: Observation, rate: float) -> float:
    """The threshold on this detector's scores that gives a false-alarm rate of `rate` on these scenes, with no labels.

    It runs the detector with decoy pilots that nobody sends. The threshold also holds for more scenes like these.
    """
    check_rate(rate)
    if getattr(detector, "knows", None) == "truth":
        raise InputError(f"false_alarm does not apply to {type(detector).__name__}, which is told the truth.")
    cut = decoy_threshold(detector, reader_of(observation), observation.scenes, rate)
    for warning in cut.warnings:
        warnings.warn(warning, stacklevel=2)
    return cut.threshold
