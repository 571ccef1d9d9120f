"""One block of a recording, less the arrivals that were cancelled in it."""

from typing import Any

import numpy as np
import scipy
import torch
from jaxtyping import Bool, Complex, Int
from scipy.fft import next_fast_len
from torch import Tensor

from cadtorch._core.errors import InputError
from cadtorch._core.linalg import power
from cadtorch.detectors.search.plan import Plan
from cadtorch.detectors.search.waveforms import frequencies
from cadtorch.detectors.search.whitening import Whitener

_SHORTEST_GAP = 32
"""This many exact zeros in a row are missing samples. Fewer can come from a coarse ADC."""
_SPIKE = 100.0
"""A sample with this many times the power of its neighbours counts as missing too. The filter would smear it."""
_LONGEST_SPIKE, _AROUND_SPIKE = 8, 65


def read(samples: Any, span: range) -> Complex[Tensor, "aps antennas samples"]:
    """These samples alone, so that a memory map or a lazy array is never loaded whole."""
    part = samples[..., span.start : span.stop]
    array = part.detach().cpu().resolve_conj().numpy() if isinstance(part, Tensor) else np.asarray(part)
    if array.dtype.kind not in "iufc":
        raise InputError(f"samples must hold numbers, not {array.dtype}.")
    finite = np.isfinite(array)
    if not finite.all():
        first = span.start + int(np.nonzero(~finite)[-1].min())
        raise InputError(f"samples holds NaN or infinite values, the first at sample {first} (counting from 0).")
    array = array.astype(np.result_type(array, np.complex64)).reshape((1,) * (3 - array.ndim) + array.shape)
    largest = np.abs(array).max(-1, keepdims=True)
    return torch.from_numpy(np.ascontiguousarray(array / np.where(largest > 0, largest, 1), np.complex64))


def _present(samples: Tensor) -> Bool[Tensor, "aps antennas samples"]:
    zero = (samples == 0).numpy()
    if zero.any():
        zero = scipy.ndimage.minimum_filter1d(zero, _SHORTEST_GAP + 1)
        zero = scipy.ndimage.maximum_filter1d(zero, _SHORTEST_GAP + 1)
    return torch.from_numpy(~zero)


def _spikes(samples: Tensor, ratio: float) -> Bool[Tensor, "... samples"]:
    """The samples with this many times the power of nearly all that are near them."""
    powers = power(samples).numpy()
    is_spike = np.zeros(powers.shape, bool)
    rough_median = np.median(powers[..., :: max(powers.shape[-1] // 1024, 1)], -1, keepdims=True)
    for row in map(tuple, np.argwhere((powers > ratio * rough_median).any(-1))):
        around = scipy.ndimage.rank_filter(powers[row], -_LONGEST_SPIKE - 1, _AROUND_SPIKE)
        is_spike[row] = powers[row] > ratio * around
    return torch.from_numpy(is_spike)


def cut(signal: Tensor, starts: Int[Tensor, " copies"], length: int) -> Tensor:
    """Windows [aps, antennas, copies, length] of a signal, which is taken as 0 outside its ends."""
    first, stop = int(starts.min()), int(starts.max()) + length
    span = signal.new_zeros(*signal.shape[:2], stop - first)
    inside = signal[..., max(first, 0) : max(stop, 0)]
    span[..., max(-first, 0) :][..., : inside.shape[-1]] = inside
    return span.unfold(-1, length, 1).index_select(2, starts - first)


class Block:
    """`raw` is what is left of the samples, and `white` the same after `whitener`. Both are 0 where not `valid`."""

    whitener: Whitener
    white: Complex[Tensor, "aps antennas samples"]

    def __init__(self, samples: Complex[Tensor, "aps antennas samples"], plan: Plan) -> None:
        self.plan, self.valid = plan, _present(samples)
        if not _spikes(plan.waveforms.samples, _SPIKE / 10).any():  # a waveform of pulses must not be blanked
            self.valid &= ~_spikes(samples, _SPIKE)
        self.raw = samples * self.valid
        self.length = samples.shape[-1]
        self._size = next_fast_len(self.length + plan.filter_length, real=True)
        self.bins = frequencies(self._size)
        self.whiten()

    def whiten(self) -> None:
        """Fit the filter anew: arrivals that were cancelled since no longer shape it."""
        self._centre()
        self.whitener = Whitener(self.raw, self.valid, self.plan)
        self.gain = self.whitener.gain(self.bins)
        self.filter()

    def filter(self) -> None:
        """Make `white` from `raw` again. `subtract` keeps the two in step only away from gaps and the block's ends."""
        self._centre()
        self.white = self.filtered(self.raw, self.gain) * self.valid

    def _centre(self) -> None:
        count = self.valid.sum(-1, keepdim=True).clamp_min(1)
        self.raw = (self.raw - self.raw.sum(-1, keepdim=True) / count) * self.valid

    def filtered(self, signal: Tensor, gain: Tensor) -> Tensor:
        """`gain` is [aps, bins]."""
        return torch.fft.ifft(torch.fft.fft(signal, self._size) * gain[:, None])[..., : self.length]

    def subtract(self, starts: Int[Tensor, " copies"], raw: Tensor, white: Tensor) -> None:
        """Take windows [aps, antennas, copies, length] out of the block. They may overlap."""
        for copy, start in enumerate(starts.tolist()):
            first, stop = max(start, 0), min(start + raw.shape[-1], self.length)
            if first < stop:
                here, valid = slice(first - start, stop - start), self.valid[..., first:stop]
                self.raw[..., first:stop] -= raw[:, :, copy, here] * valid
                self.white[..., first:stop] -= white[:, :, copy, here] * valid
