"""The one driver, for simulated scenes and for those of a file.

Scenes are taken in blocks of a fixed size, added up in order, with the stopping rule checked after each. So the counts
depend neither on the number of ranks, nor on the batches into which a device's memory splits a block, nor on where a
run was broken off.
"""

import copy
import math
import operator
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import Any

from cadtorch._core.errors import InputError, check_count
from cadtorch._core.limits import Batches
from cadtorch._core.observation import Observation
from cadtorch._tools.evaluation.columns import Row
from cadtorch._tools.evaluation.progress import SAVE_EVERY_S, Progress, progress_file
from cadtorch._tools.evaluation.ranks import Ranks
from cadtorch._tools.evaluation.rows import rows_of
from cadtorch._tools.evaluation.tally import Tally
from cadtorch._tools.evaluation.trials import Trial


@dataclass(frozen=True)
class Stop:
    """After `scenes`; or, if that is None, once every detector has made `errors` errors, or at `max_scenes`."""

    scenes: int | None = None
    errors: int = 2000
    max_scenes: int = 500

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                check_count(name, value)

    @property
    def most(self) -> int:
        return self.scenes or self.max_scenes

    def share_done(self, tallies: Sequence[Tally]) -> float:
        by_errors = 0 if self.scenes else min(tally.errors for tally in tallies) / self.errors
        return min(1, max(by_errors, tallies[0].scenes / self.most))

    def reason(self, tallies: Sequence[Tally]) -> str | None:
        done = tallies[0].scenes
        if self.scenes is None and done > 1 and all(tally.errors >= self.errors for tally in tallies):
            return "errors"
        return None if done < self.most else "scenes" if self.scenes else "max_scenes"


@dataclass
class Point:
    """Several detectors on the same scenes.

    Args:
        draw: (stream, start, count) to scenes.
        block: scenes between two checks of `stop`.
        calibration_scenes: separate scenes, on which each detector's threshold is set.
        shares_aps: every rank draws its own APs of every scene, and gets the whole tally.
        columns: added to every row.
        swept: the values that tell this point from the others in a sweep.
        notes: what was said of the input; warnings among them stand in every row.
        batch: the most scenes that are drawn at a time; None is a whole block.
        is_episodic: a block is one run of consecutive slots, and may not be split.
        counts_flops: the first scene is run once more, to count its operations.
        files: what was found on the way to it, each by its file's name, with the function that writes it.
    """

    trials: list[Trial]
    draw: Callable[[str, int, int], Any]
    block: int
    stop: Stop
    calibration_scenes: int = 0
    shares_aps: bool = False
    columns: dict[str, Any] = field(default_factory=dict)
    swept: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    batch: int | None = None
    is_episodic: bool = False
    counts_flops: bool = True
    files: dict[str, Callable[[Path], None]] = field(default_factory=dict)

    def rows(self, progress: Progress) -> tuple[list[Row], list[Row]]:
        stop = {"stop": self.stop.reason(progress.tallies) or "unfinished"}
        return rows_of(self.trials, progress.tallies, stop | self.columns, self.swept, self.notes)


def _sum(first: list[Tally], second: list[Tally]) -> list[Tally]:
    return list(map(operator.add, first, second))


