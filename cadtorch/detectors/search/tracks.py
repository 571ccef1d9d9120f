"""Joins the blocks' sightings, so that an arrival which several blocks saw is listed once."""

import math

import numpy as np
import torch

from cadtorch.detectors.search.plan import MAX_DRIFT, SAME_OFFSET_CELLS, Plan
from cadtorch.detectors.search.rounds import Sighting


class Tracks:
    """Each track holds one arrival's sightings in order. Starts count from the recording's first sample."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._ended: list[list[Sighting]] = []
        self._open: list[list[Sighting]] = []

    def add(self, sightings: list[Sighting], first: int, part: range) -> None:
        """The sightings of the block around the next part of the recording. That block starts at sample `first`."""
        sightings = [each._replace(path=each.path._replace(start=each.path.start + first)) for each in sightings]
        if self.plan.period is None:
            sightings = [each for each in sightings if self._belongs(each, part)]
        free, continued = self._open, []
        for sighting in sorted(sightings, key=lambda each: -each.snr):
            near = [track for track in free if self._distance(track[-1], sighting) < 1]
            track = min(near, key=lambda each: self._distance(each[-1], sighting), default=[])
            free = [each for each in free if each is not track]
            continued.append([*track, sighting])
        if self.plan.period is None:
            self._ended += free
            free = []
        self._open = free + continued

    def _belongs(self, sighting: Sighting, part: range) -> bool:
        """Both blocks keep an arrival on their common edge, since their estimates may fall on either side of it."""
        reach, start = self.plan.reach(sighting.path.waveform), sighting.path.start
        return (part.start == 0 or start > part.start - reach) and start < part.stop + reach

    def _distance(self, earlier: Sighting, later: Sighting) -> float:
        """Below 1 for two sightings of one arrival."""
        plan, old, new = self.plan, earlier.path, later.path
        if old.waveform != new.waveform:
            return math.inf
        reach = plan.reach(new.waveform)
        if plan.period is not None:  # a weak arrival's drift is known only roughly
            reach += 2 * MAX_DRIFT * abs(new.start - old.start)
        cells = abs(new.offset - old.offset) / plan.waveforms.offset_cell[new.waveform]
        return max(new.lag(old, plan) / reach, cells / SAME_OFFSET_CELLS)

    def arrivals(self) -> list[Sighting]:
        """Each track's sighting nearest to the recording's middle, with its mean SNR. The strongest come first."""
        joined = [
            Sighting(
                min((each.path for each in track), key=lambda path: abs(path.start - self.plan.samples / 2)),
                sum(each.snr for each in track) / len(track),
                torch.tensor(np.stack([each.ap_snr for each in track])).nanmean(0).numpy(),
            )
            for track in self._ended + self._open
        ]
        return sorted(joined, key=lambda each: -each.snr)
