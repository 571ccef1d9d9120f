"""Recordings made by plain NumPy, which share no code with the search. The rate is 1, so times are in samples."""

import numpy as np
import scipy.signal


def noise(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def coloured(rng, *shape):
    """A floor that slopes by 20 dB, with a DC spike 30 dB above it."""
    return scipy.signal.lfilter([0.55], [1, -0.82 * np.exp(0.6j)], noise(rng, *shape)) + 30 * np.exp(1j)


def qpsk(rng, length, count, oversampled=1):
    symbols = np.exp(0.5j * np.pi * (rng.integers(4, size=(length // oversampled, count)) + 0.5))
    return scipy.signal.resample(symbols, length) if oversampled > 1 else symbols


def zadoff_chu(length, roots):
    k = np.arange(length)[:, None]
    return np.exp(-1j * np.pi * np.array(roots) * k * (k + 1) / length)


def arrival(samples, waveform, delay, offset=0.0, snr_db=0.0, period=None, rng=None):
    """A waveform at a fractional delay. With `rng`, each repeat has a random sign, as under data bits."""
    signal, pad = np.zeros(samples, complex), 256
    spectrum = np.fft.fft(np.pad(waveform / np.sqrt(np.mean(abs(waveform) ** 2)), pad))
    for start in [delay] if period is None else np.arange(delay - period, samples, period):
        whole = int(np.floor(start))
        copy = np.fft.ifft(spectrum * np.exp(-2j * np.pi * np.fft.fftfreq(len(spectrum)) * (start - whole)))
        places = whole - pad + np.arange(len(copy))
        inside = (places >= 0) & (places < samples)
        signal[places[inside]] += copy[inside] * (1 if rng is None else rng.choice([-1, 1]))
    return signal * 10 ** (snr_db / 20) * np.exp(2j * np.pi * offset * np.arange(samples))


PRACH_FORMATS = {
    **{"0": (24576, 3168), "1": (2 * 24576, 21024), "2": (4 * 24576, 4688), "3": (4 * 6144, 3168)},
    **{"A1": (4096, 288), "A2": (8192, 576), "A3": (12288, 864), "C0": (2048, 1240), "C2": (8192, 2048)},
    **{"B1": (4096, 216), "B2": (8192, 360), "B3": (12288, 504), "B4": (24576, 936)},
}
"""N_u and N_CP, at 30.72 MHz and, for the short formats, a spacing of 15 kHz."""
_LONG_ROOTS = {3: 699, 4: 120, 5: 719, 6: 210}


def preamble(cell, rate, index, delay_s=0.0, offset_hz=0.0):
    """An NR preamble with its prefix, by TS 38.211, 5.3.2. Its SNR on a subcarrier is 1 in noise of power 1."""
    spacing, length = cell.subcarrier_spacing_hz, 839 if cell.format.isdigit() else 139
    unit_s = 1 / 30.72e6 * (1 if length == 839 else 15e3 / spacing)
    useful_s, prefix_s = (each * unit_s for each in PRACH_FORMATS[cell.format])
    further, shift = divmod(index, length // cell.cyclic_shift)
    logical = cell.root_index + further
    root = _LONG_ROOTS[logical] if length == 839 else (139 - (logical + 1) // 2 if logical % 2 else logical // 2 + 1)
    spectrum = np.fft.fft(np.roll(zadoff_chu(length, [root])[:, 0], -shift * cell.cyclic_shift), norm="ortho")
    time = np.arange(int((useful_s + prefix_s) * rate + 1e-6)) / rate
    turn = np.exp(2j * np.pi * spacing * (time - delay_s - prefix_s))
    signal = np.polyval(spectrum[::-1], turn) * turn ** -(length // 2) * (time >= delay_s)
    return signal * np.exp(2j * np.pi * offset_hz * time) * np.sqrt(spacing / rate)
