"""Detectors that know the gains and score each device by its log-likelihood ratio."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cadtorch._core.errors import check_number
from cadtorch._engine.decision.readout import Readout
from cadtorch._engine.decision.threshold import ratio_threshold
from cadtorch.detectors.base import Detector

_FIRST_GUESS = 0.1


@dataclass(eq=False, kw_only=True, repr=False)
class RatioDetector(Detector):
    """Scores are log-likelihood ratios, for which the threshold of least AER is 0 at any activity rate."""

    knows = "gains"

    def auto_threshold(self, readout: Readout) -> Tensor:
        return ratio_threshold(readout)


@dataclass(eq=False, kw_only=True, repr=False)
class BayesDetector(RatioDetector):
    """An iteration on probabilities of activity.

    Args:
        iterations: how many iterations to run.
        activity: the share of devices that are active, K/N. None estimates it, by expectation-maximisation. A
            `prior` takes its place.
        damping: the share of the way that an iteration moves.
    """

    iterations: int = 20
    activity: float | None = None
    damping: float = 0.4

    takes_prior = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("detector.damping", self.damping, 0, 1, above=True)
        if self.activity is not None:
            check_number("detector.activity", self.activity, 0, 1)

    def first_rate(self, like: Tensor, prior: Tensor | None = None) -> Tensor:
        if prior is not None:
            return prior.to(like)
        rate = _FIRST_GUESS if self.activity is None else self.activity
        return torch.full_like(like[..., :1], min(max(rate, 1e-6), 1 - 1e-6))

    def posterior(self, evidence: Tensor, rate: Tensor, prior: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Each device's probability, and the next activity rate, to which devices count as far as there is evidence."""
        probability = torch.sigmoid(evidence + rate.logit())
        if self.activity is not None or prior is not None:
            return probability, rate
        counted = (evidence != 0).to(evidence.dtype)
        return probability, ((probability * counted).sum(-1, keepdim=True) + 0.5) / (counted.sum(-1, keepdim=True) + 2)
