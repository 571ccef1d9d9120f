"""The windows of a block around each copy of a path. Each antenna's window of each copy is one look at the path."""

import torch
from jaxtyping import Complex
from scipy.fft import next_fast_len
from torch import Tensor

from cadtorch._core.linalg import power
from cadtorch.detectors.search.block import Block, cut
from cadtorch.detectors.search.path import Path, look_weights
from cadtorch.detectors.search.waveforms import frequencies, phasors

_ROUNDING = 1e-10
"""The least noise, as a share of a window's own power."""


def _as_resolved(spectrum: Tensor, length: int, size: int) -> Tensor:
    """A power spectrum as a window of `length` samples sees it, in `size` bins: narrow notches are partly filled."""
    lags = torch.fft.ifft(spectrum)[:, :length] * (1 - torch.arange(length) / length)
    return (2 * torch.fft.fft(lags, size).real - lags[:, :1].real).clamp_min(0)


class Looks:
    """The windows with the path's delay and offset undone, so that each holds amplitude · `template` + noise.

    Tensors are [aps, antennas, copies, ...], and spectra are unitary FFTs over the window.
    """

    def __init__(self, block: Block, path: Path) -> None:
        self.block, self.path = block, path
        plan = block.plan
        self.bins, self.times = frequencies(plan.window), torch.arange(plan.window, dtype=torch.float64)
        self.copies = path.copies(plan, block.length)
        whole = self.copies.round()
        self.starts = whole.long() - plan.margin
        self._carrier = phasors(path.offset * self.times)
        lags = torch.tensor(path.lags or [0.0], dtype=torch.float64)[:, None, None]
        self._delays = phasors((whole - self.copies - lags)[..., None] * self.bins)
        windows = cut(block.white, self.starts, plan.window) * self._carrier.conj()
        self.spectra = torch.fft.fft(windows, norm="ortho") * self._delays.conj()

        self.waveform = torch.zeros(plan.window, dtype=torch.complex64)
        self.waveform[plan.margin :][: plan.waveforms.length] = plan.waveforms.samples[path.waveform]
        self.gain = block.whitener.gain(self.bins + path.offset)
        self.template = torch.fft.fft(self.waveform, norm="ortho") * self.gain
        """[aps, window]: the spectrum of the waveform after each AP's whitening."""
        self._correlate()

    def _correlate(self) -> None:
        """Within the waveform's support alone, so that a burst beside it can reach neither signal nor noise."""
        plan, path = self.block.plan, self.path
        support = plan.waveforms.support[path.waveform]
        inside = slice(plan.margin + support.start, plan.margin + support.stop)
        valid = cut(self.block.valid, self.starts + inside.start, len(support)).float()
        windows = torch.fft.ifft(self.spectra, norm="ortho")[..., inside] * valid
        template = torch.fft.ifft(self.template, norm="ortho")[:, None, None, inside]
        energy = (valid * power(template)).sum(-1)
        self.share = energy / power(template).sum(-1)
        """Of each copy's energy, what was recorded."""
        self.weights = look_weights(self.share)
        scale = torch.where(energy > 0, energy.rsqrt(), 0)
        self.correlations = (windows * template.conj()).sum(-1) * scale
        """With the template at unit energy."""
        rest = windows - (self.correlations * scale)[..., None] * template * valid

        # The noise that matters is that in the template's band.
        size = next_fast_len(len(support), real=True)
        bins = frequencies(size)
        band = plan.waveforms.band(path.waveform, bins) * _as_resolved(self.gain.square(), len(support), size)
        heard = band * self.block.whitener.floor(bins + path.offset)
        filled = (heard.mean(1).square() / heard.square().mean(1))[:, None, None]
        self.dimensions = (filled * valid.sum(-1)).clamp_min(2)
        """D: the independent samples of noise that each window holds in that band."""
        scale = (self.dimensions / valid.sum(-1).clamp_min(1) / band.mean(1)[:, None, None]).sqrt()
        self.rest: Complex[Tensor, "aps antennas copies bins"] = (
            torch.fft.fft(rest, size, norm="ortho") * band.sqrt()[:, None, None] * scale[..., None]
        )
        """What the template leaves. Its energy is that of D − 1 samples of the noise."""
        self.signal = power(self.correlations)
        self.noise = (power(self.rest).sum(-1) + _ROUNDING * self.signal + 1e-30) / (self.dimensions - 1)
        self.level = (self.signal.double() + self.noise * (self.dimensions - 1)) / self.dimensions
        """The noise as it would be if the path were part of it."""

    def strength(self) -> float:
        """As the scan measures it: each correlation's power over all the power in its window, less 1."""
        return float((self.weights * (self.signal / self.level - 1)).sum())

    def as_samples(self, spectra: Complex[Tensor, "aps antennas copies window"]) -> Tensor:
        """Spectra like `spectra`, back in the block's own time and frequency."""
        return torch.fft.ifft(spectra * self._delays, norm="ortho") * self._carrier
