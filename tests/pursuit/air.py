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
