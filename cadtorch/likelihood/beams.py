"""Correlated antennas: a device's power falls on a few of an array's beams, and so each beam hears few devices."""

import math
from itertools import pairwise

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from cadtorch.core.observation import Observation
from cadtorch.likelihood.kernel import LeaveOneOut

_MOST_SECTORS = 8
_WIDENING, _NARROWEST = 1.4, math.radians(7)
"""Profiles wider than the truth do better, since a direction lies between the grid's and is found from one fading."""


def sectors_of(observation: Observation) -> int:
    """How many groups of adjacent beams each AP is split into; 1 with independent antennas."""
    if observation.y is None or not observation.allowances.angular_spread_deg:
        return 1
    return min(observation.y.shape[-1], _MOST_SECTORS)


def _beam_powers(centres: Tensor, spread: float, antennas: int) -> Float[Tensor, "directions antennas"]:
    """Of a wave from each of the beams `centres`, under the correlation exp(-(π spread lag)² / 2) along the array."""
    beams = torch.arange(antennas, dtype=centres.dtype, device=centres.device)
    lags = beams[1:]
    taper = (1 - lags / antennas) * (-(math.pi * spread * lags).square() / 2).exp()
    return 1 + 2 * (2 * math.pi * (centres[:, None] - beams)[..., None] * lags / antennas).cos() @ taper


class Beams:
    """Each sector of a half-wavelength linear array is one AP to the kernel. A device's signatures are as many
    directions, each of which spreads its power over the sectors by a fixed profile."""

    def __init__(self, observation: Observation) -> None:
        assert observation.y is not None
        antennas, sectors = observation.y.shape[-1], sectors_of(observation)
        edges = [math.ceil(sector * antennas / sectors) for sector in range(sectors + 1)]
        sizes = [stop - start for start, stop in pairwise(edges)]
        self._sizes = torch.tensor(sizes, dtype=observation.precision, device=observation.device)
        centres = (self._sizes.cumsum(0) - (self._sizes + 1) / 2).double()
        spread = max(_WIDENING * math.radians(observation.allowances.angular_spread_deg), _NARROWEST)
        powers = _beam_powers(centres, spread, antennas).to(observation.precision)
        self._profiles: Float[Tensor, "directions sectors"] = torch.stack(
            [part.mean(-1) for part in powers.split(sizes, -1)], -1
        )
        parts = torch.fft.fft(observation.y, norm="ortho").split(sizes, -1)
        self.observation = observation.replace(
            y=torch.stack([pad(part, (0, max(sizes) - part.shape[-1])) for part in parts], 2).flatten(1, 2),
            antennas=self._sizes.repeat(observation.aps),
            candidates=None,
        )
        """With every sector of every AP in place of the APs."""

    def spread(self, powers: Float[Tensor, "scenes aps signatures devices"]) -> Float[Tensor, "scenes sectors columns"]:
        """The power of each column in each sector of each AP."""
        return (self._profiles.T @ powers.reshape(*powers.shape[:2], len(self._sizes), -1)).flatten(1, 2)

    def gather(self, values: Float[Tensor, "scenes sectors columns"]) -> Float[Tensor, "scenes aps directions columns"]:
        """a or q of each direction, per antenna."""
        return (self._profiles * self._sizes / self._sizes.sum()) @ values.unflatten(1, (-1, len(self._sizes)))

    def evidence(self, alone: LeaveOneOut, gains: Tensor) -> Float[Tensor, "scenes aps signatures devices"]:
        """The log-likelihood ratio of `gains` from each direction. `alone` is [scenes, sectors, grid, devices]."""
        alone = LeaveOneOut(*(each.unflatten(1, (-1, len(self._sizes))) for each in alone))
        powers = (gains[:, :, None, None] * profile[:, None, None] for profile in self._profiles)
        return torch.cat([alone.evidence(each, self._sizes[:, None]).sum(2) for each in powers], 2)
