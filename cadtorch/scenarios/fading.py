"""Small-scale fading: the channel vector of each link, with a mean power of 1 at each antenna."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from cadtorch.core.arrays import as_array
from cadtorch.core.draws import Draws
from cadtorch.core.errors import InputError, check_choice, check_count, check_number
from cadtorch.scenarios.block import Block
from cadtorch.scenarios.own import Geometry, call_own, scene_seeds
from cadtorch.scenarios.pilots import phasor

_REACH = 4.0
"""Rays cover this many standard deviations of the angle on either side."""
_LEAST_MEDIAN_POWER = 0.1
"""Over the mean. Rayleigh fading gives at least 0.69, so vectors below this still hold their path loss."""


def steering(angle: Float[Tensor, "*links"], antennas: int) -> Complex[Tensor, "*links antennas"]:
    """The response of a half-wavelength linear array to a wave `angle` radians off its broadside."""
    return phasor(angle.sin()[..., None] * torch.arange(antennas, device=angle.device) / 2)


def local_scattering(angle: Float[Tensor, "scenes aps most"], spread: float, antennas: int, draws: Draws) -> Tensor:
    """Rayleigh fading whose angles of arrival are Gaussian around `angle`, with a deviation of `spread` radians.

    It sums independent rays on an even grid of angles, fine enough that the array cannot tell it from a continuum.
    """
    fastest = math.pi * (antennas - 1) * spread  # radians of phase across the array, per standard deviation
    offsets = np.linspace(-_REACH, _REACH, math.ceil(_REACH * (1.25 * fastest + 8) / math.pi) + 1)
    shares = np.exp(-(offsets**2) / 2)
    channels = torch.zeros(*angle.shape, antennas, dtype=torch.complex64, device=angle.device)
    for ray, (offset, share) in enumerate(zip(offsets, shares / shares.sum(), strict=True)):
        gain = math.sqrt(share) * draws.complex_normal(f"ray/{ray}", *angle.shape[1:], 1)
        channels += gain * steering(angle + spread * offset, antennas)
    return channels


def measured_vectors(vectors: Any) -> Complex[Tensor, "vectors antennas"]:
    """A user's channel vectors, scaled together to a mean power of 1."""
    array = as_array("scenario.fading", vectors)
    if array.dtype.kind != "c" or array.ndim != 2 or not 0 < array.shape[1] <= len(array):
        raise InputError(
            "scenario.fading must be rayleigh, a function, or complex channel vectors [vectors, antennas] with at "
            f"least as many vectors as antennas; not {array.dtype} of shape {list(array.shape)}."
        )
    power = np.square(np.abs(array.astype(complex))).mean(1)
    if not np.isfinite(power).all() or not power.any():
        raise InputError("The channel vectors of scenario.fading must be finite, and not all zero.")
    if np.median(power) < _LEAST_MEDIAN_POWER * power.mean():
        raise InputError(
            "The channel vectors of scenario.fading differ in power by more than fading explains, so the stated SNR "
            "would not hold. Divide each by the root of its position's mean power."
        )
    return torch.from_numpy(np.array(array / np.sqrt(power.mean()), np.complex64, order="C"))


@dataclass(frozen=True, kw_only=True, eq=False)
class Fading(Block):
    """Each AP has a half-wavelength linear array along the y axis.

    Args:
        antennas: M, at each AP.
        fading: `rayleigh`; measured vectors [vectors, antennas], of which each link draws one; or your function
            `(geometry, generator) -> [aps, devices, antennas]`, which should have a mean power of 1.
        rician_k_db: the power of a line of sight over that of the scattered waves.
        angular_spread_deg: the standard deviation of the scattered waves' angles around the device's direction.
            None leaves the antennas independent.
    """

    antennas: int = 8
    fading: Any = "rayleigh"
    rician_k_db: float | None = None
    angular_spread_deg: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.fading, str):
            check_choice("scenario.fading", self.fading, ("rayleigh",))
        elif self.rician_k_db is not None or self.angular_spread_deg is not None:
            raise InputError("Your own scenario.fading takes the place of rician_k_db and angular_spread_deg.")
        elif not callable(self.fading):
            vectors = measured_vectors(self.fading)
            self._set(fading=vectors, antennas=vectors.shape[1])
        check_count("scenario.antennas", self.antennas)
        if self.rician_k_db is not None:
            check_number("scenario.rician_k_db", self.rician_k_db, -100, 100)
        if self.angular_spread_deg is not None:
            check_number("scenario.angular_spread_deg", self.angular_spread_deg, 0, 180)

    def _fade(self, angle: Float[Tensor, "scenes aps most"], share: float, first: bool, draws: Draws) -> Tensor:
        """One path, [scenes, aps, most, antennas], with this share of the scattered power.

        The first path also holds the line of sight.
        """
        links = angle.shape[1:]
        if isinstance(self.fading, Tensor):
            rows = (draws.words("vectors", *links) >> 1) % len(self.fading)
            scattered = self.fading.to(angle.device)[rows] * phasor(draws.uniform("phase", *links, 1))
        elif self.angular_spread_deg is None:
            scattered = draws.complex_normal("fading", *links, self.antennas)
        else:
            scattered = local_scattering(angle, math.radians(self.angular_spread_deg), self.antennas, draws)
        factor = 0.0 if self.rician_k_db is None else 10 ** (self.rician_k_db / 10)
        scattered *= math.sqrt(share / (factor + 1))
        if not (first and factor):
            return scattered
        direct = steering(angle, self.antennas) * phasor(draws.uniform("phase", *links, 1))
        return scattered + math.sqrt(factor / (factor + 1)) * direct

    def _own_fading(
        self, layouts: Iterable[Geometry], transmitters: Int[Tensor, "scenes most"], draws: Draws, **links: int
    ) -> Complex[Tensor, "scenes aps most antennas"]:
        channels = [
            call_own(self.fading, layout, seed, "fading", **links, antennas=self.antennas).to(draws.device)[:, senders]
            for layout, senders, seed in zip(layouts, transmitters, scene_seeds(draws, "fading"), strict=True)
        ]
        return torch.stack(channels)
