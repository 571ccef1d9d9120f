"""The last step of a call: a device is declared only if leaving it out makes the signal significantly less likely.

The evidence is a surprise: -ln of the chance that a silent device would show as much. That chance is exact while the
devices fill few of the pilot's dimensions. Judge any change of the rule with `python -m benchmarks.decisions`.
"""

import math
from dataclasses import replace
from typing import Literal, NamedTuple, Protocol

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import normalize

from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._engine.decision.readout import Readout
from cadtorch._engine.decision.threshold import score_at
from cadtorch._engine.likelihood import Likelihood, SignatureState
from cadtorch._engine.pursuit.significance import of_best, surprise

STRICT_FALSE_ALARM = 4e-4
"""Evidence that silent devices reach at this rate declares a device, so an empty scene brings almost none."""
STRICT = -math.log(STRICT_FALSE_ALARM)
_NEAR, _CROWDING = 3.0, 4.0
"""If k devices have less than `_NEAR` times the strict evidence, about as many lie just below it. The rate may then
rise 1 + `_CROWDING` k² fold, for devices whose scores stand out too."""
_SILENT_QUANTILE = 0.9
"""A crowded fit lends silent devices evidence. It is measured at this quantile of the low scorers, and taken off."""
_LIGHT_LOAD = 0.4
"""While the estimates take up less than this share of the pilot's dimensions, the chances hold as they are."""
_UNLIKELY = 0.1
_SIGNATURE_STEPS = 8
_LEAST_SHARE = 1e-9


Use = Literal["decides", "adds"]
"""What evidence does to a detector's own threshold. It `adds` only devices, under a light load, as it does to any
probabilities."""


class Evidence(NamedTuple):
    surprise: Float[Tensor, "scenes devices"]
    load: Float[Tensor, " scenes"]

    @property
    def is_light(self) -> Bool[Tensor, " scenes"]:
        return self.load < _LIGHT_LOAD


def _signatures(likelihood: Likelihood, gamma: Tensor, shares: Tensor | None) -> SignatureState | None:
    """The detector's own, with what it does not give fitted at its powers."""
    state = likelihood.init()
    if state is None:
        return None
    is_given = shares is not None and shares.shape == state.shares.shape
    if shares is not None and is_given:
        state = replace(state, shares=normalize(shares.nan_to_num(0, 0, 0) + 1e-30, 1, 2, 0).clamp_min(_LEAST_SHARE))
    for _ in range(0 if is_given and not likelihood.model.tones else _SIGNATURE_STEPS):
        _, state = likelihood.step(gamma, state)
    return state


class _Scales:
    """Weighs each device's evidence at the detector's powers, with one more call of the likelihood."""

    def __init__(self, estimate: Estimate, observation: Observation, alive: Bool[Tensor, "scenes aps"]) -> None:
        assert estimate.gamma is not None
        shard, live = observation.shard, alive[..., None]
        likelihood = estimate.likelihood or Likelihood(observation)
        gamma = estimate.gamma.to(observation.precision).clamp_min(0).minimum(likelihood.ceiling())
        ratio, looks, load = likelihood.left_out(gamma, _signatures(likelihood, gamma, estimate.shares))
        self._shard, self._trials, self._prior = shard, likelihood.signatures, observation.prior
        self._heights, self._looks = (ratio * (looks * live)).nan_to_num(0), (looks * live).to(ratio)
        aps = shard.total(live.sum(1)).clamp_min(1)
        self._load = shard.total((load * alive).sum(1)) / aps[:, 0]
        best = shard.best((self._heights - self._looks) * self._looks.clamp_min(1).rsqrt())
        self._tests = [self._at(best, aps)]
        if observation.network_aps > 1 and self._trials == 1:
            height, looks = (shard.total(each.sum(1)) for each in (self._heights, self._looks))
            self._tests.append(surprise(height, looks.clamp_min(1)))
        self._is_alone = observation.network_aps == 1

    def _at(self, ap: Int[Tensor, "scenes devices"], chances: Tensor | int) -> Tensor:
        height, looks = (self._shard.at(each.expand_as(self._heights), ap) for each in (self._heights, self._looks))
        return of_best(surprise(height, looks.clamp_min(1)), chances * self._trials)

    def weigh(self, readout: Readout) -> Evidence:
        """At the AP that shows the most, at all APs together, or at the serving AP: whichever surprises most."""
        tests = self._tests if readout.fused or self._is_alone else [*self._tests, self._at(readout.ap, 1)]
        found = of_best(torch.stack(tests).amax(0), float(len(tests))).to(self._heights.dtype)
        if self._prior is not None:  # a sure prior needs no evidence
            found = torch.where(self._prior[:, 0] == 1, torch.inf, found * (self._prior[:, 0] > 0))
        return Evidence(found, self._load)


