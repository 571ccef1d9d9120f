"""Detectors that know the gains and score each device by its log-likelihood ratio."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from jaxtyping import Bool
from torch import Tensor

from cadtorch.detectors.base import Detector
from cadtorch.detectors.readout import Readout
from cadtorch.errors import InputError, check_number
from cadtorch.likelihood import Likelihood
from cadtorch.network.fronthaul import Links
from cadtorch.observation import Observation
from cadtorch.result import Estimate, Result

_FIRST_GUESS = 0.1
_SURE = 40.0
"""Evidence is sent clipped to this, so that a quantiser spends its levels where decisions are made."""


@dataclass(eq=False, kw_only=True, repr=False)
class RatioDetector(Detector):
    """Scores are log-likelihood ratios, for which the threshold of least AER is 0 at any activity rate."""

    knows = "gains"

    def auto_threshold(self, readout: Readout) -> Tensor:
        return torch.zeros_like(readout.scores[:, 0])


@dataclass(eq=False, kw_only=True, repr=False)
class BayesDetector(RatioDetector):
    """An iteration on probabilities of activity.

    Args:
        iterations: T.
        activity: K/N. None estimates it along the way, by expectation-maximisation.
        damping: the share of the way that an iteration moves.
    """

    iterations: int = 20
    activity: float | None = None
    damping: float = 0.4

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("detector.damping", self.damping, 0, 1, above=True)
        if self.activity is not None:
            check_number("detector.activity", self.activity, 0, 1)

    def first_rate(self, like: Tensor) -> Tensor:
        rate = _FIRST_GUESS if self.activity is None else self.activity
        return torch.full_like(like[..., :1], min(max(rate, 1e-6), 1 - 1e-6))

    def posterior(self, evidence: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        """Each device's probability, and the next activity rate, to which devices count as far as there is evidence."""
        probability = torch.sigmoid(evidence + rate.logit())
        if self.activity is not None:
            return probability, rate
        counted = (evidence != 0).to(evidence.dtype)
        return probability, ((probability * counted).sum(-1, keepdim=True) + 0.5) / (counted.sum(-1, keepdim=True) + 2)


@dataclass(eq=False, kw_only=True, repr=False)
class CADBayes(BayesDetector):
    """Each AP holds a probability π per device, sets γ = π g, and sums its neighbours' evidence with its own."""

    topology = "decentralised"

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        gains = observation.gains
        assert gains is not None
        likelihood, sent, inbox = Likelihood(observation), links.bytes_per_round(), None
        rate = self.first_rate(gains)
        probability = rate.expand_as(gains)
        for t in range(self.iterations):
            gamma = probability * gains
            own = likelihood(gamma).without_self(gamma).evidence(gains, observation.antennas)
            inbox = links.exchange(t, own.clamp(-_SURE, _SURE), inbox)
            evidence = own + inbox.total(inbox.table)
            target, rate = self.posterior(evidence, rate)
            probability = probability.lerp(target, self.damping)
            yield Estimate(evidence, probability * gains, (t + 1) * sent)


@dataclass(eq=False, kw_only=True, repr=False)
class Genie(RatioDetector):
    """A bound, not a detector: each device's likelihood ratio over all APs, given every other device's true state."""

    knows = "truth"
    topology = "central"

    def forward(  # type: ignore[override]
        self, observation: Observation, active: Bool[Tensor, "scenes devices"] | None = None, history: bool = False
    ) -> Result:
        self.check(observation)
        if active is None or tuple(active.shape) != (observation.scenes, observation.devices):
            raise InputError("Genie is a bound and needs the truth: `active`, of shape [scenes, devices].")
        return self._run(observation.to(precision=torch.float64), history, active=active)

    def detect(self, observation: Observation, links: Links, active: Tensor | None = None) -> Iterator[Estimate]:
        gains = observation.gains
        if active is None or gains is None:
            raise InputError("Genie needs the truth: call it as Genie()(observation, active).")
        gamma = gains * active[:, None]
        evidence = Likelihood(observation)(gamma).without_self(gamma).evidence(gains, observation.antennas)
        yield Estimate(evidence.sum(1, keepdim=True).expand_as(gains), gamma)