class MonteCarlo:
    """Runs points one after another. With a `folder`, it keeps their progress there, and goes on from what it finds."""

    def __init__(self, points: Sequence[Point], folder: Path | None = None, ranks: Ranks | None = None) -> None:
        self.points, self.folder, self.ranks = points, folder, ranks or Ranks()
        self._uses = Counter(trial.signature for point in points for trial in point.trials if trial.signature)
        self._known: dict[tuple[Any, ...], Tally] = {}
        self.progress = [self._saved(index) for index in range(len(points))]
        """The newest of each point."""

    def _path(self, index: int) -> Path | None:
        """Only the first rank reads and writes."""
        return progress_file(self.folder, index) if self.folder and self.ranks.rank == 0 else None

    def _saved(self, index: int) -> Progress | None:
        path, stop = self._path(index), self.points[index].stop
        saved = self.ranks.gather(Progress.load(path) if path else None)[0]
        if saved and saved.tallies[0].scenes > stop.most:
            raise InputError(
                f"{self.folder} holds {saved.tallies[0].scenes} scenes already, more than the {stop.most} asked for. "
                "Nothing was changed; ask for more, or choose another out."
            )
        return saved

    def _once(self, trial: Trial, key: tuple[Any, ...], work: Callable[..., Tally], *arguments: Any) -> Tally:
        if self._uses[trial.signature] < 2:
            return work(*arguments)
        key = (trial.signature, *key)
        if key not in self._known:
            self._known[key] = copy.deepcopy(work(*arguments))  # a copy holds nothing on the device
        return self._known[key]

    def _blocks(
        self, point: Point, start: int, end: int, work: Callable[[int, int], list[Tally]]
    ) -> Iterator[list[Tally]]:
        """The tallies of each block in order. Ranks take a block each, or share one where too few are left."""
        ranks = Ranks() if point.shares_aps else self.ranks
        batches = Batches(point.batch or point.block, halves=not (point.shares_aps or point.is_episodic))

        def tallies(scenes: range) -> list[Tally]:
            return reduce(_sum, batches.map(lambda batch: work(batch.start, len(batch)), scenes))

        for first in range(start, end, point.block * ranks.size):
            blocks = min(ranks.size, math.ceil((end - first) / point.block))
            sharing = 1 if point.is_episodic else ranks.size // blocks
            block, part = divmod(ranks.rank, sharing)
            own = range(first, end)[block * point.block :][: point.block]
            own = own[len(own) * part // sharing : len(own) * (part + 1) // sharing]
            parts = ranks.gather(tallies(own) if own else None)
            for index in range(blocks):
                yield reduce(_sum, filter(None, parts[index * sharing : (index + 1) * sharing]))

    def _calibrated(self, point: Point) -> Progress:
        """The start of a point."""
        trials = point.trials

        def work(start: int, count: int) -> list[Tally]:
            scene, key = point.draw("calibration", start, count), ("calibration", start, count)
            return [self._once(t, key, t.calibrate, scene) if t.needs_calibration else Tally() for t in trials]

        def read(start: int, count: int) -> Observation:
            return point.draw("calibration", start, count).observation

        if not any(trial.needs_calibration for trial in trials):
            found = [trial.decoy_threshold(read, point.calibration_scenes or point.stop.most) for trial in trials]
            return Progress(
                [each.threshold for each in found],
                [Tally(warnings=each.warnings) for each in found],
                point.calibration_scenes * any(trial.needs_decoys for trial in trials),
            )
        tallies = reduce(_sum, self._blocks(point, 0, point.calibration_scenes, work))
        thresholds = [
            each.histograms["final"].roc().calibrated_threshold() if each.histograms else None for each in tallies
        ]
        return Progress(thresholds, [Tally()] * len(trials), point.calibration_scenes)

    def _start(self, point: Point, saved: Progress | None) -> Progress:
        """A longer run may calibrate on more scenes. The run so far was then a few blocks at most, and starts again."""
        if saved is None or 0 < saved.calibration_scenes < point.calibration_scenes:
            return self._calibrated(point)
        return saved

    def run(self, index: int) -> Iterator[Progress]:
        """One point's progress as it was found, and then now and again until its end, each time once it is saved."""
        point, path, saved_at = self.points[index], self._path(index), -math.inf
        if saved := self.progress[index]:
            yield saved
            if point.stop.reason(saved.tallies):
                return
        progress = self._start(point, saved)
        pairs = list(zip(point.trials, progress.thresholds, strict=True))

        def work(start: int, count: int) -> list[Tally]:
            scene, tallies = point.draw("test", start, count), []
            first = point.draw("test", 0, 1) if start == 0 and point.counts_flops else None
            for trial, threshold in pairs:
                tally = self._once(trial, (start, count, threshold), trial.measure, scene, threshold)
                tallies.append(tally if first is None else tally + self._once(trial, ("cost",), trial.cost, first))
            return tallies

        for block in self._blocks(point, progress.tallies[0].scenes, point.stop.most, work):
            progress = progress._replace(tallies=_sum(progress.tallies, block))
            is_over = point.stop.reason(progress.tallies)
            if is_over or time.monotonic() > saved_at + SAVE_EVERY_S:
                self.progress[index] = progress = progress.save(path) if path else progress
                yield progress
                saved_at = time.monotonic()
            if is_over:
                return
