"""Correlated antennas: a device's power falls on a few of an array's beams, and so each beam hears few devices."""

import math
from itertools import pairwise

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from cadtorch._core.pytree import pytree
from cadtorch._engine.signal.model import SignalModel

_WIDENING, _NARROWEST = 1.4, math.radians(7)
"""Profiles wider than the truth do better, since a direction lies between the grid's and is found from one fading."""


def _beam_powers(centres: Tensor, spread: float, antennas: int) -> Float[Tensor, "directions antennas"]:
    """Of a wave from each of the beams `centres`, under the correlation exp(-(π spread lag)² / 2) along the array."""
    beams = torch.arange(antennas, dtype=centres.dtype, device=centres.device)
    lags = beams[1:]
    taper = (1 - lags / antennas) * (-(math.pi * spread * lags).square() / 2).exp()
    return 1 + 2 * (2 * math.pi * (centres[:, None] - beams)[..., None] * lags / antennas).cos() @ taper


@pytree("_counts")
class Beams:
    """The beams of a half-wavelength linear array, in sectors. The likelihood takes each sector as an AP of its own.

    A device may lie in as many directions as there are sectors. Each direction spreads the device's power over the
    sectors by a fixed profile. On the axis `rows`, an AP's sectors stand side by side.
    """

    def __init__(self, model: SignalModel, like: Tensor) -> None:
        edges = [math.ceil(sector * model.antennas / model.sectors) for sector in range(model.sectors + 1)]
        self._counts = tuple(stop - start for start, stop in pairwise(edges))
        self.sizes: Float[Tensor, " sectors"] = like.new_tensor(self._counts)
        """The beams in each sector."""
        centres = (self.sizes.cumsum(0) - (self.sizes + 1) / 2).double()
        spread = max(_WIDENING * math.radians(model.assumptions.angular_spread_deg), _NARROWEST)
        powers = _beam_powers(centres, spread, model.antennas).to(like.dtype)
        self.profiles: Float[Tensor, "directions sectors"] = torch.stack(
            [part.mean(-1) for part in powers.split(self._counts, -1)], -1
        )

    def split(self, y: Complex[Tensor, "*batch aps samples antennas"]) -> Complex[Tensor, "*batch rows samples beams"]:
        """The signal in each sector. Smaller sectors are padded with zeros."""
        parts = torch.fft.fft(y, norm="ortho").split(self._counts, -1)
        return torch.stack([pad(part, (0, max(self._counts) - part.shape[-1])) for part in parts], -3).flatten(-4, -3)

    def join(self, values: Complex[Tensor, "*batch rows any beams"]) -> Complex[Tensor, "*batch aps any antennas"]:
        """The inverse of `split`."""
        sectors = values.unflatten(-3, (-1, len(self._counts))).unbind(-3)
        beams = [sector[..., :count] for sector, count in zip(sectors, self._counts, strict=True)]
        return torch.fft.ifft(torch.cat(beams, -1), norm="ortho")

    def spread(self, powers: Float[Tensor, "*batch aps signatures devices"]) -> Float[Tensor, "*batch rows columns"]:
        """The power of each column in each sector of each AP."""
        return (self.profiles.T @ powers.reshape(*powers.shape[:-2], len(self._counts), -1)).flatten(-3, -2)

    def gather(self, values: Float[Tensor, "*batch rows columns"]) -> Float[Tensor, "*batch aps directions columns"]:
        """a or q of each direction, per antenna."""
        return (self.profiles * self.sizes / self.sizes.sum()) @ values.unflatten(-2, (-1, len(self._counts)))
