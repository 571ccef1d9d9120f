"""How much of a list of detections is false, estimated from decoys that had no part in its threshold."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from cadtorch._core.observation import Observation
from cadtorch._core.result import Result
from cadtorch._engine.decision.false_alarm import Detect, silent_scores
from cadtorch._engine.decision.rule import Decision

UNTRUSTWORTHY = 0.2
"""A list with a larger false share gets a warning."""
_FIRST_SET = 2**20
"""The index of the first set of decoys. Those that set thresholds count from 0."""
_WANTED_ERROR = 0.025
"""The standard error of the false share at which no more decoys are run."""


class Verdict(NamedTuple):
    false_alarm: float
    """The share of the silent devices that are declared."""
    false_share: float | None
    """The share of the declared devices that are silent; None if none are declared."""


def _silent_share(scores: np.ndarray, silent: np.ndarray) -> float:
    """Storey's estimate: few active devices score less than the median decoy does."""
    median = np.median(silent)
    return min(1.0, float((scores <= median).mean() / (silent <= median).mean()))


@torch.no_grad()
def verdict_of(
    detect: Detect, decision: Decision, parts: Sequence[tuple[Observation, Result]], most_passes: int
) -> Verdict:
    """From some scenes, each group with its plain result. Each pass runs them all with fresh decoys."""
    decisions = [decision(result) for _, result in parts]
    scores = np.concatenate([result.scores.double().cpu().numpy().ravel() for _, result in parts])
    declared = sum(int(each.detected.sum()) for each in decisions)
    silent: list[np.ndarray] = []
    passed = 0
    for _ in range(most_passes):
        for (observation, result), decided in zip(parts, decisions, strict=True):
            sample = silent_scores(detect, observation, result, _FIRST_SET + len(silent))
            silent.append(sample.scores.ravel())
            passed += int(sample.passes(decided, decision.is_per_scene).sum())
        decoys = sum(map(len, silent))
        if math.sqrt(passed + 1) * len(scores) / decoys < _WANTED_ERROR * declared:
            break
    false = passed / decoys * len(scores) * _silent_share(scores, np.concatenate(silent))
    return Verdict(passed / decoys, min(1.0, false / declared) if declared else None)
