"""From sightings of the devices' channels to their covariances. Each AP needs only its own.

A sighting r is a link's channel in noise of power τ, or that noise alone. So R is the mean of r rᴴ - τI over the slots
in which the device was active.
"""

from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch._core.correlation import Matrices, Spectrum, is_present, mean_diagonal
from cadtorch.detectors.gains.fit import PerLink, Summary
from cadtorch.nn.sighting import Sighting, from_planes

_LEAST_GAIN = 0.3
"""In standard errors of the gain. A link with no gain could never be seen again."""
_TOLERATED = 1.5
"""Covariances that were learned from few sightings may be too low by this factor in some direction."""
_TINY = 1e-30


class Moments(NamedTuple):
    """Sums over slots, each of which counts with the device's probability p, over the power τ + g of its sighting."""

    scatter: Complex[Tensor, "aps devices antennas antennas"]
    weight: PerLink
    sightings: PerLink
    """Σ p."""
    noise: PerLink
    """The power of the noise in `scatter`, before its mean was taken out."""
    squared_noise: PerLink
    """The same in squares, which is the variance of each entry."""

    @classmethod
    def summarised(cls, mean: Matrices, summary: Summary) -> "Moments":
        """Of so many equal sightings that gave this mean."""
        precision = 1 / (summary.gains + summary.noise)
        weight, noise = summary.sightings * precision, summary.noise * precision
        counted = (summary.sightings * each for each in (1, noise, noise.square()))
        return cls(mean * weight[..., None, None], weight, *counted)

    @classmethod
    def of(cls, seen: Sighting, probability: Tensor, gains: PerLink, curiosity: float, alive: Tensor) -> "Moments":
        """`curiosity` is added to every p, so that a device that was never found shows in the mean of all slots."""
        channel, noise, silent = from_planes(seen.channel), seen.noise[..., 0, :], 1 - probability
        # All devices share the error of the model, and each would take all of it for its own. The silent ones show it.
        colour = (channel * (silent / noise)[..., None, :]) @ channel.mH / (silent.sum(-1) + _TINY)[..., None, None]
        precision = alive / (noise + gains)
        weight = (probability + curiosity) * precision
        scatter = torch.einsum("sbmn,sbkn->bnmk", channel * weight[..., None, :], channel.conj())
        scatter = scatter - torch.einsum("sbn,sbmk->bnmk", (weight * noise).to(colour), colour)
        expected = probability + curiosity * probability.mean(-1, keepdim=True)
        sums = (expected * precision, probability * alive, weight * noise, (weight * noise).square())
        return cls(scatter, *(each.sum(0) for each in sums))

    def plus(self, other: "Moments") -> "Moments":
        return Moments(*(own + more for own, more in zip(self, other, strict=True)))

    def _total(self, level: PerLink) -> PerLink:
        """What `scatter` is divided by. A small part of one sighting is just its noise, and gives about 0."""
        return self.weight + (1 - self.sightings).relu() / level

    def surprise(self, covariances: Matrices, level: PerLink, antennas: Float[Tensor, " aps"]) -> PerLink:
        """By how many standard errors the sightings hold more power than these covariances allow, once whitened."""
        noise = level[..., None, None] * torch.eye(covariances.shape[-1], device=level.device)
        excess = self.scatter / self._total(level)[..., None, None] - _TOLERATED * covariances
        whitened = mean_diagonal(torch.linalg.solve(covariances + noise, excess), antennas)
        count = self.weight * (level + mean_diagonal(covariances, antennas))
        return whitened * (count * antennas[:, None].to(count)).sqrt()

    def estimates(self, level: PerLink, antennas: Float[Tensor, " aps"]) -> tuple[Matrices, Matrices]:
        """R as it is used, and its plain estimate. `level` is the usual τ."""
        total = self._total(level)
        mean, error = self.scatter / total[..., None, None], self.squared_noise.sqrt() / total
        gain = mean_diagonal(mean, antennas).maximum(_LEAST_GAIN * level * (self.sightings + 1).rsqrt())
        # The largest eigenvalue that noise alone gives, by the law of Marchenko and Pastur.
        size = antennas[:, None].to(level)
        edge = 2 * size.sqrt() * error + size * self.squared_noise / (self.noise + _TINY) / total
        return _denoised(mean, gain, edge, self.weight * (level + gain), antennas), mean


def _denoised(mean: Matrices, gain: PerLink, edge: PerLink, count: PerLink, antennas: Tensor) -> Matrices:
    """A positive definite R with this gain, and only as much structure as `count` sightings can show.

    Eigenvalues below `edge` are replaced by their mean. Then all are drawn toward the gain by the rule of Ledoit and
    Wolf: as far as so few sightings of a white channel would spread them.
    """
    values, vectors = Spectrum.of(mean, antennas)
    present, size = is_present(mean, antennas), antennas[:, None, None].to(values)
    gain, count, in_noise = gain[..., None], count[..., None] + 1, present & (values < edge[..., None])
    pooled = (values * in_noise).sum(-1, keepdim=True) / in_noise.sum(-1, keepdim=True).clamp_min(1)
    values = (torch.where(in_noise, pooled, values).relu() / gain + _TINY) * present
    values = values * size / values.sum(-1, keepdim=True)

    spread = ((values - 1) * present).square().sum(-1, keepdim=True)
    values = values.lerp(torch.ones_like(values), (size**2 / count / (spread + _TINY)).clamp_max(1)) * present
    return (vectors * (gain * values)[..., None, :]) @ vectors.mH
