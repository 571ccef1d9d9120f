"""Waves at a half-wavelength linear array: scattered around a device's direction, and along its line of sight."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch._core.draws import Draws
from cadtorch._core.linalg import phasor

_REACH = 4.0
"""Rays cover this many standard deviations of the angle on either side."""

PerLink = Float[Tensor, "*links"]
Vectors = Complex[Tensor, "*links antennas"]


def steering(angle: PerLink, antennas: int) -> Vectors:
    """The response to a plane wave `angle` radians off the broadside."""
    return phasor(angle.sin()[..., None] * torch.arange(antennas, device=angle.device) / 2)


def spherical(angle: PerLink, distance: PerLink, antennas: int) -> Vectors:
    """The response to a source `distance` wavelengths from the first antenna. Each antenna gets the same power."""
    along, distance = torch.arange(antennas, device=angle.device) / 2, distance[..., None]
    shortening = along * (2 * distance * angle.sin()[..., None] - along)  # of the squared distance
    own = (distance.square() - shortening).clamp_min(0).sqrt()
    return phasor(shortening / (distance + own).clamp_min(torch.finfo(own.dtype).tiny))


@dataclass(frozen=True)
class LinearArray:
    """The fading of a link, with a mean power of 1 at each antenna, and its covariance.

    Args:
        antennas: M.
        spread: the standard deviation of the scattered waves' angles, in radians. None leaves the antennas independent.
        rician_factor: the power of the line of sight over that of the scattered waves.
        wavelength_m: for a spherical line of sight, which then needs each link's distance.
    """

    antennas: int
    spread: float | None
    rician_factor: float
    wavelength_m: float | None

    @property
    def is_white(self) -> bool:
        return self.spread is None and not self.rician_factor

    def _rays(self, spread: float) -> tuple[np.ndarray, np.ndarray]:
        """Angles and shares of the power, on an even grid that the array cannot tell from a continuum."""
        fastest = math.pi * (self.antennas - 1) * spread  # radians of phase across the array, per standard deviation
        offsets = np.linspace(-_REACH, _REACH, math.ceil(_REACH * (1.25 * fastest + 8) / math.pi) + 1)
        shares = np.exp(-(offsets**2) / 2)
        return spread * offsets, shares / shares.sum()

    def _sight(self, angle: PerLink, distance_m: PerLink | None) -> Vectors:
        if distance_m is None or self.wavelength_m is None:
            return steering(angle, self.antennas)
        return spherical(angle, distance_m / self.wavelength_m, self.antennas)

    def scattered(self, angle: Float[Tensor, "scenes aps most"], draws: Draws) -> Vectors:
        """Rayleigh fading of power 1, whose angles of arrival are Gaussian around `angle`."""
        if self.spread is None:
            return draws.complex_normal("fading", *angle.shape[1:], self.antennas)
        channels = torch.zeros(*angle.shape, self.antennas, dtype=torch.complex64, device=angle.device)
        for ray, (offset, share) in enumerate(zip(*self._rays(self.spread), strict=True)):
            gain = math.sqrt(share) * draws.complex_normal(f"ray/{ray}", *angle.shape[1:], 1)
            channels += gain * steering(angle + offset, self.antennas)
        return channels

    def direct(
        self, draws: Draws, angle: Float[Tensor, "scenes aps most"], distance_m: PerLink | None = None
    ) -> Vectors:
        """The line of sight, with its share of the power and a random phase."""
        wave = self._sight(angle, distance_m) * phasor(draws.uniform("phase", *angle.shape[1:], 1))
        return math.sqrt(self.rician_factor / (self.rician_factor + 1)) * wave

    def __call__(
        self, angle: PerLink, distance_m: PerLink | None = None
    ) -> Complex[Tensor, "*links antennas antennas"]:
        """E[h hᴴ] of the scattered waves and the line of sight together."""
        total = torch.eye(self.antennas, dtype=torch.complex64, device=angle.device)
        if self.spread is not None:
            offsets, shares = map(angle.new_tensor, self._rays(self.spread))
            rays = steering(angle[..., None] + offsets, self.antennas)
            total = (rays * shares[:, None]).mT @ rays.conj()
        if not self.rician_factor:
            return total
        sight = self._sight(angle, distance_m)[..., None]
        return (total + self.rician_factor * sight * sight.mH) / (self.rician_factor + 1)
