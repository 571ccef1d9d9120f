"""The sizes of one search, in samples and cycles per sample: its blocks, its windows and its extent."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

from scipy.fft import next_fast_len

from cadtorch._engine.pursuit.significance import Extent
from cadtorch.detectors.search.waveforms import FEWEST_DIMENSIONS, Waveforms

MAX_DRIFT = 1e-4
"""The largest error of a clock that is searched, 100 ppm."""
ECHO_CELLS = 4.5
"""Paths within this many resolution cells are one arrival."""
SAME_OFFSET_CELLS = 1.2
"""The same for their offsets."""
SKEWED_SHARE = 0.2
"""Of the false alarms, the share for arrivals with another delay at each AP. The rest is for those with one delay."""
_BLOCK = 2**19
"""Samples of each antenna in a block, and so the most over which repeats are added up."""
_BLOCK_OF_ALL = 2**22
"""The same for all antennas together."""
_MOST_REPEATS = 1024
_FEWEST_REPEATS = 8
_BINS_IN_BAND = 256
"""Of the whitening filter. A tone costs about 8 of them."""


@dataclass(frozen=True)
class Plan:
    waveforms: Waveforms
    samples: int
    aps: int
    antennas: int
    """At all APs together."""
    max_offset: float
    max_skew: float | None
    period: float | None
    false_alarm: float

    @cached_property
    def cell(self) -> float:
        """The finest resolution in delay of any waveform."""
        return min(self.waveforms.delay_cell)

    def reach(self, index: int) -> float:
        """Paths of this waveform that lie within so many samples are one arrival."""
        return ECHO_CELLS * self.waveforms.delay_cell[index]

    @cached_property
    def skew(self) -> float:
        """The most by which an arrival's delays at two APs differ. By default, as much as its echoes do."""
        return (self.aps > 1) * (ECHO_CELLS * self.cell if self.max_skew is None else self.max_skew)

    def skew_cost(self, height: float, looks: float) -> float:
        """In nats, how much more often noise reaches this height when each AP may choose a delay of its own.

        It includes the smaller share of the false alarms that such arrivals get.
        """
        choices = Extent(1, 2 * self.skew / self.cell).trials(height / self.aps, looks / self.aps)
        return (self.aps - 1) * math.log(choices) + math.log((1 - SKEWED_SHARE) / SKEWED_SHARE)

    @cached_property
    def offsets(self) -> list[float]:
        """Those of the grid, at most half a resolution cell apart. The outer ones lie half a step inside the range."""
        count = max(math.ceil(2 * self.max_offset / (min(self.waveforms.offset_cell) / 2) - 0.01), 1)
        return [self.max_offset * (2 * each + 1 - count) / count for each in range(count)]

    @cached_property
    def filter_length(self) -> int:
        """Of the whitening filter. A longer one than the period would take a strong arrival's lines for tones."""
        longest = min(_BINS_IN_BAND * self.cell, self.samples / 16, self.period or math.inf)
        return 2 ** int(math.log2(max(longest, 1)))

    @cached_property
    def margin(self) -> int:
        """Samples on each side of a copy that its echoes and the whitening filter reach."""
        echoes = math.ceil(ECHO_CELLS * max(self.waveforms.delay_cell) + self.skew)
        return self.filter_length // 2 + echoes + FEWEST_DIMENSIONS

    @cached_property
    def window(self) -> int:
        """Samples that are cut out around one copy of a waveform."""
        return next_fast_len(self.waveforms.length + 2 * self.margin, real=True)

    @cached_property
    def parts(self) -> list[range]:
        """The recording in equal parts. Each is searched as one block."""
        size = min(_BLOCK, _BLOCK_OF_ALL / self.antennas)
        if self.period is None:
            size = max(size / 4, 16 * self.window)
        else:
            size = max(min(size, _MOST_REPEATS * self.period), _FEWEST_REPEATS * self.period)
        count = math.ceil(self.samples / size)
        edges = [self.samples * each // count for each in range(count + 1)]
        return [range(*ends) for ends in itertools.pairwise(edges)]

    def with_overlap(self, part: range) -> range:
        """What is read for a part: without a period, also all that overlaps an arrival which starts in it."""
        if self.period is not None:
            return part
        return range(max(part.start - 2 * self.window, 0), min(part.stop + 3 * self.window, self.samples))

    @cached_property
    def max_walk(self) -> float:
        """The most that a delay moves within a block. A walk that is too small to matter is not searched."""
        if self.period is None:
            return 0.0
        walk = min(MAX_DRIFT * (len(self.parts[0]) - self.period), self.period / 4)
        return walk if walk > self.cell / 20 else 0.0

    @cached_property
    def extents(self) -> list[Extent]:
        """Of the whole search, were all waveforms like each one. So all have equal shares of the false alarms."""
        waveforms = self.waveforms
        fields, delays = (1, self.samples) if self.period is None else (len(self.parts), self.period)
        drift = 2 * self.max_walk / math.sqrt(12)  # a walk moves the copies by 1/√12 of itself, in the root mean square
        return [
            Extent(fields * waveforms.count, delays / cell, 2 * self.max_offset / offset_cell, drift / cell, coupling)
            for cell, offset_cell, coupling in zip(
                waveforms.delay_cell, waveforms.offset_cell, waveforms.coupling, strict=True
            )
        ]

    @property
    def false_peaks(self) -> float:
        """The mean number of false arrivals with one delay at all APs, at which the chance of any is `false_alarm`."""
        return -math.log1p(-self.false_alarm) * (1 - SKEWED_SHARE if self.skew else 1)
