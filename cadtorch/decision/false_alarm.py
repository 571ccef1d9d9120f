"""False-alarm rates with no labels: what decoy pilots score is what silent devices score."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from jaxtyping import Float

from cadtorch.core.errors import InputError, check_number
from cadtorch.core.observation import Observation
from cadtorch.core.result import Result
from cadtorch.decision.decoys import decoy_count, with_decoys

Detect = Callable[[Observation], Result]
Read = Callable[[int, int], Observation]
"""From a start and a count to those scenes."""

_WANTED_ALARMS, _LEAST_ALARMS = 200, 20
"""Decoys above the threshold, which fix the rate to about 7 % and 22 %."""
_USUAL_RUNS, _MOST_RUNS = 256, 5000
"""Scenes run with decoys: at most the first to get the wanted alarms, and the second to get the least."""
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


def _by_rank(values: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Move values from their places among sorted `old` ones to the same places among sorted `new` ones."""
    between = np.interp(values, old, new) + values - values.clip(old[0], old[-1])
    first, last = np.searchsorted(old, values), np.searchsorted(old, values, "right")
    shared = first + (last - first) * np.arange(len(values)) // len(values)  # ties, as at a score of 0, spread evenly
    return np.where(last > first, new[shared.clip(max=len(new) - 1)], between)


def silent_scores(detect: Detect, observation: Observation, plain: Result, index: int) -> Float[np.ndarray, "scenes n"]:
    """A sample of the scores that silent devices have in `plain`, the result without decoys.

    Decoys take a little power from the devices. So each decoy's score is carried over to `plain` by its rank among
    the devices' scores.
    """
    devices = observation.devices
    scores = detect(with_decoys(observation, decoy_count(devices), index)).scores.double().cpu().numpy()
    beside, alone = np.sort(scores[:, :devices]), np.sort(plain.scores.double().cpu().numpy())
    return np.stack([_by_rank(*scene) for scene in zip(scores[:, devices:], beside, alone, strict=True)])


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


def check_rate(rate: float) -> None:
    """Require a rate between 0 and 1."""
    check_number("false_alarm", rate, 0, above=True)
    if rate >= 1:
        raise InputError(f"false_alarm is a rate below 1, such as 0.01, not {rate}.")


@torch.no_grad()
def decoy_threshold(detect: Detect, read: Read, scenes: int, rate: float) -> float:
    """The score that silent devices pass at this rate, over `scenes` scenes. Few scenes are run more than once."""
    runs = runs_needed(rate, read(0, 1).devices)
    used = min(scenes, max(runs, _LEAST_SCENES))
    samples: list[np.ndarray] = []
    for start, count in spread_over(scenes, used, min(math.ceil(used / _GROUPS), _LARGEST_GROUP)):
        observation = read(start, count)
        plain = detect(observation)
        for _ in range(math.ceil(runs / used)):
            samples.append(silent_scores(detect, observation, plain, len(samples)).ravel())
    return float(np.quantile(np.concatenate(samples), 1 - rate, method="higher"))


def false_alarm_threshold(detector: Detect, observation: Observation, rate: float) -> float:
    """The threshold on this detector's scores that gives a false-alarm rate of `rate` on these scenes, with no labels.

    It runs the detector with decoy pilots that nobody sends. The threshold also holds for more scenes like these.
    """
    check_rate(rate)
    if getattr(detector, "knows", None) == "truth":
        raise InputError(f"false_alarm does not apply to {type(detector).__name__}, which is told the truth.")
    return decoy_threshold(detector, reader_of(observation), observation.scenes, rate)
