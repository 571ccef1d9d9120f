"""The primary synchronisation signals of LTE (3GPP TS 36.211, 6.11.1) and NR (TS 38.211, 7.4.2.2).

Each waveform is one OFDM symbol without its cyclic prefix.
"""

import numpy as np

from cadtorch._core.errors import check_number
from cadtorch._engine.signal.sequences.generators import m_sequence, zadoff_chu
from cadtorch._engine.signal.sequences.sampling import Waveforms, require_rate, sampled

_SPACING_HZ = 15e3
_LTE_ROOTS = (25, 29, 34)
_LTE_LENGTH = 63
_LTE_PERIOD_S = 5e-3
_NR_SHIFT = 43
_NR_FIRST_SUBCARRIER = -64
"""Subcarrier 56 of the synchronisation block, whose frequency is that of its subcarrier 120."""
_NR_PERIOD_S = 20e-3
"""What a device assumes when it first searches for a cell."""


def lte_pss(sample_rate_hz: float) -> Waveforms:
    """Three Zadoff-Chu sequences on the 62 subcarriers around the carrier."""
    bandwidth_hz, centre = _LTE_LENGTH * _SPACING_HZ, _LTE_LENGTH // 2
    require_rate("lte_pss", sample_rate_hz, bandwidth_hz)
    spectrum = zadoff_chu(_LTE_LENGTH, np.array(_LTE_ROOTS))
    spectrum[centre] = 0
    names = tuple(f"PSS {index} (root {root})" for index, root in enumerate(_LTE_ROOTS))
    samples = sampled(spectrum, -centre, sample_rate_hz / _SPACING_HZ)
    return Waveforms(samples, names, sample_rate_hz, bandwidth_hz, _LTE_PERIOD_S)


def nr_pss(sample_rate_hz: float, subcarrier_spacing_hz: float = _SPACING_HZ) -> Waveforms:
    """Three shifts of an m-sequence on 127 subcarriers, with the synchronisation block's frequency at 0 Hz."""
    check_number("subcarrier_spacing_hz", subcarrier_spacing_hz, 0, above=True)
    bandwidth_hz = -2 * _NR_FIRST_SUBCARRIER * subcarrier_spacing_hz
    require_rate("nr_pss", sample_rate_hz, bandwidth_hz)
    signs = 1.0 - 2 * m_sequence((0, 1, 1, 0, 1, 1, 1), (3, 7))
    spectrum = np.stack([np.roll(signs, -_NR_SHIFT * index) for index in range(3)], 1)
    samples = sampled(spectrum, _NR_FIRST_SUBCARRIER, sample_rate_hz / subcarrier_spacing_hz)
    return Waveforms(samples, ("PSS 0", "PSS 1", "PSS 2"), sample_rate_hz, bandwidth_hz, _NR_PERIOD_S)
