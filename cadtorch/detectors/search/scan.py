"""The grid: every waveform, offset and delay by FFT, a few rows at a time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from scipy.fft import ifft, next_fast_len
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from cadtorch._core.linalg import power
from cadtorch.detectors.search.block import Block, cut
from cadtorch.detectors.search.path import Path, look_weights
from cadtorch.detectors.search.plan import Plan
from cadtorch.detectors.search.waveforms import frequencies, phasors

_POINTS_AT_ONCE = 2**18
"""Of the grid. So many fit in a processor's cache."""
_PERIODS_IN_FRAME = 7
_LENGTHS_IN_FRAME = 8
_SHORTEST_FRAME = 4096
_KEPT_ENERGY = 0.88
"""The share of the waveforms' energy that the scanned band must hold."""
_MOST_GROUPS = 16
"""Repeats are added up in at most this many groups, which are then shifted against each other to follow a drift."""
_FEWEST_BINS = 512
_SKEW_SHARE = 0.6
"""Of `Plan.skew_cost`, what the grid is charged. It has fewer delays to choose from."""


class Rows(NamedTuple):
    """The grid for a few waveforms at one offset."""

    waveforms: Int[Tensor, " rows"]
    offset: int
    """Its index in `Plan.offsets`."""
    strength: Float[Tensor, "rows points"]
    """Correlation power over the noise, less its mean under noise, added up over the looks at the best drift."""
    groups: Float[Tensor, "rows groups points"]
    """The same for each group of repeats."""


class _Correlator:
    """The inner loop. It works in place, in NumPy and SciPy, which takes half of PyTorch's time on a CPU."""

    def __init__(self, shape: tuple[int, ...], outputs: int, kept: int) -> None:
        self._spectra, self._powers = np.empty((*shape, outputs), np.complex64), np.empty((*shape, kept), np.float32)

    def __call__(self, data: Tensor, templates: Tensor) -> Float[Tensor, "rows aps antennas frames kept"]:
        """|IFFT(data · template)|² for each template, padded with zeros. The next call overwrites it."""
        rows, bins = templates.shape
        spectra, powers = self._spectra[:rows], self._powers[:rows]
        np.multiply(data.numpy(), templates.numpy()[:, None, None, None], out=spectra[..., :bins])
        spectra[..., bins:] = 0
        correlations = ifft(spectra, norm="forward", overwrite_x=True, workers=torch.get_num_threads())
        np.abs(correlations[..., : powers.shape[-1]], out=powers)
        return torch.from_numpy(powers).square_()


def _fast_size(about: float) -> int:
    """A size near this one whose FFT is fast: mostly factors of 2."""
    twos = 2 ** max(int(math.log2(about)) - 4, 0)
    return twos * next_fast_len(math.ceil(0.95 * about / twos), real=True)


def _scanned_band(plan: Plan) -> tuple[float, float]:
    """The centre of the band that is scanned, and its width, which is also the number of delays per sample."""
    density = plan.waveforms.mean_density
    bins = frequencies(len(density))
    centre, width = float((density * bins).sum()), 2 / plan.cell
    while width < 1 and density[(bins - centre).abs() < width / 2].sum() < _KEPT_ENERGY:
        width *= 1.2
    return (centre, width) if width < 1 else (0.0, width)


