"""The coarse acquisition (C/A) codes of GPS, from IS-GPS-200."""

import math

import numpy as np
from jaxtyping import Int

from cadtorch._engine.signal.sequences.generators import m_sequence
from cadtorch._engine.signal.sequences.sampling import Waveforms, require_rate, sampled

_CHIPS = 1023
_PERIOD_S = 1e-3
_G2_DELAYS = (
    *(5, 6, 7, 8, 17, 18, 139, 140, 141, 251, 252, 254, 255, 256, 257, 258),
    *(469, 470, 471, 472, 473, 474, 509, 512, 513, 514, 515, 516, 859, 860, 861, 862),
)
"""In chips, for PRN 1 to 32."""


def ca_codes() -> Int[np.ndarray, "1023 32"]:
    """The bits of PRN 1 to 32: the sequence G1, plus the sequence G2 with each satellite's delay."""
    g1, g2 = m_sequence([1] * 10, (3, 10)), m_sequence([1] * 10, (2, 3, 6, 8, 9, 10))
    return np.stack([g1 ^ np.roll(g2, delay) for delay in _G2_DELAYS], 1)


def gps_ca(sample_rate_hz: float) -> Waveforms:
    """One period of each code: rectangular chips that start at time 0, filtered to the band that the rate holds."""
    chip_rate_hz = _CHIPS / _PERIOD_S
    require_rate("gps_ca", sample_rate_hz, chip_rate_hz)
    highest = math.ceil(sample_rate_hz * _PERIOD_S / 2) - 1
    lines = np.arange(-highest, highest + 1)
    chip = np.sinc(lines / _CHIPS) * np.exp(-1j * np.pi * lines / _CHIPS)
    spectrum = np.fft.fft(1 - 2 * ca_codes(), axis=0)[lines % _CHIPS] * chip[:, None]
    samples = sampled(spectrum, -highest, sample_rate_hz * _PERIOD_S)
    names = tuple(f"PRN {number + 1}" for number in range(len(_G2_DELAYS)))
    return Waveforms(samples, names, sample_rate_hz, min(2 * chip_rate_hz, sample_rate_hz), _PERIOD_S)
