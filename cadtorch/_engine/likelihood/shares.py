"""How a device's power is shared among its signatures.

A late or off-frequency device does not look like its pilot. The kernel therefore runs on every signature that the
signal model allows, and each AP keeps the shares in which a device's power is spread over them. Every step of the
likelihood improves those shares. A detector goes on moving one power per device, so its penalties and its messages stay
as they are.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch._core.pytree import pytree
from cadtorch._engine.likelihood.statistics import LeaveOneOut, Statistics

_WEAK_STEP, _WEAK_MEMORY = 2.0, 0.7
"""The shares of a weak device take longer steps and drift back to equal, so that noise cannot pick a signature for it.
Both tend to 1, which is maximum likelihood, as γa does."""
_MOMENTUM = 0.5
_LEAST_SHARE = 1e-9
_POSTERIOR_STEP, _MOST_EVIDENCE = 0.4, 20.0
"""The share of the way that shares move toward their posterior. Evidence past the second is tempered, since a strong
device between two signatures would swing from one to the other."""
_LEAST_SLACK, _SMALLEST_SLACK = 0.4, 4e-6
"""Of a signature's own 1 - γa, the least that the overlap with the device's other signatures may leave; and a floor."""
_TONE_MARGIN, _TONE_MOMENTUM, _LEAST_LOG_TONE = 3.5, 0.6, -12.0
"""A tone grows only where q/a passes 1 + margin / √M. Free of that, tones would take up the devices' power."""
STRONGEST_VOTE, _VOTE_WEIGHT = 40.0, 0.15
"""The weight is that of other APs' votes beside ln(q/a), for a weak device."""
VOTE_TRUST = 0.5
"""Their weight beside an AP's own evidence. APs err together under a heavy load, and at full weight they swing."""

PerSignature = Float[Tensor, "scenes aps signatures devices"]


def _exp(values: Tensor) -> Tensor:
    """For values up to 0. A floor keeps the result from denormal numbers, which are slow."""
    return values.clamp_min(-STRONGEST_VOTE).exp()


def log_sum(values: Tensor, axis: int = -2) -> Tensor:
    """logsumexp, with no denormal numbers."""
    if values.shape[axis] == 1:
        return values.squeeze(axis)
    best = values.detach().amax(axis, keepdim=True)
    return best.squeeze(axis) + _exp(values - best).sum(axis).log()


def each_alone(powers: PerSignature, statistics: Statistics, overlap: Tensor | None) -> LeaveOneOut:
    """The statistics of each of a device's columns, with all of the device's power out of Σ.

    Adjacent shifts are alike, so each is given back what the others explain of it, by their `overlap`.
    """

    def with_neighbours(values: Tensor) -> Tensor:
        return values if overlap is None else overlap @ values

    a, q = statistics
    own = powers * a
    slack = (1 - with_neighbours(own)).maximum((_LEAST_SLACK - _LEAST_SLACK * own).clamp_min(_SMALLEST_SLACK))
    excess = own / slack
    a, q = a + with_neighbours(excess * a), q + with_neighbours(excess.addcdiv(excess, slack) * q)
    return LeaveOneOut(a, q / a)


