"""Cancels an arrival: its path, and whatever echoes and distortion lie close around it."""

import math

import numpy as np
import torch
from jaxtyping import Complex
from torch import Tensor
from torch.nn.functional import pad

from cadtorch._core.linalg import power
from cadtorch._engine.pursuit.covariance import Covariance
from cadtorch.detectors.search.block import Block
from cadtorch.detectors.search.looks import Looks
from cadtorch.detectors.search.plan import ECHO_CELLS
from cadtorch.detectors.search.waveforms import phasors

_TAP_CELLS = 0.75
"""The spacing of the echoes that are fitted, in resolution cells."""
_CLEAR = 4.0
"""Echoes are fitted where their power stands this many standard deviations above the noise."""
_REFITS = 3
_WHOLE = 0.9
"""A copy of which less than this share was recorded cannot show its own echoes."""
_CROSSTALK = 1e-3
"""The share of an arrival's power that one fit may miss, as each copy is fitted as if its neighbours were noise."""
_MOST_CORRECTIONS = 4
_FLOAT32 = 1e-11
"""The least noise, as a share of the path's own power."""


def _columns(looks: Looks) -> Complex[Tensor, "columns window"]:
    """Spectra of the path, of its change with the offset, and of its echoes."""
    plan, waveform = looks.block.plan, looks.path.waveform
    count = int(ECHO_CELLS / _TAP_CELLS)
    taps = torch.tensor([each for each in range(-count, count + 1) if each], dtype=torch.float64)
    support = plan.waveforms.support[waveform]
    slope = (looks.times - plan.margin - (support.start + support.stop) / 2) * math.sqrt(12) / len(support)
    own = torch.fft.fft(torch.stack([looks.waveform, looks.waveform * slope.float()]), norm="ortho")
    delays = taps * _TAP_CELLS * plan.waveforms.delay_cell[waveform]
    return torch.cat([own, own[0] * phasors(-delays[:, None] * looks.bins)])


def _amplitudes(looks: Looks, columns: Tensor) -> Complex[Tensor, "aps columns looks"]:
    """Covariance ML over the columns at each AP, in the few dimensions that they span."""
    whitened = (columns * looks.gain[:, None]).to(torch.complex128)
    values, vectors = torch.linalg.eigh(whitened.conj() @ whitened.mT)
    roots = values.clamp_min(1e-8 * values[:, -1:]).sqrt()[..., None]
    spanned = roots * vectors.mH
    deviation = (looks.noise + _FLOAT32 * looks.signal).sqrt().flatten(1)[:, None]
    correlations = whitened.conj().to(torch.complex64) @ looks.spectra.flatten(1, 2).mT / deviation
    share = looks.share.flatten(1)[:, None]
    whole = share > _WHOLE
    signals = vectors.mH @ torch.where(whole, correlations, 0).to(torch.complex128) / roots

    # The path alone, by least squares.
    path = spanned[..., :1]
    direct = path.mH @ signals / power(path).sum(1, keepdim=True)
    count, echoes = whole.sum(-1).clamp_min(1), len(columns) - 1
    excess = power(signals - path * direct).sum((1, 2))[:, None] / count - echoes
    excess = excess * (excess > _CLEAR * (echoes / count).sqrt())
    amplitudes = direct
    if excess.any():
        gamma = torch.cat([power(direct).mean(-1), (excess / echoes).expand(-1, echoes)], 1)
        model = Covariance(spanned, gamma)
        for _ in range(_REFITS):
            model = model.refitted(signals, count)
        amplitudes = model.amplitudes(signals)

    # A copy that was recorded in part gets the path alone, fitted to that part.
    energy = share * power(looks.template).sum(-1)[:, None, None]
    partial = torch.where(energy > 0, looks.correlations.flatten(1)[:, None] * energy.rsqrt(), 0)
    partial = pad(partial, (0, 0, 0, amplitudes.shape[1] - 1))
    return torch.where(whole, amplitudes * deviation / share, partial).to(torch.complex64)


class Cancelled:
    """An arrival that has been taken out of a block, and can be put back."""

    def __init__(self, looks: Looks) -> None:
        self.path, block = looks.path, looks.block
        columns = _columns(looks)
        self._amplitudes = self._take_out(looks, columns)
        total = looks.level * looks.dimensions
        if (_CROSSTALK * looks.signal > looks.noise).any():
            self._correct(block, columns)
        white = self._amplitudes @ columns[: self._amplitudes.shape[-1]] * looks.gain[:, None, None]
        self._removed = power(white).sum(-1) * looks.share
        self.energy = float(self._removed.sum())
        """After whitening, over all looks."""
        self.share = float(((looks.weights * self._removed / total).sum() / looks.weights.sum()).clamp(0, 1))
        """Of the power in its windows, what it explains."""

    def _take_out(self, looks: Looks, columns: Tensor) -> Complex[Tensor, "aps antennas copies columns"]:
        amplitudes = _amplitudes(looks, columns).mT.unflatten(1, looks.share.shape[1:])
        self._subtract(looks, amplitudes, columns)
        return amplitudes

    def _correct(self, block: Block, columns: Tensor) -> None:
        """Fit what is left of a strong arrival, until that is as weak as noise."""
        for _ in range(_MOST_CORRECTIONS):
            block.filter()
            left = Looks(block, self.path)
            if (left.signal < _CLEAR * left.noise).all():
                return
            more = self._take_out(left, columns)
            old, new = (pad(each, (0, len(columns) - each.shape[-1])) for each in (self._amplitudes, more))
            self._amplitudes = old + new
        block.filter()

    @staticmethod
    def _subtract(looks: Looks, amplitudes: Tensor, columns: Tensor) -> None:
        raw = amplitudes @ columns[: amplitudes.shape[-1]]
        looks.block.subtract(looks.starts, looks.as_samples(raw), looks.as_samples(raw * looks.gain[:, None, None]))

    def restore(self, block: Block) -> None:
        looks = Looks(block, self.path)
        self._subtract(looks, -self._amplitudes, _columns(looks))

    def snr(self, block: Block) -> tuple[float, np.ndarray]:
        """Its power per sample over that of the noise left in its windows: over all antennas, and at each AP."""
        looks = Looks(block, self.path)
        noise = (looks.weights * looks.share * looks.noise).sum(-1) + _FLOAT32 * self._removed.sum(-1)
        ratios = torch.where(looks.weights.sum(-1) > 0, (looks.weights * self._removed).sum(-1) / noise, torch.nan)
        means = torch.cat([ratios.nanmean()[None], ratios.nanmean(1)])
        snrs = (means - 1).maximum(means / 100).double().numpy() / block.plan.waveforms.durations[self.path.waveform]
        return float(snrs[0]), snrs[1:]
