"""The filter that flattens a block's noise floor and notches its tones."""

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from cadtorch._core.linalg import power
from cadtorch.detectors.search.plan import Plan
from cadtorch.detectors.search.waveforms import frequencies

_DEEPEST = 0.2
"""Frequencies quieter than this share of the band's median are not raised further. A receiver's own filter made
them quiet, and it removed the arrivals there too."""
_BURST = 6.0
"""A segment counts for at most this many times a bin's median, so that a burst does not shape the filter."""
_FEWEST_SEGMENTS = 8
_MOST_SEGMENTS = 512
_SHORTEST = 16
_FINER = 4
"""The spectrum is sampled this much finer than it is resolved."""


def _spectrum(samples: Tensor, valid: Tensor, length: int) -> Float[Tensor, "aps bins"]:
    """Welch's estimate at each AP, from the segments with no gap. It is flat where there are too few."""
    aps = len(samples)
    if length < _SHORTEST:
        return torch.ones(aps, 1)
    hop = max(length // 3, samples.shape[-1] // _MOST_SEGMENTS)
    whole = valid.unfold(-1, length, hop).all(-1)
    counts = whole.sum((1, 2))[:, None]
    if counts.max() < _FEWEST_SEGMENTS:
        return _spectrum(samples, valid, length // 2)
    taper = torch.signal.windows.nuttall(length, sym=False)
    segments = power(torch.fft.fft(samples.unfold(-1, length, hop) * taper, _FINER * length))
    segments = segments.masked_fill_(~whole[..., None], torch.nan).flatten(1, 2)
    typical = segments[:, :: max(segments.shape[1] // 64, 1)].nanmedian(1, keepdim=True).values
    level = segments.clamp_(max=_BURST * typical.nan_to_num(torch.inf)).nanmean(1).clamp_min(1e-30).log()

    # What is within the estimate's own scatter of flat is taken as flat.
    level = level - level.median(1, keepdim=True).values
    level = level * level.square() / (level.square() + 4 / counts)
    return torch.where(counts >= _FEWEST_SEGMENTS, level.exp(), 1.0)


class Whitener:
    """A real gain at each frequency for each AP, which is near 1 in the waveforms' band."""

    def __init__(
        self, samples: Complex[Tensor, "aps antennas samples"], valid: Bool[Tensor, "aps antennas samples"], plan: Plan
    ) -> None:
        spectrum = _spectrum(samples, valid, plan.filter_length)
        band = plan.waveforms.common_band(frequencies(spectrum.shape[1]), plan.max_offset)
        ordered, order = spectrum.sort(1)
        middle = (band[order].cumsum(1) < band.sum() / 2).sum(1, keepdim=True)
        spectrum = spectrum / ordered.gather(1, middle)
        self._log_gain = -0.5 * spectrum.hypot(torch.tensor(_DEEPEST)).log()
        self._log_floor = spectrum.log() + 2 * self._log_gain

    def gain(self, at: Float[Tensor, " bins"]) -> Float[Tensor, "aps bins"]:
        """The factor on amplitudes at these frequencies."""
        return _interpolated(self._log_gain, at).exp()

    def floor(self, at: Float[Tensor, " bins"]) -> Float[Tensor, "aps bins"]:
        """The shape of the noise after the filter: 1, but less where it was too quiet to be raised."""
        return _interpolated(self._log_floor, at).exp()


def _interpolated(table: Float[Tensor, "aps size"], at: Tensor) -> Tensor:
    size = table.shape[1]
    position = at * size
    below = position.floor()
    index = below.long() & (size - 1)  # the size is a power of 2
    return table.index_select(1, index).lerp(table.roll(-1, 1).index_select(1, index), (position - below).float())
