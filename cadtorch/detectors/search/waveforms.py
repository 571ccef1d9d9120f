"""The waveforms that are searched for, and what follows from their shapes: resolution, duration and band."""

import math
from typing import Any

import numpy as np
import scipy
import torch
from jaxtyping import Complex, Float
from scipy.fft import next_fast_len
from torch import Tensor

from cadtorch._core.arrays import complex_tensor
from cadtorch._core.errors import InputError
from cadtorch._core.linalg import power

FEWEST_DIMENSIONS = 32
"""The noise beside an arrival is measured in at least this many samples, and this many bins."""
_QUIET_ENDS = 0.005
"""The share of a waveform's energy, at each end, that lies outside its support."""
_PEAK_DROP = 0.1
"""A correlation peak's width is read where its power has fallen by this share."""
_SPECTRUM_BINS = 1024
_FLAT_WIDTH = math.sqrt(12)
"""A flat distribution's width over its standard deviation."""


def phasors(cycles: Tensor) -> Tensor:
    """exp(2πj cycles) in complex64. Whole cycles are dropped first, so that long float64 ramps stay exact."""
    angle = cycles.frac().float() * (2 * math.pi)
    return torch.complex(angle.cos(), angle.sin())


def frequencies(size: int) -> Float[Tensor, " size"]:
    """Those of an FFT's bins, in cycles per sample."""
    return torch.fft.fftfreq(size, dtype=torch.float64)


def _checked(waveforms: Any) -> Complex[Tensor, "waveforms length"]:
    samples = complex_tensor("waveforms", waveforms).detach().cpu()
    if samples.ndim not in (1, 2) or len(samples) < 2:
        raise InputError(f"waveforms has shape {list(samples.shape)}, but it must be [length, waveforms].")
    samples = samples.reshape(len(samples), -1).T.to(torch.complex128)
    norms = torch.linalg.vector_norm(samples, dim=1, keepdim=True)
    if not norms.all():
        raise InputError(f"Waveform {int(norms.argmin())} (counting from 0) is all zeros.")
    return (samples / norms).to(torch.complex64).contiguous()


class Waveforms:
    """Waveforms of unit energy. Times are in samples, and frequencies in cycles per sample."""

    def __init__(self, waveforms: Any) -> None:
        self.samples = _checked(waveforms)
        self.count, self.length = self.samples.shape
        envelope, times = power(self.samples), torch.arange(self.length)
        from_centre = times - (envelope * times).sum(1, keepdim=True)
        time_spread = (envelope * from_centre**2).sum(1).sqrt().clamp_min(1 / _FLAT_WIDTH)
        self.offset_cell: list[float] = (1 / (_FLAT_WIDTH * time_spread)).tolist()
        """The resolution in frequency: 1 / duration, for a steady envelope."""
        sent = (envelope > 0).int()
        self.durations: list[int] = (self.length - sent.argmax(1) - sent.flip(1).argmax(1)).tolist()
        """Without the zeros that pad a waveform to the common length."""
        self.support = self._supports(envelope)
        """The samples that hold each waveform's energy. For a short waveform they reach past its ends."""

        size = next_fast_len(2 * self.length)
        spectra, bins = torch.fft.fft(self.samples, size, norm="ortho"), frequencies(size).float()
        density = power(spectra)
        from_carrier = bins - (density * bins).sum(1, keepdim=True)
        band_spread = (density * from_carrier**2).sum(1).sqrt().clamp_min(0.1 / self.length)
        self.delay_cell: list[float] = (1 / (_FLAT_WIDTH * self._peak_spread(density, bins, band_spread))).tolist()
        """The resolution in time: 1 / bandwidth, for a flat spectrum."""
        timed = torch.fft.fft(self.samples * from_centre, size, norm="ortho")
        sweep = ((timed.conj() * spectra).real * from_carrier).sum(1)
        self.coupling: list[float] = (sweep / (time_spread * band_spread)).clamp(-1, 1).tolist()
        """The correlation of time and frequency."""
        self.mean_density = density.mean(0)
        """The waveforms' mean energy in each bin of an FFT."""
        self._bands = self._smoothed(density)

    @staticmethod
    def _supports(envelope: Tensor) -> list[range]:
        so_far = envelope.cumsum(1)
        first, stop = (so_far < _QUIET_ENDS).sum(1), (so_far < 1 - _QUIET_ENDS).sum(1) + 1
        extra = ((FEWEST_DIMENSIONS - (stop - first)).clamp_min(0) + 1) // 2
        return [range(*ends) for ends in zip((first - extra).tolist(), (stop + extra).tolist(), strict=True)]

    def _peak_spread(self, density: Tensor, bins: Tensor, spread: Tensor) -> Tensor:
        """The spread of frequencies that explains the top of the autocorrelation. Far sidelobes count for little."""
        for _ in range(2):
            lag = math.sqrt(_PEAK_DROP) / (2 * math.pi * spread)
            angle = 2 * math.pi * lag[:, None] * bins
            drop = 1 - (density * angle.cos()).sum(1) ** 2 - (density * angle.sin()).sum(1) ** 2
            spread = (spread * (drop.clamp_min(0) / _PEAK_DROP).sqrt()).clamp_min(0.1 / self.length)
        return spread

    def _smoothed(self, density: Tensor) -> Float[Tensor, "waveforms bins"]:
        """Each spectrum without its fine structure. A running median keeps the edges of a band sharp."""
        size = density.shape[1]
        bins = min(size, max(_SPECTRUM_BINS, round(64 * max(self.delay_cell))))
        centred = density.roll(size // (2 * bins), 1)
        pooled = torch.nn.functional.adaptive_avg_pool1d(centred, bins).numpy()
        width = min(math.ceil(FEWEST_DIMENSIONS * bins / self.length), bins) // 2 * 2 + 1
        wrapped = np.pad(pooled, ((0, 0), (width, width)), mode="wrap")
        smooth = scipy.ndimage.median_filter(wrapped.ravel(), width).reshape(wrapped.shape)[:, width:-width]
        smooth = smooth + 1e-6 * pooled.mean(1, keepdims=True)  # a spectrum of a few lines has a median of 0
        return torch.from_numpy(smooth / smooth.mean(1, keepdims=True))

    def band(self, index: int, at: Tensor) -> Tensor:
        """One waveform's smoothed power spectrum at the frequencies `at`. Its mean over all frequencies is 1."""
        bins = self._bands.shape[1]
        return self._bands[index, (at * bins).round().long() % bins]

    def common_band(self, at: Tensor, max_offset: float) -> Tensor:
        """The same for all waveforms together, at any offset."""
        bins = self._bands.shape[1]
        width = min(2 * round(max_offset * bins) + 1, bins)
        spread = scipy.ndimage.uniform_filter1d(self._bands.mean(0).numpy(), width, mode="wrap")
        return torch.from_numpy(spread).clamp_min(0)[(at * bins).round().long() % bins]
