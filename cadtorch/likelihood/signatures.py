"""Several signatures per device, behind the kernel's own interface: one γ in, and one a and q out, for each device.

A late or off-frequency device does not look like its pilot. So the kernel runs on a grid of candidate signatures, and
each AP keeps the shares in which a device's power is spread over them. Every call improves those shares by one step.
A detector goes on moving one power per device, and so its penalties and its messages stay as they are.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from cadtorch.core.observation import Observation
from cadtorch.likelihood.beams import Beams, sectors_of
from cadtorch.likelihood.grid import Grid
from cadtorch.likelihood.kernel import LeaveOneOut, Likelihood, Statistics

_WEAK_STEP, _WEAK_MEMORY = 2.0, 0.7
"""The shares of a weak device take longer steps and drift back to equal, so that noise cannot pick a signature for it.
Both tend to 1, which is maximum likelihood, as γa does."""
_MOMENTUM = 0.5
_LEAST_SHARE = 1e-9
_LEAN, _MOST_EVIDENCE = 0.4, 20.0
"""The share of the way that shares move toward their posterior. Evidence past the second is tempered, since a strong
device between two signatures would swing from one to the other."""
_HEADROOM = 3.0
"""With no gains, signatures are compared at this multiple of γ."""
_LEAST_SLACK, _SMALLEST_SLACK = 0.4, 4e-6
"""Of a signature's own 1 - γa, the least that the overlap with the device's other signatures may leave; and a floor."""
_TONE_MARGIN, _TONE_MOMENTUM, _LEAST_LOG_TONE = 3.5, 0.6, -12.0
"""A tone grows only where q/a passes 1 + margin / √M. Free of that, tones would take up the devices' power."""
STRONGEST_VOTE, _VOTE_WEIGHT = 40.0, 0.15
"""The weight is that of other APs' votes beside ln(q/a), for a weak device."""
_TRUST = 0.5
"""Their weight beside an AP's own evidence. APs err together under a heavy load, and at full weight they swing."""

PerSignature = Float[Tensor, "scenes aps signatures devices"]


class Mix(NamedTuple):
    """What the APs have learned of the signatures so far."""

    shares: PerSignature
    """Of each device's power. Signatures run over directions, then delays, then ramps."""
    log_tones: Float[Tensor, "scenes sectors tones"]
    change: Tensor | float = 0.0
    """The last step of ln `shares`."""
    tone_change: Tensor | float = 0.0
    votes: Float[Tensor, "scenes aps ramps devices"] | None = None
    """The log-likelihood of each frequency offset at this AP, less that of the likeliest."""
    heard: Float[Tensor, "scenes aps ramps devices"] | None = None
    """The sum of other APs' votes."""


class Reading(NamedTuple):
    statistics: Statistics
    mix: Mix | None
    ratios: PerSignature | None = None
    """With gains, the log-likelihood ratio of each signature against silence."""


def _exp(values: Tensor) -> Tensor:
    """For values up to 0. A floor keeps the result from denormal numbers, which are slow."""
    return values.clamp_min(-STRONGEST_VOTE).exp()


def _log_sum(values: Tensor) -> Tensor:
    """logsumexp over the third axis."""
    if values.shape[2] == 1:
        return values[:, :, 0]
    best = values.detach().amax(2)
    return best + _exp(values - best[:, :, None]).sum(2).log()


def floats_for_signatures(observation: Observation) -> int:
    """What signatures add to the working set of one AP in one scene, in real numbers."""
    grid, sectors = Grid.of(observation), sectors_of(observation)
    columns = grid.size * observation.devices + grid.tones
    if columns == observation.devices and sectors == 1:
        return 0
    own_pilots = 10 * observation.samples * columns * (observation.compact_pilots.ndim == 3)
    return sectors * (24 * columns + own_pilots) + (sectors - 1) * 20 * observation.samples**2


