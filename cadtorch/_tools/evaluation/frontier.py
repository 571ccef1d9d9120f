"""The value of one key at which a column falls to a target, found by a search on a grid.

Short runs find the crossing roughly. Full runs then settle the two grid points around it, and the column's logarithm is
interpolated between them. The interval reaches as far as the column's own interval holds the target. The search is
deterministic, so a broken one goes on from the runs that it has saved.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from cadtorch._core.errors import InputError
from cadtorch._tools.evaluation.columns import Row, flat
from cadtorch._tools.evaluation.rows import WARNING, subject

SHORT_RUN = 1 / 8
"""Of a full run's scenes."""
_FIRST_REACH = 1 / 16
"""Of the grid: this far to both sides of the start, two runs show which way the column falls."""
_FLOOR = 1 / 8
"""A rate of 0 counts as this share of its upper bound, which is about half an error."""
_PROBE_KEYS = ("scenes", "messages", "ebn0_db")


class Grid(NamedTuple):
    """The values `place * step`, for the places from `lowest` to `highest`."""

    step: float
    lowest: int
    highest: int

    def value(self, place: float) -> float:
        return round(place * self.step, 10)

    def clipped(self, place: int) -> int:
        return min(max(place, self.lowest), self.highest)

    def mirrored(self) -> "Grid":
        """The same values, with the places running the other way."""
        return Grid(-self.step, -self.highest, -self.lowest)


def bracket(passes: Callable[[int], bool], start: int, grid: Grid) -> tuple[int | None, int | None]:
    """A place that fails and the next, which passes. One is None if the crossing lies beyond the grid's end."""
    here, stride = grid.clipped(start), 1
    direction = -1 if passes(here) else 1
    while True:
        there = grid.clipped(here + direction * stride)
        if there == here:
            return (None, here) if direction < 0 else (here, None)
        if passes(there) != (direction < 0):
            break
        here, stride = there, 2 * stride
    failing, passing = sorted((here, there))
    while passing - failing > 1:
        middle = (failing + passing) // 2
        failing, passing = (failing, middle) if passes(middle) else (middle, passing)
    return failing, passing


class _Level(NamedTuple):
    """The column in one run, with its interval."""

    value: float
    low: float
    high: float


@dataclass(kw_only=True)
class Search:
    """One detector at one point of the sweep.

    Args:
        run: from the key's value and a share of a full run, to that run's row.
        grid: the values to try. A step that is an `int` makes the answer a whole number.
        falls: the column is known to fall as the key rises.
        swept: the keys that tell this point from the others.
    """

    run: Callable[[float, float], Row]
    key: str
    metric: str
    target: float
    grid: Grid
    falls: bool = False
    swept: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._row = cache(self._new_row)
        self._rows: list[Row] = []

    def _new_row(self, value: float, share: float) -> Row:
        row = self.run(value, share)
        if flat(row).get(self.metric) is None:
            if share < 1:
                return self._row(value, 1)
            raise InputError(
                f"{row['scenes']} scenes give no {self.metric} at {self.key}={value}. Raise scenes, or narrow "
                "frontier.range."
            )
        self._rows.append(row)
        return row

    def _level(self, place: int, share: float = 1) -> _Level:
        row = flat(self._row(self.grid.value(place), share))
        return _Level(row[self.metric], *(row.get(f"{self.metric}_interval") or [row[self.metric]] * 2))

    def _rises(self, start: int) -> bool:
        """By pairs of short runs, which move apart until their intervals do."""
        reach, rise = math.ceil(_FIRST_REACH * (self.grid.highest - self.grid.lowest)), 0.0
        while True:
            places = self.grid.clipped(start - reach), self.grid.clipped(start + reach)
            below, above = (self._level(place, SHORT_RUN) for place in places)
            rise += above.value - below.value
            if below.high < above.low or above.high < below.low or places == self.grid[1:]:
                return rise > 0
            reach *= 2

    def _crossing(self, part: str, inner: int, outer: int) -> float:
        """Where this part of the `_Level` meets the target. From `inner`, it steps past `outer` until it has."""
        stride = outer - inner
        while (getattr(self._level(outer), part) <= self.target) != (stride > 0):
            inner, outer, stride = outer, self.grid.clipped(outer + stride), 2 * stride
            if inner == outer:
                return self.grid.value(outer)
        first, second = (
            math.log(max(getattr(level, part), min(self.target, _FLOOR * level.high), 1e-30) / self.target)
            for level in map(self._level, (inner, outer))
        )
        place = inner + (outer - inner) * first / (first - second)
        if isinstance(self.grid.step, int):  # the first whole place that passes
            return self.grid.value(max(math.ceil(place), min(inner, outer) + 1))
        return self.grid.value(place)

    def find(self, start: float) -> tuple[Row, Row]:
        """The row of the last value that meets the target, with the `frontier_` columns; and all runs, as its curve."""
        if not self.falls and self._rises(self.grid.clipped(round(start / self.grid.step))):
            self.grid = self.grid.mirrored()

        def settle(place: int, share: float) -> tuple[int | None, int | None]:
            return bracket(lambda each: self._level(each, share).value <= self.target, place, self.grid)

        def least() -> Row:
            return min(self._rows, key=lambda row: flat(row)[self.metric])

        failing, passing = settle(round(start / self.grid.step), SHORT_RUN)
        nearest = round(least()[self.key] / self.grid.step) if passing is None else passing
        if self._level(nearest, SHORT_RUN).low <= self.target:  # or else no full run could pass
            failing, passing = settle(nearest, 1)
        row = dict(least() if passing is None else self._row(self.grid.value(passing), 1))
        value, interval = None, None
        if failing is None or passing is None:
            what = "does not reach" if passing is None else "is below"
            ends = " to ".join(f"{each:g}" for each in sorted(map(self.grid.value, self.grid[1:])))
            said = f"{self.metric} {what} {self.target:g} for any {self.key} from {ends}. Widen frontier.range."
            row["warnings"] = [*row["warnings"], f"{WARNING}{subject(row, self.swept)}: {said}"]
        else:
            value = self._crossing("value", failing, passing)
            if f"{self.metric}_interval" in flat(row):
                interval = sorted([self._crossing("low", passing, failing), self._crossing("high", failing, passing)])
        found = {"key": self.key, "metric": self.metric, "target": self.target}
        found |= {"value": value, "value_interval": interval}
        kept = (self.key, self.metric, f"{self.metric}_interval", *_PROBE_KEYS)
        probes = [{name: each[name] for name in kept if name in each} for each in map(flat, self._rows)]
        return row | {f"frontier_{name}": each for name, each in found.items()}, {"search": probes}
