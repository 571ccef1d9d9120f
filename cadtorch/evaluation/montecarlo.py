"""The Monte-Carlo driver.

Scenes are taken in blocks of a fixed size, added up in order, with the stopping rule checked after each. So the counts
depend neither on the number of ranks nor on where a run was broken off.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cadtorch.core.errors import InputError, check_count
from cadtorch.core.files import atomic
from cadtorch.core.formats import check_format
from cadtorch.evaluation.ranks import Ranks
from cadtorch.evaluation.tally import Tally
from cadtorch.evaluation.trials import Trial

PROGRESS_FORMAT = 1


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
        block: scenes drawn at a time.
        calibration_scenes: separate scenes, on which each detector's threshold is set.
        columns: what tells this point from the others in a sweep.
    """

    trials: list[Trial]
    draw: Callable[[str, int, int], Any]
    block: int
    stop: Stop
    calibration_scenes: int = 0
    columns: dict[str, Any] = field(default_factory=dict)


class Progress(NamedTuple):
    thresholds: list[float | None]
    tallies: list[Tally]

    def save(self, path: Path) -> None:
        arrays = {"format": np.array(PROGRESS_FORMAT), "thresholds": np.array(self.thresholds, float)}
        for index, tally in enumerate(self.tallies):
            arrays |= tally.to_arrays(str(index))
        path.parent.mkdir(exist_ok=True)
        with atomic(path) as temporary:
            np.savez(temporary, allow_pickle=False, **arrays)

    @classmethod
    def load(cls, path: Path) -> "Progress | None":
        if not path.exists():
            return None
        try:
            with np.load(path) as file:
                arrays = dict(file)
            version = int(arrays["format"])
        except Exception as error:  # NumPy and zipfile raise many types for a damaged file
            raise InputError(f"{path} is damaged. Delete it to run that point again.") from error
        check_format(path, version, PROGRESS_FORMAT)
        thresholds = [None if np.isnan(each) else float(each) for each in arrays["thresholds"]]
        return cls(thresholds, [Tally.from_arrays(arrays, str(index)) for index in range(len(thresholds))])


class MonteCarlo:
    def __init__(self, points: Sequence[Point], folder: Path, ranks: Ranks) -> None:
        self.points, self.folder, self.ranks = points, folder, ranks
        self._uses = Counter(trial.signature for point in points for trial in point.trials if trial.signature)
        self._known: dict[tuple[Any, ...], Tally] = {}

    def path(self, index: int) -> Path:
        return self.folder / "progress" / f"point-{index}.npz"

    def _once(self, trial: Trial, key: tuple[Any, ...], work: Callable[..., Tally], *arguments: Any) -> Tally:
        if self._uses[trial.signature] < 2:
            return work(*arguments)
        key = (trial.signature, *key)
        if key not in self._known:
            self._known[key] = work(*arguments)
        return self._known[key]

    def _blocks(
        self, point: Point, start: int, end: int, work: Callable[[int, int], list[Tally]]
    ) -> Iterator[list[Tally]]:
        """The tallies of each block in order, with the ranks taking turns."""
        for first in range(start, end, point.block * self.ranks.size):
            own = first + point.block * self.ranks.rank
            tallies = work(own, min(point.block, end - own)) if own < end else None
            yield from filter(None, self.ranks.gather(tallies))

    def _calibrate(self, point: Point) -> list[float | None]:
        def work(start: int, count: int) -> list[Tally]:
            scene = point.draw("calibration", start, count)
            return [self._once(t, ("calibration", start, count), t.calibrate, scene) for t in point.trials]

        if not point.trials[0].needs_calibration:
            return [None] * len(point.trials)
        tallies = [Tally()] * len(point.trials)
        for block in self._blocks(point, 0, point.calibration_scenes, work):
            tallies = [total + new for total, new in zip(tallies, block, strict=True)]
        return [tally.histograms["final"].roc().calibrated_threshold() for tally in tallies]

    def run(self, index: int) -> Iterator[Progress]:
        """One point's progress as it was saved, and then after each block."""
        point = self.points[index]
        saved = self.ranks.gather(Progress.load(self.path(index)) if self.ranks.rank == 0 else None)[0]
        if saved:
            yield saved
            if point.stop.reason(saved.tallies):
                return
        thresholds, tallies = saved or (self._calibrate(point), [Tally()] * len(point.trials))

        def work(start: int, count: int) -> list[Tally]:
            scene = point.draw("test", start, count)
            pairs = zip(point.trials, thresholds, strict=True)
            return [self._once(t, (start, count, threshold), t.measure, scene, threshold) for t, threshold in pairs]

        for block in self._blocks(point, tallies[0].scenes, point.stop.most, work):
            tallies = [total + new for total, new in zip(tallies, block, strict=True)]
            progress = Progress(thresholds, tallies)
            if self.ranks.rank == 0:
                progress.save(self.path(index))
            yield progress
            if point.stop.reason(tallies):
                return