class Signatures:
    """Stands in for `Likelihood` in an iteration. With no allowances, it gives exactly what that gives.

    Args:
        observation: the scenes, with their allowances.
        central: at a central unit, the live APs. These then find each device's frequency offset together.
    """

    def __init__(self, observation: Observation, central: Bool[Tensor, "scenes aps"] | None = None) -> None:
        self._observation = observation = observation.normalized()
        self.grid, self._central = Grid.of(observation), central
        self._beams = Beams(observation) if sectors_of(observation) > 1 else None
        wide = observation if self._beams is None else self._beams.observation
        if wide.allowances.angular_spread_deg:  # the beams have dealt with it, or there is but one antenna
            wide = wide.replace(allowances=wide.allowances.changed(angular_spread_deg=0))
        wide = self.grid.widen(wide)
        self._kernel, self._antennas = Likelihood(wide), wide.antennas
        self.power = self._kernel.power
        """tr Σ̂ / L."""
        self.mix: Mix | None = None
        """None while there is nothing to learn."""
        if self._beams is not None:
            self.power = observation.received_power()[..., None].to(observation.precision)
        if self._beams is not None or observation.allowances.needs_signatures:
            size, tones = self.grid.size * sectors_of(observation), self.grid.tones
            shares = self.power.new_full((), 1 / size).expand(*self.power.shape[:2], size, observation.devices)
            first_tones = (self._kernel.power / (4 * tones or 1)).log().clamp_min(_LEAST_LOG_TONE)
            self.mix, self._overlap = Mix(shares, first_tones.expand(-1, -1, tones)), self.grid.overlap(observation)

    def start(self) -> Float[Tensor, "scenes aps devices"]:
        """γ⁰: the received power above the noise, shared equally."""
        if self.mix is None:
            return self._kernel.start()
        excess, candidates = (self.power - 1).clamp_min(0.01), self._observation.candidates
        allowed = torch.ones_like(self.mix.shares[:, :, 0]) if candidates is None else candidates
        return excess * allowed / allowed.sum(-1, keepdim=True).clamp_min(1)

    def ceiling(self) -> Float[Tensor, "scenes aps 1"]:
        """A power that no estimate needs to pass."""
        return 4 * self.power.clamp_min(1)

    @property
    def shares(self) -> PerSignature | None:
        """For `Estimate.shares`."""
        return None if self.mix is None else self.mix.shares

    def __call__(self, gamma: Float[Tensor, "scenes aps devices"], gains: Tensor | None = None) -> Statistics:
        """Each device's a and q; the shares take a step. `gains`, where they are known, make that step surer."""
        statistics, self.mix, _ = self.read(gamma, self.mix, gains=gains)
        return statistics

    def weigh(self, gamma: Float[Tensor, "scenes aps devices"], gains: Tensor) -> tuple[LeaveOneOut, Tensor]:
        """The statistics with each device left out, and its `evidence`; the shares take a step."""
        statistics, self.mix, ratios = self.read(gamma, self.mix, gains=gains)
        alone = statistics.without_self(gamma)
        if ratios is None:
            return alone, alone.evidence(gains, self._antennas)
        return alone, _log_sum(ratios) - math.log(ratios.shape[2])

    def evidence(self, gamma: Float[Tensor, "scenes aps devices"], gains: Tensor) -> Tensor:
        """The log-likelihood ratio of power `gains`, on any one signature, against silence; the shares take a step."""
        return self.weigh(gamma, gains)[1]

    def agreement(self) -> Float[Tensor, "scenes aps devices"] | float:
        """What the sum of several APs' evidence lacks: that they must have seen the same offset. From `Mix.heard`."""
        if self.mix is None or self.mix.votes is None or self.mix.heard is None:
            return 0.0
        return _TRUST * (_log_sum(self.mix.votes + self.mix.heard) - _log_sum(self.mix.votes))

    def read(
        self,
        gamma: Tensor,
        mix: Mix | None,
        aps: np.ndarray | None = None,
        gains: Tensor | None = None,
        vote: bool = False,
    ) -> Reading:
        """One call that changes nothing here: the caller keeps the mix. APs outside the mask `aps` keep theirs.

        `Mix.votes` is renewed with `gains` or `vote`.
        """
        if mix is None:
            return Reading(self._kernel(gamma, aps), None)
        beams, shares = self._beams, mix.shares
        powers = shares * gamma[:, :, None]
        columns = powers.flatten(2) if beams is None else beams.spread(powers)
        raw, new = self._measure(columns, mix, aps)
        a, q = ((each if beams is None else beams.gather(each)).reshape(powers.shape) for each in raw)
        weighted = shares * a
        mean_a, mean_q = weighted.sum(2), (shares * q).sum(2)

        ratios = None
        if gains is not None:
            ratios = self._ratios(columns, raw, gains)
            new = self._step_with_gains(self._voted(new, ratios), q / a, ratios)
        elif shares.shape[2] > 1:
            new = self._voted(new, self._ratios(columns, raw, _HEADROOM * gamma)) if vote else new
            new = self._step(new, (q / a).log(), (gamma * mean_a).clamp_max(1)[:, :, None])
        if aps is not None:
            new = _where_computed(aps, new, mix)
        # Spread over several signatures, a device's γa can pass 1. So scaled, `without_self` takes out just its own.
        scale = 1 + gamma * (mean_a - (weighted * shares).sum(2))
        return Reading(Statistics(mean_a / scale, mean_q / scale), new, ratios)

    def _measure(self, columns: Tensor, mix: Mix, aps: np.ndarray | None) -> tuple[Statistics, Mix]:
        """The statistics of the devices' columns, and the mix with its tones moved."""
        rows = None if aps is None else aps.repeat(len(self._antennas) // len(aps))
        if not self.grid.tones:
            return self._kernel(columns, rows), mix
        sizes = [columns.shape[-1], self.grid.tones]
        statistics = self._kernel(torch.cat([columns, mix.log_tones.exp()], -1), rows)
        (a, tone_a), (q, tone_q) = (each.split(sizes, -1) for each in statistics)
        margin = (_TONE_MARGIN * self._antennas.rsqrt()).log1p()[:, None]
        tones = mix.log_tones + (tone_q / tone_a).log() - margin + _TONE_MOMENTUM * mix.tone_change
        tones = tones.clamp_min(_LEAST_LOG_TONE).minimum(self._kernel.ceiling().log())
        return Statistics(a, q), mix._replace(log_tones=tones, tone_change=tones - mix.log_tones)

    def _step(self, mix: Mix, ascent: PerSignature, strength: Tensor) -> Mix:
        """Move each signature by its own `ascent`, ln(q/a). `strength` is the device's γa."""
        before, ascent = mix.shares.log(), self._with_votes(ascent, mix, _VOTE_WEIGHT * (1 - strength))
        step = _WEAK_STEP / (1 + (_WEAK_STEP - 1) * strength)
        memory = _WEAK_MEMORY + (1 - _WEAK_MEMORY) * strength
        after = (memory * before).addcmul(step, ascent) + _MOMENTUM * mix.change
        after = after.log_softmax(2).clamp_min(math.log(_LEAST_SHARE))
        return mix._replace(shares=after.exp(), change=after - before)

    def _step_with_gains(self, mix: Mix, factor: PerSignature, ratios: PerSignature) -> Mix:
        """Multiply each signature by its own q/a, and then move toward the posterior of the one true signature."""
        ratios, shares = self._with_votes(ratios, mix, _TRUST), mix.shares * factor
        best = ratios.amax(2, keepdim=True)
        temper = _MOST_EVIDENCE / best.clamp_min(_MOST_EVIDENCE)
        posterior, lean = _exp((ratios - best) * temper), _LEAN * temper
        shares = shares * ((1 - lean) / shares.sum(2, keepdim=True))
        shares = shares.addcmul(posterior, lean / posterior.sum(2, keepdim=True))
        return mix._replace(shares=shares.clamp_min(_LEAST_SHARE))

    def _ratios(self, columns: Tensor, statistics: Statistics, gains: Tensor) -> PerSignature:
        """The log-likelihood ratio of `gains` on each signature, with all of the device's power out of Σ.

        Adjacent ramps are alike, so each is given back what the others explain of it, by their overlap.
        """
        shape = (self.grid.delays, self.grid.ramps, -1)
        powers, a, q = (each.unflatten(-1, shape) for each in (columns, *statistics))
        own, overlap = powers * a, self._overlap.matmul if self.grid.ramps > 1 else lambda values: values
        slack = (1 - overlap(own)).maximum((_LEAST_SLACK - _LEAST_SLACK * own).clamp_min(_SMALLEST_SLACK))
        excess = own / slack
        a, q = a + overlap(excess * a), q + overlap(excess.addcdiv(excess, slack) * q)
        alone = LeaveOneOut(a.flatten(2, 3), (q / a).flatten(2, 3))
        if self._beams is not None:
            return self._beams.evidence(alone, gains)
        return alone.evidence(gains[:, :, None], self._antennas[:, None])

    def _voted(self, mix: Mix, ratios: PerSignature) -> Mix:
        if self.grid.offsets == 1:
            return mix
        votes = _log_sum(ratios.unflatten(2, (-1, self.grid.offsets)))
        votes = (votes - votes.amax(2, keepdim=True)).clamp_min(-STRONGEST_VOTE)
        if self._central is None:
            return mix._replace(votes=votes)
        return mix._replace(votes=votes, heard=(votes * self._central[..., None, None]).sum(1, keepdim=True) - votes)

    def _with_votes(self, values: PerSignature, mix: Mix, weight: Tensor | float) -> PerSignature:
        """With other APs' votes for each signature's offset added."""
        if mix.heard is None:
            return values
        return (values.unflatten(2, (-1, self.grid.offsets)) + (weight * mix.heard)[:, :, None]).flatten(2, 3)


def _where_computed(aps: np.ndarray, new: Mix, old: Mix) -> Mix:
    """An AP that skipped the kernel keeps what it had."""

    def choose(fresh: Tensor | float | None, stale: Tensor | float | None) -> Tensor | float | None:
        if not isinstance(fresh, Tensor):
            return fresh
        mask = torch.from_numpy(aps.repeat(fresh.shape[1] // len(aps))).to(fresh.device, non_blocking=True)
        return torch.where(mask.view(-1, *[1] * (fresh.ndim - 2)), fresh, 0.0 if stale is None else stale)

    return Mix(*map(choose, new, old))  # type: ignore[arg-type]
