"""The preamble formats of 3GPP TS 38.211, 6.3.3.1, and the way from an occasion's samples to its subcarriers."""

import math
from functools import lru_cache, reduce
from typing import NamedTuple

import torch
from jaxtyping import Complex
from torch import Tensor

from cadtorch._core.limits import require_memory

_ROUNDING = 1e-6
"""A count of samples this near to a whole number is one."""


class Format(NamedTuple):
    """A preamble is a cyclic prefix, and then `repeats` symbols that each hold a sequence of this `length`."""

    length: int
    repeats: int
    prefix: float
    """In symbols."""
    spacings_hz: tuple[float, ...]


_SHORT_SPACINGS_HZ = (15e3, 30e3, 60e3, 120e3, 480e3, 960e3)
FORMATS = {
    "0": Format(839, 1, 3168 / 24576, (1.25e3,)),
    "1": Format(839, 2, 21024 / 24576, (1.25e3,)),
    "2": Format(839, 4, 4688 / 24576, (1.25e3,)),
    "3": Format(839, 4, 3168 / 6144, (5e3,)),
    "A1": Format(139, 2, 288 / 2048, _SHORT_SPACINGS_HZ),
    "A2": Format(139, 4, 576 / 2048, _SHORT_SPACINGS_HZ),
    "A3": Format(139, 6, 864 / 2048, _SHORT_SPACINGS_HZ),
    "B1": Format(139, 2, 216 / 2048, _SHORT_SPACINGS_HZ),
    "B2": Format(139, 4, 360 / 2048, _SHORT_SPACINGS_HZ),
    "B3": Format(139, 6, 504 / 2048, _SHORT_SPACINGS_HZ),
    "B4": Format(139, 12, 936 / 2048, _SHORT_SPACINGS_HZ),
    "C0": Format(139, 1, 1240 / 2048, _SHORT_SPACINGS_HZ),
    "C2": Format(139, 4, 2048 / 2048, _SHORT_SPACINGS_HZ),
}


def subcarrier_numbers(length: int) -> Tensor:
    """Counted from the middle one, which lies at 0 Hz."""
    return torch.arange(length, dtype=torch.float64) - length // 2


def samples_in(symbols: float, symbol: float) -> int:
    """The whole samples in so many symbols, each of `symbol` samples."""
    return math.floor(symbols * symbol + _ROUNDING)


@lru_cache(maxsize=2)
def _least_squares(length: int, symbol: float, count: int) -> Complex[Tensor, "count length"]:
    """What takes the FFT's place where a symbol is not a whole number of samples."""
    require_memory(64 * count * length, "The transform at this sample rate", "Is sample_rate_hz in hertz?")
    tones = torch.exp(2j * math.pi / symbol * subcarrier_numbers(length)[:, None] * torch.arange(count))
    tones = tones.to(torch.complex64)
    return torch.linalg.solve(tones @ tones.mH, tones).mH.resolve_conj()


def demodulated(
    samples: Complex[Tensor, "*batch time"], layout: Format, symbol: float, groups: int
) -> Complex[Tensor, "*batch groups length"]:
    """Each subcarrier's amplitude, averaged over the symbols in each of `groups` equal runs.

    `symbol` is the sample rate over the subcarrier spacing. The phases are those at the end of the prefix.
    """
    run, count = layout.repeats // groups, math.ceil(symbol - _ROUNDING)
    starts = [samples_in(layout.prefix + 1 + repeat, symbol) - count for repeat in range(layout.repeats)]
    early = layout.prefix - torch.tensor(starts, dtype=torch.float64) / symbol
    turns = torch.exp(2j * math.pi * early[:, None] * subcarrier_numbers(layout.length)) / run
    if abs(symbol - count) * layout.repeats > _ROUNDING:
        symbols = torch.stack([samples[..., start : start + count] for start in starts], -2)
        amplitudes = symbols @ _least_squares(layout.length, symbol, count).to(samples) * turns.to(samples)
        return amplitudes.unflatten(-2, (groups, run)).sum(-2)
    symbols = samples[..., starts[0] : starts[-1] + count].unflatten(-1, (groups, run, count))
    spectra = torch.fft.fft(reduce(torch.add, symbols.unbind(-2)))
    amplitudes = torch.cat([spectra[..., -(layout.length // 2) :], spectra[..., : layout.length // 2 + 1]], -1)
    return amplitudes.mul_((turns[0] / count).to(samples))
