"""From a scan's peaks to the few paths that are worth fitting."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import max_pool1d

from cadtorch.detectors.search.block import Block
from cadtorch.detectors.search.path import Path
from cadtorch.detectors.search.plan import Plan
from cadtorch.detectors.search.scan import Rows, Scan
from cadtorch.detectors.search.waveforms import FEWEST_DIMENSIONS

GRID_LOSS = 0.75
"""The share of a peak's strength that the grid nearly always catches."""
_RIVALS = 4
"""Candidates of one waveform that may overlap in one scan. The next scan finds any that they hid."""


class Candidate(NamedTuple):
    strength: float
    path: Path


class Survey(NamedTuple):
    """What one scan saw. Rows that it skipped are at -inf."""

    candidates: list[Candidate]
    looks: float
    """At a typical delay."""
    least: float
    """The strength that a candidate needs."""
    row_peaks: Float[Tensor, "offsets waveforms"]
    surface: Float[Tensor, "offsets bins"]
    """The largest strength of any waveform."""


def _least_strength(plan: Plan, looks: float) -> float:
    """A peak that just passes the final test has this strength, where its own power counts in its window's."""
    waveforms = plan.waveforms
    smallest = min(plan.extents, key=lambda extent: extent.trials(2 * looks, looks))
    height = smallest.threshold(looks, plan.false_peaks)
    dimensions = max(min(len(each) for each in waveforms.support) / max(waveforms.delay_cell), FEWEST_DIMENSIONS / 2)
    return GRID_LOSS * (height - looks) / (1 + height / ((looks + 1) * dimensions))


def _peaks(scan: Scan, grid: Rows, rows: Tensor, least: float) -> Iterator[Candidate]:
    """The points of these rows that are strong enough, and the strongest within half a waveform."""
    pooled, points = max_pool1d(grid.strength[rows], scan.pool, ceil_mode=True, return_indices=True)
    nearby = max_pool1d(pooled, 2 * scan.bins_in_reach + 1, 1, scan.bins_in_reach)
    row, place = ((pooled == nearby) & (pooled > least)).nonzero().T
    return map(Candidate, pooled[row, place].tolist(), scan.paths(grid, rows[row], points[row, place]))


def survey(scan: Scan, block: Block, wanted: Tensor) -> Survey:
    """Scan the rows that `wanted`, [offsets, waveforms], marks."""
    plan = block.plan
    weights, counts = scan.noise_weights(block)
    looks = counts.sum(0)
    typical = float(looks[looks > 0].median().nan_to_num(1).clamp_min(1))
    least = _least_strength(plan, typical)
    row_peaks, surface = torch.full(wanted.shape, -torch.inf), torch.full((len(wanted), scan.bins), -torch.inf)
    found: list[Candidate] = []
    for grid in scan.rows(block, weights, counts, wanted):
        row_peaks[grid.offset, grid.waveforms] = highest = grid.strength.amax(1)
        pooled = max_pool1d(grid.strength.amax(0, keepdim=True), scan.pool, ceil_mode=True)[0]
        torch.maximum(surface[grid.offset], pooled, out=surface[grid.offset])
        if highest.max() > least:
            found += _peaks(scan, grid, (highest > least).nonzero()[:, 0], least)
    return Survey(_distinct(found, plan), typical, least, row_peaks, surface)


def _distinct(candidates: list[Candidate], plan: Plan) -> list[Candidate]:
    """The strongest few of each waveform in each stretch of time, and one for each peak."""
    kept: dict[tuple[int, float], list[Candidate]] = defaultdict(list)
    for candidate in sorted(candidates, reverse=True):
        path = candidate.path
        start = path.start if plan.period is None else path.start % plan.period
        rivals = kept[path.waveform, start // plan.waveforms.length]
        if len(rivals) < _RIVALS and not any(path.beside(each.path, plan) for each in rivals):
            rivals.append(candidate)
    return [candidate for rivals in kept.values() for candidate in rivals]
