"""A preamble as it reaches the antennas, through a tapped delay line (TDL) with Doppler and a frequency offset."""

import math
from dataclasses import dataclass
from functools import reduce

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch._core.draws import Draws
from cadtorch.detectors.prach.formats import Format, samples_in, subcarrier_numbers

_RAYS = 4
"""Doppler shifts at Chebyshev's nodes. So many give Jakes' correlation over a third of a cycle of the largest."""


@dataclass(frozen=True)
class TDL:
    """Paths that fade independently at each antenna, by Rayleigh and Jakes. Without Doppler, they do not fade."""

    delays_ns: tuple[float, ...] = (0,)
    powers_db: tuple[float, ...] = (0,)
    doppler_hz: float = 0.0
    offset_hz: float = 0.0

    @property
    def strongest_s(self) -> float:
        return 1e-9 * self.delays_ns[self.powers_db.index(max(self.powers_db))]

    def received(
        self,
        draws: Draws,
        sent: Complex[Tensor, " length"],
        layout: Format,
        spacing_hz: float,
        symbol: int,
        delay_s: Float[Tensor, "occasions aps"],
        antennas: int,
    ) -> Complex[Tensor, "occasions aps antennas time"]:
        """The samples, `symbol` to a symbol, of a preamble whose subcarriers carry `sent`.

        Noise of power 1 in each sample gives an SNR of 1 on each subcarrier.
        """
        rays = _RAYS if self.doppler_hz else 1
        powers = 10 ** (torch.tensor(self.powers_db) / 10)
        gains = draws.complex_normal("paths", delay_s.shape[1], antennas, rays, len(powers))
        gains = (gains if self.doppler_hz else gains.sgn()) * (powers / powers.sum() / rays).sqrt()

        numbers = subcarrier_numbers(layout.length)
        paths = _turns(-1e-9 * spacing_hz * torch.tensor(self.delays_ns).double()[:, None] * numbers)
        late = _turns(-(delay_s[..., None, None, None] * spacing_hz + layout.prefix) * numbers)
        symbols = torch.fft.ifft(gains @ paths * (late * sent), symbol, norm="ortho")

        # The inverse FFT puts the lowest subcarrier at 0 Hz, and the turn by each ray's shift moves it to its place.
        count = samples_in(layout.prefix + layout.repeats, symbol)
        time_s = torch.arange(math.ceil(count / symbol) * symbol, dtype=torch.float64) / (symbol * spacing_hz)
        shifts_hz = self.doppler_hz * torch.cos(math.pi * (torch.arange(rays).double() + 0.5) / rays)
        turns = _turns((shifts_hz[:, None] + self.offset_hz + numbers[0] * spacing_hz) * time_s).view(rays, -1, symbol)
        samples = reduce(torch.add, (symbols[..., ray, None, :] * turns[ray] for ray in range(rays))).flatten(-2)
        return (samples * (time_s >= delay_s[..., None, None]))[..., :count]


def _turns(cycles: Tensor) -> Tensor:
    return torch.exp(2j * math.pi * cycles).to(torch.complex64)


CHANNELS = {
    "AWGN": TDL(),
    "TDLC300": TDL(
        delays_ns=(0, 65, 70, 190, 195, 200, 240, 325, 520, 1045, 1510, 2595),
        powers_db=(-6.9, 0, -7.7, -2.5, -2.4, -9.9, -8.0, -6.6, -7.1, -13.0, -14.2, -16.0),
        doppler_hz=100.0,
        offset_hz=400.0,
    ),
}
"""Those of the conformance test, TS 38.104, 8.4."""