@pytree("steps")
@dataclass(frozen=True, eq=False)
class SignatureState:
    """What the APs have learned of the signatures so far."""

    shares: PerSignature
    """Of each device's power. Signatures run over directions, then delays, then ramps."""
    log_tones: Float[Tensor, "scenes rows tones"]
    """The logarithm of each tone's power, at each AP or in each of its sectors."""
    change: Tensor | None = None
    """The last step of ln `shares`."""
    tone_change: Tensor | None = None
    evidence: Float[Tensor, "scenes aps devices"] | None = None
    """From a step with gains, the log-likelihood ratio of that power, on any one signature, against silence."""
    votes: Float[Tensor, "scenes aps offsets devices"] | None = None
    """The log-likelihood of each frequency offset at this AP, less that of the likeliest."""
    heard: Float[Tensor, "scenes aps offsets devices"] | None = None
    """The sum of other APs' votes."""
    steps: int = 0

    @classmethod
    def first(cls, shape: tuple[int, ...], tones: int, power: Float[Tensor, "scenes rows 1"]) -> Self:
        """Equal shares of this shape, and a quarter of the received power in the tones."""
        log_tones = (power / (4 * tones or 1)).log().clamp_min(_LEAST_LOG_TONE)
        return cls(power.new_full((), 1 / shape[-2]).expand(shape), log_tones.expand(*power.shape[:-1], tones))

    def with_tones_moved(self, statistics: Statistics, antennas: Tensor, ceiling: Tensor) -> Self:
        """`statistics` are those of the tones."""
        margin = (_TONE_MARGIN * antennas.rsqrt()).log1p()[..., None]
        tones = self.log_tones + (statistics.q / statistics.a).log() - margin
        tones = tones if self.tone_change is None else tones + _TONE_MOMENTUM * self.tone_change
        tones = tones.clamp_min(_LEAST_LOG_TONE).minimum(ceiling.log())
        return replace(self, log_tones=tones, tone_change=tones - self.log_tones)

    def with_shares_moved(self, factor: PerSignature, strength: Tensor) -> Self:
        """Move each signature by its own `factor`, q/a. `strength` is the device's γa."""
        before, ascent = self.shares.log(), self._plus_votes(factor.log(), _VOTE_WEIGHT * (1 - strength))
        step = _WEAK_STEP / (1 + (_WEAK_STEP - 1) * strength)
        memory = _WEAK_MEMORY + (1 - _WEAK_MEMORY) * strength
        after = (memory * before).addcmul(step, ascent)
        after = after if self.change is None else after + _MOMENTUM * self.change
        after = after.log_softmax(-2).clamp_min(math.log(_LEAST_SHARE))
        return replace(self, shares=after.exp(), change=after - before)

    def with_shares_weighed(self, factor: PerSignature, ratios: PerSignature) -> Self:
        """Multiply each signature by its own q/a, and then move toward the posterior of the one true signature.

        `ratios` are the signatures' log-likelihood ratios against silence.
        """
        evidence = log_sum(ratios) - math.log(ratios.shape[-2])
        ratios, shares = self._plus_votes(ratios, VOTE_TRUST), self.shares * factor
        best = ratios.amax(-2, keepdim=True)
        temper = _MOST_EVIDENCE / best.clamp_min(_MOST_EVIDENCE)
        posterior, step = _exp((ratios - best) * temper), _POSTERIOR_STEP * temper
        shares = shares * ((1 - step) / shares.sum(-2, keepdim=True))
        shares = shares.addcmul(posterior, step / posterior.sum(-2, keepdim=True))
        return replace(self, shares=shares.clamp_min(_LEAST_SHARE), evidence=evidence)

    def with_votes(self, ratios: PerSignature, offsets: int, central: Tensor | None) -> Self:
        """With each AP's votes renewed. At a central unit, each AP also hears those of the live APs, `central`."""
        votes = log_sum(ratios.unflatten(-2, (-1, offsets)), -3)
        votes = (votes - votes.amax(-2, keepdim=True)).clamp_min(-STRONGEST_VOTE)
        if central is None:
            return replace(self, votes=votes)
        return replace(self, votes=votes, heard=(votes * central[..., None, None]).sum(-3, keepdim=True) - votes)

    def _plus_votes(self, values: PerSignature, weight: Tensor | float) -> PerSignature:
        """With other APs' votes for each signature's offset added."""
        if self.heard is None:
            return values
        by_offset = values.unflatten(-2, (-1, self.heard.shape[-2]))
        return (by_offset + (weight * self.heard)[..., None, :, :]).flatten(-3, -2)

    def only_at(self, aps: np.ndarray, before: Self) -> Self:
        """The APs outside the mask `aps` skipped the kernel, and keep what they had `before`."""
        kept = {}
        for name, fresh in vars(self).items():
            if isinstance(fresh, Tensor):
                mask = torch.from_numpy(aps.repeat(fresh.shape[1] // len(aps))).to(fresh.device, non_blocking=True)
                stale = getattr(before, name)
                kept[name] = torch.where(mask.view(-1, *[1] * (fresh.ndim - 2)), fresh, 0.0 if stale is None else stale)
        return replace(self, **kept)  # type: ignore[arg-type]
