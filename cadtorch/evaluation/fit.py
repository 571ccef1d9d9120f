"""The check of fit, with the detector that it runs, and the false-alarm rate that decoys show."""

import math
from dataclasses import replace

import numpy as np
import torch

from cadtorch.core.observation import Observation
from cadtorch.decision.decoys import NoDecoysError, decoy_count
from cadtorch.decision.false_alarm import Read, reader_of, silent_scores, spread_over
from cadtorch.decision.fit import BUDGET, Fit, fit_of
from cadtorch.decision.models import work
from cadtorch.decision.rule import Decision
from cadtorch.detectors import Detector, MLLocal

_WANTED_DECOYS, _MOST_RUNS, _MOST_REPEATS, _GROUPS = 2000, 32, 4, 4
_SHARE_OF_BUDGET = 0.15


def model_fit(read: Read, scenes: int) -> Fit:
    """The check of fit on scenes that are read as they are needed."""
    return fit_of(MLLocal(), read, scenes)


@torch.no_grad()
def estimated_false_alarm(detector: Detector, decision: Decision, read: Read, scenes: int) -> float | None:
    """The share of decoys that pass the threshold, on a few scenes. None if there are none, or it costs too much."""
    first = read(0, 1)
    cost = work(first) * first.aps
    if detector.knows == "truth" or 2 * cost > BUDGET:
        return None
    wanted = min(_MOST_RUNS, _MOST_REPEATS * scenes, math.ceil(_WANTED_DECOYS / decoy_count(first.devices)))
    runs = max(1, min(wanted, int(_SHARE_OF_BUDGET * BUDGET / cost)))
    used = min(runs, scenes)
    passed: list[np.ndarray] = []
    for span in spread_over(scenes, used, math.ceil(used / _GROUPS)):
        observation = read(*span)
        plain = detector(observation)
        threshold = decision(plain).threshold.cpu().numpy()[:, None]
        for _ in range(runs // used):
            try:
                passed.append((silent_scores(detector, observation, plain, len(passed)) > threshold).ravel())
            except NoDecoysError:
                return None
    return float(np.concatenate(passed).mean())


def check_fit(observation: Observation, detector: Detector | None = None, threshold: float | str = "auto") -> Fit:
    """Check on a few scenes, with no labels, whether the observation's model explains its signals.

    It tries delays, offsets, subcarrier delays, tones and a conjugated y, and tests the noise
    power. With a `detector`, it also estimates that detector's false-alarm rate at `threshold`.
    """
    read = reader_of(observation)
    observation.shard.refuse("check_fit", "needs every AP")
    fit = model_fit(read, observation.scenes)
    if detector is None:
        return fit
    return replace(fit, false_alarm=estimated_false_alarm(detector, Decision(threshold), read, observation.scenes))