def share_in_doubt(probabilities: Float[Tensor, "scenes devices"]) -> Float[Tensor, " scenes"]:
    """The share of devices whose probability is near neither 0 nor 1."""
    return ((probabilities > _UNLIKELY) & (probabilities < 1 - _UNLIKELY)).float().mean(1)


def _lent_to_the_silent(found: Tensor, is_low: Bool[Tensor, "scenes devices"]) -> Float[Tensor, "scenes 1"]:
    """Efron's empirical null, as a shift: evidence of silent devices should be a unit exponential."""
    shown = torch.where(is_low, found, torch.nan).nanquantile(_SILENT_QUANTILE, 1, keepdim=True)
    return (shown + math.log1p(-_SILENT_QUANTILE)).nan_to_num(0).clamp_min(0)


def _corrected(readout: Readout, threshold: Tensor, evidence: Evidence, use: Use) -> tuple[Tensor, Tensor]:
    """The threshold on the scores, moved to where the evidence puts it; and the devices above it that lack evidence."""
    scores = readout.scores
    stands_out = scores > threshold[:, None]
    if use == "adds" or readout.estimate.logits is not None:  # such scores have weighed the evidence already
        detected = stands_out | ((evidence.surprise > STRICT) & evidence.is_light[:, None])
    else:
        lent = _lent_to_the_silent(evidence.surprise, ~stands_out)
        found = evidence.surprise - lent
        near = ((found > STRICT) & (found < _NEAR * STRICT)).sum(1, keepdim=True)
        # What is lent scatters about as widely as it is large, so a device with a low score must clear it once more.
        detected = found > torch.where(stands_out, STRICT - (_CROWDING * near**2).log1p(), STRICT + lent)
    lowest = torch.where(detected, scores, torch.inf).amin(1)
    below = torch.where(scores < lowest[:, None], scores, -torch.inf).amax(1)
    moved = torch.where(
        threshold < lowest, threshold.maximum(below), lowest.nextafter(-torch.inf * lowest.new_ones(()))
    )
    return moved, (scores > moved[:, None]) & ~detected


class Judge(Protocol):
    """What a detector says about its own scores."""

    def auto_threshold(self, readout: Readout) -> Tensor: ...

    def probabilities(self, readout: Readout, evidence: Evidence | None) -> Tensor | None: ...


class Conclusion(NamedTuple):
    """The fields of `Result` that hold the automatic decision."""

    threshold: Float[Tensor, " scenes"]
    probabilities: Float[Tensor, "scenes devices"] | None
    doubted: Bool[Tensor, "scenes devices"] | None = None
    evidence: Float[Tensor, "scenes devices"] | None = None
    is_light: Bool[Tensor, " scenes"] | None = None

    def detected(self, scores: Float[Tensor, "scenes devices"]) -> Bool[Tensor, "scenes devices"]:
        above = scores > self.threshold[:, None]
        return above if self.doubted is None else above & ~self.doubted


@torch.no_grad()
def decide(
    judge: Judge, readout: Readout, blind: Readout, alive: Bool[Tensor, "scenes aps"], use: Use | None
) -> tuple[Conclusion, Conclusion]:
    """For both read-outs. The detector sets a threshold, which each device's evidence then corrects as `use` says."""
    estimate = readout.estimate
    scales = _Scales(estimate, readout.observation, alive) if use and estimate.gamma is not None else None
    conclusion = _conclude(judge, readout, scales, use)
    return conclusion, conclusion if blind is readout else _conclude(judge, blind, scales, use)


def _conclude(judge: Judge, readout: Readout, scales: _Scales | None, use: Use | None) -> Conclusion:
    evidence = None if scales is None else scales.weigh(readout)
    probabilities = judge.probabilities(readout, evidence)
    if probabilities is None or probabilities is readout.scores:
        threshold = judge.auto_threshold(readout).nan_to_num(0, 0, 0)
    else:
        cut = judge.auto_threshold(readout._replace(scores=probabilities))
        threshold = score_at(cut, probabilities, readout.scores)
    if evidence is None or use is None:
        return Conclusion(threshold, probabilities)
    threshold, doubted = _corrected(readout, threshold, evidence, use)
    return Conclusion(threshold, probabilities, doubted, evidence.surprise, evidence.is_light)
