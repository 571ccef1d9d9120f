"""The Eb/N0 at which a receiver's P_e falls to a target, found by a search on a grid.

Short runs find the crossing roughly. Full runs then settle the two grid points around it, and ln P_e is interpolated
between them. The search is deterministic, so a broken run goes on from the runs that it has saved.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from cadtorch._core.errors import InputError, check_choice, check_count, check_number
from cadtorch._tools.evaluation.montecarlo import MonteCarlo
from cadtorch._tools.evaluation.plan import Sampling, simulated_point
from cadtorch._tools.evaluation.ranks import Ranks
from cadtorch._tools.evaluation.rows import WARNING, Row, subject
from cadtorch._tools.evaluation.trials import Trial

SCHEMES = ("coded", "tree")
LOWEST_DB, HIGHEST_DB = -40.0, 20.0
_SHORT_RUN = 1 / 8
"""Of a full run's messages."""
_PROBE_KEYS = ("ebn0_db", "p_error", "p_error_interval", "messages")


@dataclass(frozen=True, kw_only=True)
class Frontier:
    """The keys under `frontier.`.

    Args:
        p_error: the target; None for no search.
        messages: at least this many at each of the two points around the crossing.
        step_db: between those points.
        schemes: `coded`, `tree` or both.
    """

    p_error: float | None = None
    messages: int = 4000
    step_db: float = 0.5
    schemes: list[str] = field(default_factory=lambda: list(SCHEMES))

    def __post_init__(self) -> None:
        if self.p_error is not None:
            check_number("frontier.p_error", self.p_error, 0, 0.9, above=True)
        check_count("frontier.messages", self.messages)
        check_number("frontier.step_db", self.step_db, 0.01, 10)
        for scheme in self.schemes:
            check_choice("Each of frontier.schemes", scheme, SCHEMES)
        if not 0 < len(self.schemes) == len(set(self.schemes)):
            raise InputError("frontier.schemes must name each of its schemes once, such as [coded,tree].")
        if self.p_error is not None and self.p_error * self.messages < 1:
            raise InputError(f"frontier.messages is {self.messages}, too few to show a P_e of {self.p_error}.")


def bracket(passes: Callable[[int], bool], start: int, lowest: int, highest: int) -> tuple[int | None, int | None]:
    """A grid point that fails and the next, which passes. One is None if the crossing lies beyond the grid's end."""
    here, stride = min(max(start, lowest), highest), 1
    direction = -1 if passes(here) else 1
    while True:
        there = min(max(here + direction * stride, lowest), highest)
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


def crossing(failing: Row, passing: Row, target: float) -> tuple[float, list[float]]:
    """The Eb/N0 at which the line through the two rows' ln P_e meets the target, and its 95 % interval.

    The interval is that of P_e there, carried along the line. A P_e of 0 counts as half an error.
    """
    floor = min(0.5 / passing["messages"], target)

    def logs(row: Row) -> list[float]:
        return [math.log(max(each, floor)) for each in (row["p_error"], *row["p_error_interval"])]

    before, after = logs(failing), logs(passing)
    drop, width = before[0] - after[0], passing["ebn0_db"] - failing["ebn0_db"]
    share = (before[0] - math.log(target)) / drop
    value, low, high = (
        failing["ebn0_db"] + width * (share + ((1 - share) * first + share * second - math.log(target)) / drop)
        for first, second in zip(before, after, strict=True)
    )
    return value, [low, high]


class Search(NamedTuple):
    """One receiver at one point of the sweep. `scenario` has an `ebn0_db`, which is varied."""

    trial: Trial
    scenario: Any
    sampling: Sampling
    frontier: Frontier
    columns: Row
    swept: Row

    def _run(self, ebn0_db: float, messages: float, folder: Path, ranks: Ranks) -> Row:
        frames = math.ceil(messages / self.scenario.active)
        scenario, sampling = replace(self.scenario, ebn0_db=ebn0_db), replace(self.sampling, scenes=frames)
        point = simulated_point([self.trial], scenario, sampling, columns=self.columns, swept=self.swept)
        folder = folder / f"{frames}_frames_at_{ebn0_db:+g}_db"
        if ranks.rank == 0:
            folder.mkdir(parents=True, exist_ok=True)
        *_, progress = MonteCarlo([point], folder, ranks).run(0)
        return point.rows(progress)[0][0] | {"ebn0_db": ebn0_db}

    def run(self, start_db: float, folder: Path, ranks: Ranks) -> tuple[Row, Row]:
        """The row of the lowest grid point that passes, with `required_ebn0_db`; and every run, as its curve."""
        target, step = self.frontier.p_error, self.frontier.step_db
        assert target is not None
        runs: list[Row] = []

        def settle(start: int, messages: float) -> list[Row | None]:
            @cache
            def at(place: int) -> Row:
                runs.append(self._run(round(place * step, 6), messages, folder, ranks))
                return runs[-1]

            grid = (math.ceil(LOWEST_DB / step), math.floor(HIGHEST_DB / step))
            ends = bracket(lambda place: at(place)["p_error"] <= target, start, *grid)
            return [None if place is None else at(place) for place in ends]

        failing, passing = settle(round(start_db / step), _SHORT_RUN * self.frontier.messages)
        nearest = passing or min(runs, key=lambda row: row["p_error"])
        if passing or nearest["p_error_interval"][0] <= target:  # or else no full run could pass
            failing, passing = settle(round(nearest["ebn0_db"] / step), self.frontier.messages)

        value, interval = crossing(failing, passing, target) if failing and passing else (None, None)
        row = dict(passing or min(runs, key=lambda row: row["p_error"]))
        if value is None:
            who, end = WARNING + subject(row, list(self.swept)), f"{HIGHEST_DB if passing is None else LOWEST_DB:g} dB"
            what = f"does not reach P_e = {target} up to" if passing is None else f"is below P_e = {target} even at"
            row["warnings"] = [*row["warnings"], f"{who} {what} {end}."]
        row |= {"target_p_error": target, "required_ebn0_db": value, "required_ebn0_db_interval": interval}
        return row, {"search": [{key: each[key] for key in _PROBE_KEYS} for each in runs]}
