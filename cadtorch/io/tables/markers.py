"""Numbers that surveys write for "not heard", such as 100, 0 or -200, and that would otherwise be read as gains.

Such a marker gives itself away by a gap to all other values, or by coming far more often than the values near it.
"""

import numpy as np

NO_MARKER = "none"
"""The value of `missing` which says that every number is a gain."""
PATH_GAIN_DB = -30
"""Path gains and received powers in dBm lie mostly below this, and a network's best SNRs above."""
_GAP_DB = 20
_HIGH_MARKER_DB = 99
_FEWEST_LEVELS = 5
"""A table with fewer distinct values is made by hand, and its gaps and repeats mean nothing."""
_TIED_SHARE = 0.1
"""Rounding may give this share of the rows their best value twice."""
_SPIKE, _NEIGHBOURS = 5, 3
"""A marker comes this many times more often than any of this many values on either side."""


class Levels:
    """The distinct finite values of a table in dB, [positions, aps], from the lowest, and how often each comes."""

    def __init__(self, table: np.ndarray) -> None:
        self.table = table
        self.decibels, self.counts = np.unique(table[np.isfinite(table)], return_counts=True)
        self.varied = len(self.counts) > _FEWEST_LEVELS

    def _is_spike(self, index: int) -> bool:
        around = np.r_[self.counts[:index][-_NEIGHBOURS:], self.counts[index + 1 :][:_NEIGHBOURS]]
        return len(self.counts) > 2 * _FEWEST_LEVELS and self.counts[index] > _SPIKE * around.max()

    def top_is_marker(self, physical: bool, linear: bool) -> bool:
        """`physical` says that the values are path gains or received powers, and not SNRs."""
        second, top = self.decibels[-2:]
        spike = self._is_spike(len(self.counts) - 1)
        if self.counts[-1] == 1 and top > 0 and (physical or linear):  # one stray cell is reported with its place
            return False
        if physical:
            return top >= -1 and (top - second >= _GAP_DB or spike)
        in_each_row = (self.table == top).sum(1)
        power_controlled = in_each_row.all() and np.median(in_each_row) == 1
        among_path_gains = top >= -1 and second < PATH_GAIN_DB and self.varied and not power_controlled
        return among_path_gains or (top >= _HIGH_MARKER_DB and (top - second >= _GAP_DB / 2 or spike))

    def bottom_is_marker(self) -> bool:
        bottom, second = self.decibels[:2]
        return (self.varied and self.counts[0] > 1 and second - bottom >= _GAP_DB) or self._is_spike(0)

    def zero_is_marker(self) -> bool:
        """Among SNRs, 0 lies in the middle, so only its count tells. Power control to 0 dB gives one in each row."""
        index = int(self.decibels.searchsorted(0))
        if index == 0 or 0 not in self.decibels or not self._is_spike(index):
            return False
        zeros = (self.table == 0).sum(1)
        return self.decibels[-1] > 0 or (zeros > 1).sum() > _TIED_SHARE * (zeros > 0).sum()
