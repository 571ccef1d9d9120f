"""Cancels an arrival: its path, and whatever echoes and distortion lie close around it."""

import math

import torch
from jaxtyping import Complex
from torch import Tensor

from cadtorch._engine.pursuit.covariance import Covariance, power
from cadtorch.detectors.search.block import Block
from cadtorch.detectors.search.looks import Looks
from cadtorch.detectors.search.plan import ECHO_CELLS
from cadtorch.detectors.search.waveforms import phasors

_TAP_CELLS = 0.75
"""The spacing of the echoes that are fitted, in resolution cells."""
_CLEAR = 4.0
"""Echoes are fitted where their power stands this many standard deviations above the noise."""
_REFITS = 3
_FLOAT32 = 1e-8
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
    signals = vectors.mH @ correlations.to(torch.complex128) / roots

    # The path alone, by least squares. A copy that was recorded in part has only that part of the correlation.
    share = looks.share.flatten(1)[:, None]
    path = spanned[..., :1]
    direct = path.mH @ signals / power(path).sum(1, keepdim=True)
    whole = share > 0.9
    count, echoes = whole.sum(-1).clamp_min(1), len(columns) - 1
    excess = (power(signals - path * direct) * whole).sum((1, 2))[:, None] / count - echoes
    excess = excess * (excess > _CLEAR * (echoes / count).sqrt())
    if excess.any():
        gamma = torch.cat([power(direct).mean(-1), (excess / echoes).expand(-1, echoes)], 1)
        model = Covariance(spanned, gamma)
        for _ in range(_REFITS):
            model = model.refitted(signals * whole, count)
        amplitudes = model.amplitudes(signals)
    else:
        amplitudes = direct
    return (amplitudes * deviation / share.clamp_min(0.02)).to(torch.complex64)


class Cancelled:
    """An arrival that has been taken out of a block, and can be put back."""

    def __init__(self, looks: Looks) -> None:
        self.path = looks.path
        columns = _columns(looks)
        self._amplitudes = _amplitudes(looks, columns).mT.unflatten(1, looks.share.shape[1:])
        removed = power(self._subtract(looks, self._amplitudes)).sum(-1) * looks.share
        total = looks.signal + looks.noise * (looks.dimensions - 1)
        self._removed = removed
        self.energy = float(removed.sum())
        """After whitening, over all looks."""
        self.share = float(((looks.weights * removed / total).sum() / looks.weights.sum()).clamp(0, 1))
        """Of the power in its windows, what it explains."""

    @staticmethod
    def _subtract(looks: Looks, amplitudes: Complex[Tensor, "aps antennas copies columns"]) -> Tensor:
        raw = amplitudes @ _columns(looks)[: amplitudes.shape[-1]]
        white = raw * looks.gain[:, None, None]
        looks.block.subtract(looks.starts, looks.as_samples(raw), looks.as_samples(white))
        return white

    def restore(self, block: Block) -> None:
        self._subtract(Looks(block, self.path), -self._amplitudes)

    def snr(self, block: Block) -> float:
        """Its power per sample over that of the noise which is left in its windows, averaged over the antennas."""
        looks = Looks(block, self.path)
        noise = (looks.weights * looks.share * looks.noise).sum(-1) + _FLOAT32 * self._removed.sum(-1)
        ratio = ((looks.weights * self._removed).sum(-1) / noise)[looks.weights.sum(-1) > 0].mean()
        return float(max(ratio - 1, ratio / 100)) / block.plan.waveforms.durations[self.path.waveform]
