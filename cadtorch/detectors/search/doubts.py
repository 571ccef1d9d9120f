"""Two ways in which a search gives a confident and wrong list. Each check returns its warning, or None."""

import math
from typing import Any

import torch
from scipy.fft import next_fast_len

from cadtorch._core.linalg import power
from cadtorch.detectors.search.block import Block, cut, read
from cadtorch.detectors.search.path import Path
from cadtorch.detectors.search.plan import Plan
from cadtorch.detectors.search.waveforms import Waveforms, frequencies

_ALIKE = 0.8
"""Two waveforms whose cyclic correlation reaches this share of their energy are shifts of each other."""
_WIDER_CELLS, _STEPS_PER_CELL = 6, 4
"""Offsets are tried this many resolution cells to each side of an arrival's, in so many steps to a cell."""
_MOST_COPIES = 3
_BETTER, _CLEARLY = 1.05, 8.0
"""Another offset fits better if it has this factor more power, and so many times the noise more."""


def ambiguous_shift(waveforms: Waveforms, index: int) -> str | None:
    """Whether another waveform is a cyclic shift of this one, as the PRACH preambles of one root are."""
    spectra = torch.fft.fft(waveforms.samples)
    alike = power(torch.fft.ifft(spectra * spectra[index].conj())).amax(1) > _ALIKE**2
    others = [each for each in alike.nonzero()[:, 0].tolist() if each != index]
    if not others:
        return None
    return (
        f"Waveforms {index} and {others[0]} are cyclic shifts of each other, and a search cannot tell a shift from a "
        "delay. So it may name the wrong one, or several. For PRACH, give the occasions' timing: family.format and "
        "family.start_s, or PrachCell in Python."
    )


def better_offset(samples: Any, plan: Plan, path: Path, rate_hz: float) -> str | None:
    """Whether the strongest arrival is a sidelobe of one whose offset lies outside the searched range."""
    waveform, length = plan.waveforms.samples[path.waveform], plan.waveforms.length
    cell = plan.waveforms.offset_cell[path.waveform]
    if abs(path.offset) + _WIDER_CELLS * cell < plan.max_offset:
        return None
    copies = 1 if plan.period is None else _MOST_COPIES
    starts = (path.start - length + (plan.period or 0) * (torch.arange(copies).double() - copies // 2)).round().long()
    size = next_fast_len(max(3 * length, math.ceil(_STEPS_PER_CELL / cell)))
    span = range(max(int(starts[0]), 0), min(int(starts[-1]) + size, plan.samples))
    block = Block(read(samples, span), plan)
    spectra = torch.fft.fft(cut(block.raw, starts - span.start, size)).flatten(0, 2)
    spectra = spectra / power(spectra).mean(1, keepdim=True).clamp_min(1e-30).sqrt()

    # Only the waveform's band is correlated, with four delays in each resolution cell.
    points = next_fast_len(math.ceil(4 * size / plan.cell))
    centre = round(size * float((plan.waveforms.mean_density * frequencies(len(plan.waveforms.mean_density))).sum()))
    bins = torch.arange(min(size, points)) - min(size, points) // 2 + (centre if points < size else 0)
    matched = torch.fft.fft(waveform, size).conj()[bins % size] / math.sqrt(size)

    def height(offset: float) -> float:
        shifted = spectra.index_select(1, (bins + round(offset * size)) % size)
        return float(power(torch.fft.ifft(shifted * matched, points, norm="forward")).sum(0).max())

    steps = range(-_WIDER_CELLS * _STEPS_PER_CELL, _WIDER_CELLS * _STEPS_PER_CELL + 1)
    offsets = [path.offset + step * cell / _STEPS_PER_CELL for step in steps]
    heights = {each: height(each) for each in offsets if plan.max_offset < abs(each) < 0.5}
    best, found = max(heights, key=heights.__getitem__, default=None), height(path.offset)
    if best is None or heights[best] < max(_BETTER * found, found + _CLEARLY):
        return None
    best_hz = float(f"{best * rate_hz:.2g}")
    return (
        f"A wider search fits better: the strongest arrival has {10 * math.log10(heights[best] / found):.1f} dB more "
        f"near an offset of {best_hz:,.10g} Hz. Until max_offset_hz covers that, its delay may be false."
    )
