"""The default decision: a device is declared only if leaving it out makes the signal significantly less likely.

The evidence is a surprise: -ln of the chance that a silent device would show as much. That chance is exact while the
devices fill few of the pilot's dimensions. The level therefore starts strict. It falls as more devices crowd around it,
since the error rate then weighs a miss more, and since a crowded fit no longer tells the silent devices' evidence.
"""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import normalize

from cadtorch.core.observation import Observation
from cadtorch.core.result import Estimate
from cadtorch.decision.readout import Readout
from cadtorch.likelihood import Likelihood, SignatureState
from cadtorch.pursuit.significance import of_best, surprise

STRICT_FALSE_ALARM = 4e-4
STRICT = -math.log(STRICT_FALSE_ALARM)
_NEAR = 3
"""Evidence from the strict level up to this many times that is near the level."""
_CROWDING = 2.0
"""With k devices near the level, the false-alarm rate is allowed to rise 1 + this times k² fold."""
_LIGHT_LOAD = 0.4
"""The share of the pilot's dimensions that the estimates take up. Under it, the evidence alone decides. Over it, a
detector's probabilities do."""
_BLIND_MARGIN, _CLEAR_GAP = 7.0, 0.22
"""Over that load, the best of many APs lends silent devices evidence. A blind read-out then asks for up to this much
more, while less than this share of the significant devices lie near the level, and so few true ones can be lost."""
_TOO_MANY, _LEAST_LEVEL = 0.45, 3.0
"""If a blind read-out's scores would declare more than this share of the devices, the level is at least this."""
_INFLATED, _FAR_BEYOND, _LOW_SCORE = 1.0, 3.0, 0.1
"""A crowded fit lifts the median evidence of the devices below the threshold over the first number. One with this many
times as much is declared down to this share of the threshold."""
_UNLIKELY, _FAINT_CROWD = 0.1, 0.3
"""Probabilities also decide if more than this share are in doubt: a crowd, too faint to fill any dimension."""
_SIGNATURE_STEPS = 8
_LEAST_SHARE = 1e-9


Use = Literal["decides", "adds"]
"""What evidence does to a detector's own threshold. It `adds` only devices, and only under a light load."""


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


class Scales:
    """Weighs each device's evidence at the detector's powers, with one more call of the likelihood."""

    def __init__(self, estimate: Estimate, observation: Observation, alive: Bool[Tensor, "scenes aps"]) -> None:
        assert estimate.gamma is not None
        shard, likelihood, live = observation.shard, Likelihood(observation), alive[..., None]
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


def _level(scores: Tensor, threshold: Float[Tensor, "scenes 1"], evidence: Evidence, is_blind: bool) -> Tensor:
    """The evidence that a device above the threshold needs."""
    found = evidence.surprise
    near = ((found > STRICT) & (found < _NEAR * STRICT)).sum(1, keepdim=True)
    level = STRICT - (_CROWDING * near**2).log1p()
    if not is_blind:
        return level
    gap = 1 - near / (found > STRICT).sum(1, keepdim=True).clamp_min(1) / _CLEAR_GAP
    raised, declared = level + _BLIND_MARGIN * gap.clamp_min(0), (scores > threshold).float().mean(1, keepdim=True)
    raised = torch.where(declared > _TOO_MANY, raised.clamp_min(_LEAST_LEVEL), raised)
    return torch.where(evidence.is_light[:, None], level, raised)


def _far_beyond_the_silent(scores: Tensor, threshold: Float[Tensor, "scenes 1"], found: Tensor) -> Tensor:
    usual = torch.where(scores <= threshold, found, torch.nan).nanmedian(1, keepdim=True).values
    return (usual > _INFLATED) & (found > STRICT + _FAR_BEYOND * usual) & (scores > _LOW_SCORE * threshold)


def decided(readout: Readout, threshold: Tensor, evidence: Evidence, use: Use) -> tuple[Tensor, Tensor]:
    """The threshold on the scores, moved to where the evidence puts it; and the devices above it that lack evidence."""
    scores, found, cut, is_light = readout.scores, evidence.surprise, threshold[:, None], evidence.is_light[:, None]
    significant, detected = found >= _level(scores, cut, evidence, readout.fused), (found > STRICT) & is_light
    if use == "adds":
        significant = torch.ones_like(significant)
    elif readout.estimate.logits is None:
        detected |= _far_beyond_the_silent(scores, cut, found)
    else:
        significant |= ~is_light | (share_in_doubt(scores) > _FAINT_CROWD)[:, None]
    detected |= significant & (scores > cut)
    lowest = torch.where(detected, scores, torch.inf).amin(1)
    below = torch.where(scores < lowest[:, None], scores, -torch.inf).amax(1)
    moved = torch.where(
        threshold < lowest, threshold.maximum(below), lowest.nextafter(-torch.inf * lowest.new_ones(()))
    )
    return moved, (scores > moved[:, None]) & ~detected
