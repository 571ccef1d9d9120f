"""The pursuit in one block: scan, take the strongest paths out one by one, refit them together, and scan again."""

import heapq
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cadtorch.detectors.search.block import Block
from cadtorch.detectors.search.candidates import GRID_LOSS, Survey, survey
from cadtorch.detectors.search.echoes import Cancelled
from cadtorch.detectors.search.looks import Looks
from cadtorch.detectors.search.path import Path
from cadtorch.detectors.search.plan import SAME_OFFSET_CELLS, Plan
from cadtorch.detectors.search.refine import aligned, refine
from cadtorch.detectors.search.scan import Scan
from cadtorch.detectors.search.verdict import surprise

_MOST_ROUNDS = 12

# A path's surprise (see verdict.py) is above 0 if it is an arrival. Two lower levels save weak arrivals and time.
_ON_TRIAL = -5.0
"""Above this, a path is cancelled although it does not pass yet. Other arrivals that overlap it count as its noise, so
it may pass once they are cancelled too."""
_HOPELESS = -12.0
"""Below this, a point of the grid is dropped without being refined."""

# No fit cancels an arrival exactly. What is left can look like further arrivals, and these shares of the arrival's
# power say when it is taken for a leftover.
_DYNAMIC_RANGE = 1e-6
"""For anything that overlaps the arrival in time."""
_SPUR = 0.03
"""For the same waveform at the same delay and another offset, such as a sideband of the oscillator."""
_RINGING = 0.5
"""For the same waveform at the same offset, one resolution cell away. A receiver's filter rings there, with a power
that falls as the square of the distance."""


class Sighting(NamedTuple):
    """An arrival in one block."""

    path: Path
    snr: float
    ap_snr: np.ndarray
    """NaN for an AP that recorded none of it."""


def _part_of(weak: Cancelled, strong: Cancelled, plan: Plan) -> bool:
    """Whether one path is a leftover of another."""
    path, ratio = weak.path, weak.energy / strong.energy
    if ratio >= 1 or not path.overlaps(strong.path, plan):
        return False
    if path.waveform != strong.path.waveform:
        return ratio < _DYNAMIC_RANGE
    lag = path.lag(strong.path, plan)
    if lag < plan.reach(path.waveform):
        return ratio < _SPUR or path.beside(strong.path, plan)
    same_offset = abs(path.offset - strong.path.offset) < SAME_OFFSET_CELLS * plan.waveforms.offset_cell[path.waveform]
    return ratio < max(_DYNAMIC_RANGE, same_offset * _RINGING * (plan.waveforms.delay_cell[path.waveform] / lag) ** 2)


def _is_out_of_range(looks: Looks, others: Iterable[Cancelled]) -> bool:
    energy, plan = float(looks.signal.sum()), looks.block.plan
    return any(energy < _DYNAMIC_RANGE * each.energy and looks.path.overlaps(each.path, plan) for each in others)


def _admit(block: Block, seen: Survey, found: Iterable[Cancelled]) -> list[Cancelled]:
    """Cancel candidates in the order of their strength off the grid, which is worked out only when it may be best."""
    admitted: list[Cancelled] = []
    queue = [(-strength / GRID_LOSS**2, path, -1) for strength, path in seen.candidates]
    heapq.heapify(queue)
    latest = None
    while queue:
        _, path, refined_at = heapq.heappop(queue)
        looks = latest if latest is not None and latest.path is path else Looks(block, path)
        latest = None
        if _is_out_of_range(looks, [*found, *admitted]):
            continue
        if refined_at >= 0 and not any(path.overlaps(each.path, block.plan) for each in admitted[refined_at:]):
            if surprise(looks) > _ON_TRIAL:
                admitted.append(Cancelled(looks))
        elif (looks := aligned(looks)).strength() > GRID_LOSS * seen.least and surprise(looks) > _HOPELESS:
            latest = refine(looks)
            heapq.heappush(queue, (-latest.strength(), latest.path, len(admitted)))
    return admitted


def _refit(block: Block, found: dict[Cancelled, float], new: list[Cancelled]) -> bool:
    """Fit and judge again, with the others held, each path that the new ones overlap. True if a new arrival passed."""
    passed = False
    for old in [each for each in [*found, *new] if any(each.path.overlaps(one.path, block.plan) for one in new)]:
        before = found.pop(old, -math.inf)
        old.restore(block)
        looks = refine(Looks(block, old.path))
        if (nats := surprise(looks)) > _ON_TRIAL:
            passed |= before <= 0 < nats and not _is_out_of_range(looks, found)
            found[Cancelled(looks)] = nats
    return passed


def _within_reach(seen: Survey, found: list[Cancelled], plan: Plan) -> Tensor:
    """The rows of the grid whose peak may pass, now that a share of the power in some windows is gone."""
    share = max(sum(each.share for each in found if each.path.overlaps(one.path, plan)) for one in found)
    amplitude = math.sqrt((seen.least / GRID_LOSS + seen.looks) * max(1 - share, 0)) - math.sqrt(share * seen.looks / 2)
    return seen.row_peaks + seen.looks >= max(amplitude, 0) ** 2


def pursue_block(block: Block, scan: Scan) -> tuple[list[Sighting], Tensor]:
    """The arrivals; and the first scan's power over the noise, [offsets, bins]."""
    plan = block.plan
    first = seen = survey(scan, block, torch.ones(len(plan.offsets), plan.waveforms.count, dtype=torch.bool))
    found: dict[Cancelled, float] = {}
    for _ in range(_MOST_ROUNDS):
        new = _admit(block, seen, found)
        if new:
            block.whiten()
        if not _refit(block, found, new):
            break
        seen = survey(scan, block, _within_reach(first, list(found), plan))
    passed = [each for each, nats in found.items() if nats > 0]
    arrivals = [each for each in passed if not any(_part_of(each, other, plan) for other in found)]
    sightings = [Sighting(each.path, *each.snr(block)) for each in arrivals]
    return sightings, 1 + first.surface / first.looks
