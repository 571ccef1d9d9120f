"""What an AP's radio adds to the signal: noise, interference and quantisation."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.special
import torch
from jaxtyping import Complex
from torch import Tensor

from cadtorch._core.draws import Draws
from cadtorch._core.errors import check_count
from cadtorch._core.linalg import phasor
from cadtorch.scenarios.block import Block

Signal = Complex[Tensor, "scenes aps rows antennas"]


@cache
def _best_step(bits: int) -> float:
    """The step of least squared error for a uniform quantiser of a standard normal input."""
    from scipy.optimize import brentq  # slow to import, and seldom needed

    levels = np.arange(2 ** (bits - 1)) + 0.5

    def slope(step: float) -> float:
        edges = np.append(step * (levels - 0.5), np.inf)
        mass, moment = np.diff(scipy.special.ndtr(edges)), -np.diff(np.exp(-(edges**2) / 2)) / math.sqrt(2 * math.pi)
        return float(levels @ (step * levels * mass - moment))

    return brentq(slope, 2.0 / 2**bits, 16.0 / 2**bits)


def quantized(y: Signal, bits: int) -> Signal:
    """I and Q in `bits` bits each, after a gain control that is ideal for each AP and scene."""
    parts = torch.view_as_real(y)
    step = _best_step(bits) * parts.square().mean((-1, -2, -3), keepdim=True).sqrt()
    half = 2 ** (bits - 1)
    return torch.view_as_complex(((parts / step).floor().clamp(-half, half - 1) + 0.5) * step)


def tone(shape: torch.Size, draws: Draws) -> Signal:
    """At each AP, a tone of unit mean power at a random frequency, with Rayleigh fading over the antennas."""
    aps, rows, antennas = shape
    turns = draws.uniform("tone frequency", aps, 1, 1) * torch.arange(rows, device=draws.device)[:, None]
    return phasor(turns) * draws.complex_normal("tone", aps, 1, antennas)


@dataclass(frozen=True, kw_only=True, eq=False)
class FrontEnd(Block):
    """The stated noise power is always 1, and every SNR is over that.

    Args:
        noise_error_db: the true noise power over the stated one.
        noise_tail: the noise is Student's t with this many degrees of freedom, above 2, and keeps its mean power. In
            each scene, all the samples of one antenna share one random power.
        tone_db: a tone at each AP, this far over the stated noise.
        adc_bits: the resolution of I and of Q.
    """

    noise_error_db: float = 0.0
    noise_tail: float | None = None
    tone_db: float | None = None
    adc_bits: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("noise_error_db", -100, 100)
        self._check("noise_tail", 2, above=True)
        self._check("tone_db", -100, 100)
        if self.adc_bits is not None:
            check_count("scenario.adc_bits", self.adc_bits, 1, 16)

    def _noise(self, shape: torch.Size, data_symbols: int, draws: Draws) -> Signal:
        """The rows of data have draws of their own, so that the pilot's noise is the same with and without them."""
        aps, rows, antennas = shape
        noise = draws.complex_normal("noise", aps, rows - data_symbols, antennas)
        if data_symbols:
            noise = torch.cat([noise, draws.complex_normal("data noise", aps, data_symbols, antennas)], -2)
        if self.noise_tail is not None:
            half = self.noise_tail / 2
            noise = noise * ((half - 1) / draws.gamma("noise tail", half, aps, 1, antennas)).sqrt()
        return 10 ** (self.noise_error_db / 20) * noise

    def _receive(self, signal: Signal, subcarriers: bool, data_symbols: int, draws: Draws) -> Signal:
        y = signal + self._noise(signal.shape[1:], data_symbols, draws)
        if self.tone_db is None and self.adc_bits is None:
            return y
        if subcarriers:  # the tone and the converter act on samples in time
            y = torch.fft.ifft(y, dim=-2, norm="ortho")
        if self.tone_db is not None:
            y = y + 10 ** (self.tone_db / 20) * tone(y.shape[1:], draws)
        if self.adc_bits is not None:
            y = quantized(y, self.adc_bits)
        return (torch.fft.fft(y, dim=-2, norm="ortho") if subcarriers else y).contiguous()
