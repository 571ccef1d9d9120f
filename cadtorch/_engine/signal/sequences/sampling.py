"""A family of waveforms, and its samples at any rate from its spectrum."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Complex
from torch import Tensor

from cadtorch._core.errors import InputError
from cadtorch._core.limits import require_memory

_BYTES_PER_SAMPLE = 100
"""The chirp transform holds a few copies in complex128, of twice the length."""


@dataclass(frozen=True, eq=False)
class Waveforms:
    """A family's waveforms at one sample rate.

    Args:
        samples: [length, waveforms], each with a mean power of 1.
        names: of each waveform, as its specification numbers them.
        sample_rate_hz: the rate of `samples`.
        bandwidth_hz: the width of the band, centred on 0 Hz, that holds all of their power or its main lobe.
        period_s: the time after which a transmitter sends its waveform again; None if it sends only once.
    """

    samples: Complex[Tensor, "length waveforms"]
    names: tuple[str, ...]
    sample_rate_hz: float
    bandwidth_hz: float
    period_s: float | None

    @property
    def period(self) -> float | None:
        """`period_s` in samples. At some rates it is not a whole number."""
        return None if self.period_s is None else round(self.period_s * self.sample_rate_hz, 6)


def require_rate(family: str, sample_rate_hz: float, least_hz: float) -> None:
    if sample_rate_hz < least_hz:
        raise InputError(
            f"{family} needs a sample rate of at least {least_hz:,.0f} Hz, but sample_rate_hz is {sample_rate_hz:,g}."
        )


def sampled(
    spectrum: Complex[np.ndarray, "lines waveforms"], first: int, samples_per_cycle: float, cycles: int = 1
) -> Complex[Tensor, "length waveforms"]:
    """x[n] = Σ_k spectrum[k] exp(2πj (first + k) n / samples_per_cycle), scaled to a mean power of 1.

    `samples_per_cycle` is the sample rate over the spacing of the spectral lines, and need not be a whole number.
    """
    from scipy.signal import czt  # slow to import

    length = round(cycles * samples_per_cycle)
    require_memory(_BYTES_PER_SAMPLE * length * spectrum.shape[1], "The waveforms", "Is sample_rate_hz in hertz?")
    turn = 2j * np.pi / samples_per_cycle
    samples = czt(spectrum, length, np.exp(turn), axis=0) * np.exp(turn * first * np.arange(length))[:, None]
    samples /= np.sqrt(np.mean(np.abs(samples) ** 2, 0))
    return torch.from_numpy(np.array(samples, np.complex64, order="C"))
