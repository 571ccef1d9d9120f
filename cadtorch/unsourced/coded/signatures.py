"""A signature is a column of a large DFT matrix, on a few random rows. So one FFT correlates a signal with them all."""

import math
from functools import cached_property, lru_cache

import torch
from jaxtyping import Complex, Float, Int
from scipy.special import ndtri
from torch import Tensor

from cadtorch._core.draws import Draws
from cadtorch._engine.network.lists import NONE

_FFT_POINTS = 2**19
"""Transformed at a time: larger batches leave the cache."""
_FALSE_PILOTS, _FALSE_PILOTS_PER_AP = 8.0, 1.0
"""A search of noise finds this many pilots in the network, or at each AP if that is more. They cost only time."""
_PILOTS_PER_ANTENNA = 12
"""The most that one search finds."""


@lru_cache(maxsize=4)
def _roots_of_unity(count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.exp(2j * math.pi / count * torch.arange(count, dtype=torch.float64)).to(device, dtype)


class Signatures:
    """2^`bits` signatures. Each has a pilot and a spreading sequence, of unit modulus.

    Args:
        bits: that choose a signature.
        pilot_length: chips.
        spreading: chips per data symbol.
        seed: for the rows.
    """

    def __init__(self, bits: int, pilot_length: int, spreading: int, seed: int = 0) -> None:
        self.count = 2**bits
        shuffled = Draws(seed, "code").words("rows", self.count)[0].argsort()
        rows = shuffled[torch.arange(pilot_length + spreading) % self.count]
        self.pilot_rows, self.spreading_rows = rows.split([pilot_length, spreading])

    def _columns(self, index: Tensor, rows: Tensor, dtype: torch.dtype) -> Tensor:
        turns = (index[..., None] * rows.to(index.device)).bitwise_and_(self.count - 1)
        return _roots_of_unity(self.count, dtype, index.device).take(turns)

    def pilots(self, index: Int[Tensor, "*any"], dtype: torch.dtype) -> Complex[Tensor, "*any pilot_length"]:
        """exp(2πj · index · row / count) on the pilot's rows."""
        return self._columns(index, self.pilot_rows, dtype)

    def sequences(self, index: Int[Tensor, "*any"], dtype: torch.dtype) -> Complex[Tensor, "*any spreading"]:
        """The same on the rows of the spreading sequence."""
        return self._columns(index, self.spreading_rows, dtype)

    def energies(self, signal: Complex[Tensor, "aps pilot_length antennas"]) -> Float[Tensor, "aps count"]:
        """|pilotᴴ signal|² for every pilot, summed over each AP's antennas."""
        _, length, antennas = signal.shape
        by_antenna = antennas * self.count < length**2
        work = self._energies_by_antenna if by_antenna else self._energies_by_lag
        points = antennas * self.count if by_antenna else max(length**2, self.count)
        return torch.cat([work(part) for part in signal.split(max(1, _FFT_POINTS // points))])

    def _spectrum(self, values: Tensor, rows: Tensor) -> Tensor:
        grid = values.new_zeros(*values.shape[:-1], self.count)
        return torch.fft.fft(grid.index_add_(-1, rows.to(values.device), values))

    def _energies_by_antenna(self, signal: Tensor) -> Tensor:
        squares = torch.view_as_real(self._spectrum(signal.mT, self.pilot_rows)).square_().sum(1)
        return squares[..., 0] + squares[..., 1]

    @cached_property
    def _lags(self) -> Tensor:
        return ((self.pilot_rows[:, None] - self.pilot_rows) % self.count).flatten()

    def _energies_by_lag(self, signal: Tensor) -> Tensor:
        """One FFT for all antennas: that of the covariance's entries, summed by the difference of their rows."""
        return self._spectrum((signal @ signal.mH).flatten(1), self._lags).real


def _threshold(signal: Complex[Tensor, "aps pilot_length antennas"], false_share: float) -> Float[Tensor, "aps 1"]:
    """The energy that this share of the pilots exceed, if none of them is in the signal.

    The energy is taken as a gamma variable of the right mean and variance, whose cube root is nearly normal. A loud
    device makes the antennas alike and the variance large, and so is not mistaken for many others.
    """
    chip_energies = torch.view_as_real(signal).square().sum((-1, -2))
    mean = chip_energies.sum(-1)
    variance = torch.view_as_real(signal.mH @ signal).square().sum((1, 2, 3)) - chip_energies.square().sum(-1)
    spread = variance.clamp_min(0).sqrt() / (3 * mean.clamp_min(1))
    return (mean * (1 - spread.square() - ndtri(false_share) * spread) ** 3)[:, None]


def find_pilots(
    signatures: Signatures, residual: Complex[Tensor, "processors pilot_length aps antennas"]
) -> Int[Tensor, "processors found"]:
    """The signatures that stand out at any of a processor's APs, with repeats, and padded with NONE."""
    at_aps = residual.transpose(1, 2).flatten(0, 1)
    aps, length, antennas = at_aps.shape
    norms = torch.linalg.vector_norm(at_aps, dim=1, keepdim=True)
    at_aps = at_aps / torch.where(norms > 0, norms, 1)
    false_share = min(0.5, max(_FALSE_PILOTS / aps, _FALSE_PILOTS_PER_AP) / signatures.count)
    energy, signature = signatures.energies(at_aps).topk(min(_PILOTS_PER_ANTENNA * antennas, length, signatures.count))
    return signature.masked_fill(energy <= _threshold(at_aps, false_share), NONE).view(len(residual), -1)