class Scan:
    """The grid over a block of `length` samples, in steps of half a resolution cell.

    The block is cut into frames for overlap-save. A frame's correlations come in `rows` of `points` delays. With a
    period each row is one repeat, and the rows are added up. Without one they follow each other.
    """

    def __init__(self, plan: Plan, length: int) -> None:
        self.plan, self.length = plan, length
        waveform, period = plan.waveforms.length, plan.period
        centre, density = _scanned_band(plan)
        self._origin = -waveform // 2 if period is None else 1 - waveform
        """The first delay. A copy that starts there has just enough of itself in the block."""
        if period is not None and period < 4 * waveform:
            self._lay_out_periods(period, density)
        else:
            self._lay_out_frames(density)
        self._step = self._size / self._outputs
        self._starts = self._origin + self._hop * torch.arange(self._frames, dtype=torch.float64)
        self._bins = round(centre * self._size) + torch.arange(min(self._size, self._outputs))
        self._bins -= len(self._bins) // 2
        spectra = torch.fft.fft(plan.waveforms.samples, self._size)
        self._templates = spectra.index_select(1, self._bins % self._size).conj().resolve_conj()

        self._shifts = [round(each * self._size) for each in plan.offsets]

        self._skew_cost = _SKEW_SHARE * plan.skew_cost(2 * plan.aps, plan.aps)
        self._repeats = 1 if period is None else self._frames * self._rows
        self._delays = self._points * (self._frames if period is None else 1)
        self.pool = max(int(min(waveform / self._step / 2, self._delays / _FEWEST_BINS)), 1)
        self.bins = math.ceil(self._delays / self.pool)
        self.bins_in_reach = int(min(waveform / self._step / 2, self._delays / 2) / self.pool)
        """Within so many bins of a peak, a lower one may be its sidelobe."""
        self._lay_out_drifts()

    def _lay_out_periods(self, period: float, density: float) -> None:
        """Frames of several whole periods, since a frame for each would be half overlap."""
        repeats = math.ceil((self.length - self._origin) / period)
        self._frames = math.ceil(repeats / _PERIODS_IN_FRAME)
        self._rows = math.ceil(repeats / self._frames)
        self._points = _fast_size(period * density)
        periods = self._rows + (self._frames > 1)  # a single frame wraps around into the zeros before the block
        self._hop, self._size, self._outputs = self._rows * period, round(periods * period), periods * self._points

    def _lay_out_frames(self, density: float) -> None:
        waveform, period = self.plan.waveforms.length, self.plan.period
        wanted = period or min(max(_LENGTHS_IN_FRAME * waveform, _SHORTEST_FRAME), self.length + waveform)
        self._size = next_fast_len(math.ceil(wanted) + waveform, real=True)
        self._outputs = _fast_size(self._size * density)
        step = self._size / self._outputs
        self._rows, self._points = 1, math.ceil(wanted / step)
        self._hop = period or self._points * step
        self._frames = math.ceil((self.length - (0 if period is None else self._origin)) / self._hop)

    def _lay_out_drifts(self) -> None:
        walk = self.plan.max_walk / self.plan.cell
        count = math.ceil(walk / 1.5 - 0.5)
        groups = min(self._repeats, _MOST_GROUPS, math.ceil(2 * walk)) if count else 1
        group_of = torch.arange(self._repeats) * groups // self._repeats
        self._members = (group_of == torch.arange(groups)[:, None]).float()
        self._middle = (self._repeats - 1) // 2
        centres = self._members @ torch.arange(float(self._repeats)) / self._members.sum(1) - self._middle
        self._drifts = torch.arange(-count, count + 1) / (count + 0.5) * self.plan.max_walk / self.length
        self._moves = (self._drifts[:, None] * centres * self._hop / self._rows / self._step).round().long()
        """[drifts, groups]: the points by which each group lies late."""

    def bin_delays(self) -> Float[Tensor, " bins"]:
        """The middle of each bin of delays, in samples from the block's start."""
        return self._origin + (torch.arange(0, self._delays, self.pool).double() + (self.pool - 1) / 2) * self._step

    def noise_weights(self, block: Block) -> tuple[Tensor, Tensor]:
        """For each look and delay, its weight over the noise in its own window; and the looks in each repeat."""
        waveforms = self.plan.waveforms
        first, stop = min(each.start for each in waveforms.support), max(each.stop for each in waveforms.support)
        points = torch.arange(self._rows * self._points) * self._step
        starts = (self._starts[:, None] + points).round().long().flatten()
        ends = [(starts + each).clamp(0, block.length) for each in (first, stop)]

        def window_means(values: Tensor) -> Tensor:
            so_far = pad(values.cumsum(-1, dtype=torch.float64), (1, 0))
            return (so_far.index_select(-1, ends[1]) - so_far.index_select(-1, ends[0])).float() / (stop - first)

        band = waveforms.common_band(block.bins, self.plan.max_offset) * block.gain.square()
        noise = window_means(power(block.filtered(block.white, (band / band.mean(1, keepdim=True)).sqrt())))
        looks = look_weights(window_means(block.valid))
        weights = torch.where(noise > 0, looks / noise, 0).reshape(-1, self._repeats, self._delays)
        return weights, looks.reshape(weights.shape).sum(0)

    def rows(self, block: Block, weights: Tensor, looks: Tensor, wanted: Tensor) -> Iterator[Rows]:
        """The rows of the grid that `wanted`, [offsets, waveforms], marks."""
        whole = self._starts.floor()
        bins = frequencies(self._size)
        gain = block.whitener.gain(bins)
        spectra = torch.fft.fft(cut(block.white, whole.long(), self._size)) * gain[:, None, None]
        fractions = phasors((self._starts - whole)[:, None] * self._bins / self._size)
        energies, means = power(self._templates), self._members @ looks
        members = self._members.repeat(1, len(weights))
        rows = max(_POINTS_AT_ONCE // (len(weights) * self._frames * self._outputs), 1)
        correlate = _Correlator((rows, *spectra.shape[:3]), self._outputs, self._rows * self._points)
        for offset, shift in enumerate(self._shifts):
            if not wanted[offset].any():
                continue
            shifted = (self._bins + shift) % self._size
            data = spectra.index_select(-1, shifted) * fractions
            scales = (self._size * energies @ gain.index_select(1, shifted).square().T).reciprocal()
            scales = scales.repeat_interleave(members.shape[1] // len(gain), 1)
            for chosen in wanted[offset].nonzero()[:, 0].split(rows):
                powers = correlate(data, self._templates.index_select(0, chosen)).view(-1, *weights.shape).mul_(weights)
                shares = (members * scales[chosen, None]).unflatten(2, (len(gain), -1)).transpose(1, 2)
                groups = self._over_aps(shares @ powers.view(len(chosen), len(gain), -1, self._delays)).sub_(means)
                yield Rows(chosen, offset, self._best_drift(groups), groups)

    def _over_aps(self, powers: Float[Tensor, "rows aps groups points"]) -> Float[Tensor, "rows groups points"]:
        """The sum at a common delay or, at a cost, at each AP's best delay nearby."""
        if not self.plan.skew:
            return powers.sum(1) if self.plan.aps > 1 else powers[:, 0]
        reach = math.ceil(self.plan.skew / 2 / self._step)
        apart = max_pool1d(powers.flatten(1, 2), 2 * reach + 1, 1, reach).view_as(powers).sum(1)
        return powers.sum(1).maximum(apart - self._skew_cost)

    def _best_drift(self, groups: Float[Tensor, "rows groups points"]) -> Float[Tensor, "rows points"]:
        if len(self._drifts) == 1:
            return groups[:, 0]
        most = int(self._moves.abs().max())
        moved = pad(groups, (most, most), mode="circular").unfold(-1, self._delays, 1)
        each = torch.arange(groups.shape[1])
        best = torch.full_like(groups[:, 0], -torch.inf)
        for moves in self._moves:
            torch.maximum(best, moved[:, each, most + moves].sum(1), out=best)
        return best

    def paths(self, grid: Rows, rows: Tensor, points: Tensor) -> list[Path]:
        """These points of the grid, each at its best drift."""
        moved = (points[:, None, None] + self._moves) % self._delays
        along = grid.groups[rows[:, None, None], torch.arange(moved.shape[2]), moved].sum(2)
        starts = self._origin + points.double() * self._step + self._middle * (self.plan.period or 0)
        offset = min(max(self._shifts[grid.offset] / self._size, -self.plan.max_offset), self.plan.max_offset)
        columns = (grid.waveforms[rows], starts, self._drifts[along.argmax(1)])
        return [
            Path(index, start, offset, drift) for index, start, drift in zip(*map(Tensor.tolist, columns), strict=True)
        ]
