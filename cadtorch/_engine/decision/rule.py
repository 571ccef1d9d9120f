"""From scores to decisions: a threshold, a false-alarm rate, or the top K."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from cadtorch._core.errors import InputError, check_count, check_number
from cadtorch._core.result import Result

_WORDS = ("auto", "per_scene")


class Decisions(NamedTuple):
    detected: Bool[Tensor, "scenes devices"]
    at_aps: Bool[Tensor, "scenes aps devices"]
    threshold: Float[Tensor, " scenes"]


def check_rate(rate: float) -> None:
    """Require a rate between 0 and 1."""
    check_number("false_alarm", rate, 0, above=True)
    if rate >= 1:
        raise InputError(f"false_alarm is a rate below 1, such as 0.01, not {rate}.")


def _top(scores: Tensor, count: int) -> Tensor:
    return torch.zeros_like(scores, dtype=torch.bool).scatter(-1, scores.topk(count).indices, True)


@dataclass(frozen=True)
class Decision:
    """`threshold` is a number, `auto`, `per_scene`, or None until it is calibrated.

    `auto` decides each scene alone, as `per_scene` does, until decoys have found a threshold to take its place.

    In its place, `top_k` keeps that many devices, and `false_alarm` is a rate for which decoys are to find a threshold.
    """

    threshold: float | str | None = None
    top_k: int | None = None
    false_alarm: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.threshold, str) and self.threshold not in _WORDS:
            raise InputError(f"threshold must be a number, auto or per_scene, not '{self.threshold}'.")
        if self.threshold not in (None, *_WORDS):
            check_number("threshold", self.threshold)
        if self.top_k is not None:
            check_count("top_k", self.top_k)
            if self.threshold is not None:
                raise InputError("Give either threshold or top_k, not both.")
        if self.false_alarm is not None:
            check_rate(self.false_alarm)
            if self.threshold is not None or self.top_k is not None:
                raise InputError(f"Give either false_alarm or {'top_k' if self.top_k else 'threshold'}, not both.")

    @property
    def rule(self) -> str:
        if self.top_k is not None:
            return "top_k"
        if self.false_alarm is not None:
            return "false_alarm"
        if isinstance(self.threshold, str):
            return self.threshold
        return "calibrated" if self.threshold is None else "fixed"

    @property
    def is_per_scene(self) -> bool:
        """Whether calling it gives the result's own `detected`."""
        return self.threshold in _WORDS

    def __call__(self, result: Result) -> Decisions:
        assert self.false_alarm is None, "A false-alarm rate decides through the threshold that was found for it."
        scores = result.scores
        if self.top_k is not None:
            if self.top_k > scores.shape[1]:
                raise InputError(f"top_k is {self.top_k}, but there are only {scores.shape[1]} devices.")
            return Decisions(
                _top(scores, self.top_k), _top(result.ap_scores, self.top_k), scores.topk(self.top_k)[0][:, -1]
            )
        if isinstance(self.threshold, float | int):
            threshold = torch.full_like(result.threshold, self.threshold, dtype=torch.float64)
            return Decisions(scores > threshold[:, None], result.ap_scores > threshold[:, None, None], threshold)
        return Decisions(result.detected, result.ap_scores > result.threshold[:, None, None], result.threshold)
