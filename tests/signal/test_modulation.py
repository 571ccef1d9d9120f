"""The constellations against 3GPP's labels, and their soft bits against a sum over all symbols."""

import itertools

import numpy as np
import pytest
import torch

from cadtorch._engine.signal.modulation import MODULATIONS

FORMULAS = {
    "bpsk": lambda s: s[0] + 0j,
    "qpsk": lambda s: (s[0] + 1j * s[1]) / np.sqrt(2),
    "16qam": lambda s: (s[0] * (2 - s[2]) + 1j * s[1] * (2 - s[3])) / np.sqrt(10),
}


@pytest.mark.parametrize("name", MODULATIONS)
def test_symbols_soft_bits_and_moments(name):
    modulation = MODULATIONS[name]
    signs = np.array(list(itertools.product([1.0, -1.0], repeat=modulation.bits_per_symbol)))
    points = FORMULAS[name](signs.T)
    np.testing.assert_allclose(modulation.symbols(torch.tensor(signs).flatten()), points)
    assert np.mean(abs(points) ** 2) == pytest.approx(1)

    received, variance = np.array([0.3 - 0.8j, -1.1 + 0.1j]), np.array([0.4, 0.9])
    weights = np.exp(-(abs(received[:, None] - points) ** 2) / variance[:, None])
    weights /= weights.sum(1, keepdims=True)
    evidence = torch.tensor(received / variance), torch.tensor(1 / variance)
    np.testing.assert_allclose(
        modulation.llrs(*evidence), np.log(weights @ (signs > 0) / (weights @ (signs < 0))).ravel()
    )
    mean, spread = modulation.moments(*evidence)
    np.testing.assert_allclose(mean, weights @ points)
    np.testing.assert_allclose(spread, weights @ abs(points) ** 2 - abs(weights @ points) ** 2)
