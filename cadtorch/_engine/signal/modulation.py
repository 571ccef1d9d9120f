"""Data symbols of unit mean power, with the Gray labels of 3GPP TS 38.211, 5.1.

Bits are held as signs, +1 for a 0 and -1 for a 1. An LLR is ln P(0) - ln P(1).

What a signal says of a symbol x is held as two numbers: ln p(signal | x) = 2 Re(x* matched) - precision |x|², up to a
constant. For z = x + CN(0, v), matched = z / v and precision = 1 / v. Independent signals add both numbers.
"""

import math
from typing import Protocol

import torch
from jaxtyping import Complex, Float
from torch import Tensor

Signs = Float[Tensor, "*words bits"]
Symbols = Complex[Tensor, "*words symbols"]


class Modulation(Protocol):
    """A constellation. A word's bits lie on the last axis, symbol after symbol."""

    bits_per_symbol: int

    def symbols(self, signs: Signs) -> Symbols:
        """The symbols of these bits. The mean signs of independent bits give the mean symbols."""

    def llrs(self, matched: Symbols, precision: Tensor) -> Signs:
        """Each bit's LLR, with all symbols equally likely."""

    def moments(self, matched: Symbols, precision: Tensor) -> tuple[Symbols, Tensor]:
        """Each symbol's posterior mean and variance."""


def _axes(symbols: Symbols) -> Float[Tensor, "*words symbols 2"]:
    return torch.view_as_real(symbols.resolve_conj())


class BPSK:
    """±1."""

    bits_per_symbol = 1

    def symbols(self, signs: Signs) -> Symbols:
        return torch.complex(signs, torch.zeros_like(signs))

    def llrs(self, matched: Symbols, precision: Tensor) -> Signs:
        return 4 * matched.real

    def moments(self, matched: Symbols, precision: Tensor) -> tuple[Symbols, Tensor]:
        mean = self.symbols((self.llrs(matched, precision) / 2).tanh())
        return mean, (1 - _axes(mean).square().sum(-1)).clamp_min(0)


class QPSK(BPSK):
    """(±1 ± j) / √2. The first bit sets the real part."""

    bits_per_symbol = 2

    def symbols(self, signs: Signs) -> Symbols:
        return torch.view_as_complex(signs.unflatten(-1, (-1, 2)) / math.sqrt(2))

    def llrs(self, matched: Symbols, precision: Tensor) -> Signs:
        return math.sqrt(8) * _axes(matched).flatten(-2)


class QAM16:
    """(±1 or ±3, ±j or ±3j) / √10. Two bits set the signs of the real and imaginary parts, and two more their sizes."""

    bits_per_symbol = 4

    def symbols(self, signs: Signs) -> Symbols:
        sign, inner = signs.unflatten(-1, (-1, 2, 2)).unbind(-2)
        return torch.view_as_complex(sign * (2 - inner) / math.sqrt(10))

    def _fits(self, matched: Symbols, precision: Tensor) -> tuple[Tensor, Float[Tensor, "*words symbols 2 4"]]:
        """The four levels of an axis, in the order of their bits 00, 01, 10, 11, and the log-likelihood of each."""
        levels = precision.new_tensor([1, 3, -1, -3]) / math.sqrt(10)
        return levels, 2 * _axes(matched)[..., None] * levels - precision[..., None, None] * levels.square()

    def llrs(self, matched: Symbols, precision: Tensor) -> Signs:
        fits = self._fits(matched, precision)[1].unflatten(-1, (2, 2))
        by_bit = torch.stack([fits.logsumexp(-1), fits.logsumexp(-2)], -3)
        return (by_bit[..., 0] - by_bit[..., 1]).flatten(-3)

    def moments(self, matched: Symbols, precision: Tensor) -> tuple[Symbols, Tensor]:
        levels, fits = self._fits(matched, precision)
        weights = fits.softmax(-1)
        mean = weights @ levels
        return torch.view_as_complex(mean), (weights @ levels.square() - mean.square()).sum(-1).clamp_min(0)


MODULATIONS: dict[str, Modulation] = {"qpsk": QPSK(), "bpsk": BPSK(), "16qam": QAM16()}

_SURE = 100.0


def bits_of(symbols: Symbols, modulation: Modulation) -> Tensor:
    """The bits of the nearest symbols, as booleans."""
    return modulation.llrs(_SURE * symbols, torch.full_like(symbols.real, _SURE)) < 0


def raised_cosine(times: Tensor, rolloff: float) -> Tensor:
    """The pulse that carries each symbol, as the receiver samples it after its matched filter.

    p(t) = sinc(t) cos(π β t) / (1 - (2 β t)²), at `times` in symbols, with the roll-off β from 0 to 1.
    p is 1 at 0, and 0 at every other whole symbol. A pilot that is τ symbols late is received as
    y[k] = Σ_l s[l] p(k - l - τ). The form below has no pole at 2 β t = ±1.
    """
    taper = torch.sinc(rolloff * times + 0.5) + torch.sinc(rolloff * times - 0.5)
    return torch.sinc(times) * taper * (torch.pi / 4)
