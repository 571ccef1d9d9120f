"""Signatures that are columns of some rows of a DFT, applied by FFT."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cadtorch._core.dft import DFTPilots
from cadtorch._core.pytree import pytree
from cadtorch.operators.base import Operator, check_size


@pytree()
@dataclass(frozen=True, eq=False)
class DFT(Operator):
    """The operator of `DFTPilots`. Each method costs about N log N, and none stores the L x N matrix.

    Entry (i, j) of s_n s_nᴴ depends only on n times the lag between rows i and j. A covariance is therefore the FFT of
    the powers, read at the lags.
    """

    pilots: DFTPilots

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pilots.shape

    def matrix(self, dtype: torch.dtype = torch.complex64) -> Tensor:
        return self.pilots.matrix(torch.complex128).to(dtype)

    def columns(self, indices: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        return self.pilots.columns(indices, dtype)

    def apply(self, x: Tensor) -> Tensor:
        check_size(self, -1, x.shape[-2])
        return torch.fft.fft(x, self.pilots.size, dim=-2)[..., self.pilots.rows, :]

    def adjoint(self, y: Tensor) -> Tensor:
        check_size(self, -2, y.shape[-2])
        return self._from_spectrum(self.pilots.rows, y.mT).mT

    def covariance(self, powers: Tensor) -> Tensor:
        check_size(self, -1, powers.shape[-1])
        return torch.fft.fft(powers, self.pilots.size)[..., self._lags]

    def quadratic_forms(self, matrix: Tensor) -> Tensor:
        check_size(self, -2, matrix.shape[-1])
        return self._from_spectrum(self._lags.flatten(), matrix.flatten(-2)).real

    @property
    def _lags(self) -> Tensor:
        return (self.pilots.rows[:, None] - self.pilots.rows) % self.pilots.size

    def _from_spectrum(self, bins: Tensor, values: Tensor) -> Tensor:
        """The unscaled inverse DFT of a spectrum with these values summed into these bins, at each device."""
        spectrum = values.new_zeros(*values.shape[:-1], self.pilots.size).index_add(-1, bins, values)
        return torch.fft.ifft(spectrum, norm="forward")[..., : self.pilots.devices]
