"""Small-scale fading: the channel vector of each link, with a mean power of 1 at each antenna."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from jaxtyping import Complex, Int
from torch import Tensor

from cadtorch._core.draws import Draws, derive_seed
from cadtorch._core.errors import InputError, check_choice, check_count
from cadtorch._core.linalg import phasor
from cadtorch.scenarios.block import Block
from cadtorch.scenarios.linear_array import LinearArray
from cadtorch.scenarios.measurements import LinkChannels, measured_fading
from cadtorch.scenarios.own import Geometry, call_own, scene_seeds

_POWER_FACTOR = 1.5
"""A function's mean power may be off by this factor. Real and imaginary parts of power 1 each are off by 2."""
_POWER_CALLS = 64
"""A function whose power is off in its first call is judged on so many, since one scene may hold few links."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Fading(Block):
    """Each AP has a half-wavelength linear array along the y axis.

    Args:
        antennas: M, at each AP.
        fading: `rayleigh`; measured vectors [vectors, antennas], of which each link draws one; each link's own measured
            channel, [aps, devices, antennas] or with snapshots in front, which is scaled to a power of 1; or your
            function `(geometry, generator) -> [aps, devices, antennas]`, which must have a mean power of 1.
        rician_k_db: the power of a line of sight over that of the scattered waves.
        angular_spread_deg: the standard deviation of the scattered waves' angles around the device's direction.
            None leaves the antennas independent.
        wavelength_m: the line of sight is a spherical wave of this length, as it is near the array. None is plane.
    """

    antennas: int = 8
    fading: Any = "rayleigh"
    rician_k_db: float | None = None
    angular_spread_deg: float | None = None
    wavelength_m: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.fading, str):
            check_choice("scenario.fading", self.fading, ("rayleigh",))
        elif self.rician_k_db is not None or self.angular_spread_deg is not None:
            raise InputError("Your own scenario.fading takes the place of rician_k_db and angular_spread_deg.")
        elif not callable(self.fading):
            self._set(fading=measured_fading(self.fading))
            self._set(antennas=self.fading.shape[-1])
        check_count("scenario.antennas", self.antennas)
        self._check("rician_k_db", -100, 100)
        self._check("angular_spread_deg", 0, 180)
        self._check("wavelength_m", 0, above=True)
        if self.wavelength_m is not None and self.rician_k_db is None:
            raise InputError("scenario.wavelength_m shapes the line of sight, so it needs scenario.rician_k_db.")

    @cached_property
    def _array(self) -> LinearArray:
        spread = None if self.angular_spread_deg is None else math.radians(self.angular_spread_deg)
        factor = 0.0 if self.rician_k_db is None else 10 ** (self.rician_k_db / 10)
        return LinearArray(self.antennas, spread, factor, self.wavelength_m)

    @cached_property
    def _links(self) -> LinkChannels | None:
        """Each link's own measured channel, if `fading` holds those."""
        return LinkChannels(self.fading) if isinstance(self.fading, Tensor) and self.fading.ndim == 4 else None

    def _drawn_vectors(self, links: torch.Size, draws: Draws) -> Complex[Tensor, "scenes aps most antennas"]:
        """For each link, one of the measured vectors with a random phase."""
        rows = (draws.words("vectors", *links) >> 1) % len(self.fading)
        return self.fading.to(draws.device)[rows] * phasor(draws.uniform("phase", *links, 1))

    def _own_fading(
        self, layouts: Iterable[Geometry], transmitters: Int[Tensor, "scenes most"], draws: Draws, **links: int
    ) -> Complex[Tensor, "scenes aps most antennas"]:
        """From the user's function, which gives every device's channel in one scene."""
        channels = []
        for layout, senders, seed in zip(layouts, transmitters, scene_seeds(draws, "fading"), strict=True):
            every = call_own(self.fading, layout, seed, "fading", **links, antennas=self.antennas)
            if "_has_unit_power" not in vars(self):
                self._check_power(every, layout, seed, links)
            channels.append(every.to(draws.device)[:, senders])
        return torch.stack(channels)

    def _check_power(self, first: Tensor, layout: Geometry, seed: int, links: dict[str, int]) -> None:
        """Refuse a mean power other than 1. It would shift the stated SNR, and the gains that detectors are told."""
        powers = [float(first.abs().square().mean())]
        for call in range(1, 1 if _is_near_one(powers[0]) else _POWER_CALLS):
            own = call_own(self.fading, layout, derive_seed(seed, call), "fading", **links, antennas=self.antennas)
            powers.append(float(own.abs().square().mean()))
        if not _is_near_one(power := sum(powers) / len(powers)):
            raise InputError(
                f"scenario.fading returns channels with a mean power of {power:.3g}, but it must be 1, or the stated "
                f"SNR would not hold. Divide them by {math.sqrt(power):.3g}; path loss belongs in scenario.path_loss."
            )
        self._set(_has_unit_power=True)


def _is_near_one(power: float) -> bool:
    return 1 / _POWER_FACTOR <= power <= _POWER_FACTOR
