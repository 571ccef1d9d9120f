"""How far one point of a run has come, and the file that a broken or extended run goes on from."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cadtorch._core.errors import InputError, check_format
from cadtorch._core.files import atomic
from cadtorch._tools.evaluation.tally import Findings, Tally

FORMAT = 2
"""Format 1 has no warnings, no count of calibration scenes, and no histograms by group or of the blind read-out."""
SAVE_EVERY_S = 2.0
"""A kill loses this much work at most, beside the block in hand."""


def _findings_file(path: Path, first: int) -> Path:
    return path.with_name(f"chunk-{first}.npz")


def _count(found: Findings) -> int:
    return len(next(iter(found.values())))


def _write(path: Path, arrays: dict[str, np.ndarray]) -> None:
    with atomic(path) as temporary:
        np.savez(temporary, allow_pickle=False, **arrays)


class Progress(NamedTuple):
    thresholds: list[float | None]
    tallies: list[Tally]
    calibration_scenes: int = 0

    def save(self, path: Path) -> "Progress":
        """The first trial's findings go to files of their own. What is returned holds them no more."""
        arrays = {
            "format": np.array(FORMAT),
            "thresholds": np.array(self.thresholds, float),
            "calibration_scenes": np.array(self.calibration_scenes),
        }
        for index, tally in enumerate(self.tallies):
            arrays |= tally.to_arrays(str(index))
        path.parent.mkdir(exist_ok=True)
        kept, *others = self.tallies
        first = kept.scenes - sum(map(_count, kept.findings))
        for found in kept.findings:
            _write(_findings_file(path, first), found)
            first += _count(found)
        _write(path, arrays)
        return self._replace(tallies=[replace(kept, findings=()), *others])

    def findings(self, path: Path) -> Iterator[Findings]:
        """Those that were saved with it, in order."""
        first = 0
        while first < self.tallies[0].scenes:
            try:
                with np.load(_findings_file(path, first)) as file:
                    found = dict(file)
            except Exception as error:  # NumPy and zipfile raise many types for a damaged file
                raise InputError(
                    f"{_findings_file(path, first)} is missing or damaged. Delete {path.parent} to start again."
                ) from error
            first += _count(found)
            yield found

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
        check_format(path, version, FORMAT)
        thresholds = [None if np.isnan(each) else float(each) for each in arrays["thresholds"]]
        tallies = [Tally.from_arrays(arrays, str(index)) for index in range(len(thresholds))]
        return cls(thresholds, tallies, int(arrays.get("calibration_scenes", 0)))


def progress_file(folder: Path, point: int = 0) -> Path:
    return folder / "progress" / f"point-{point}.npz"


def discard(path: Path) -> None:
    """Delete saved progress and its findings, once a finished run's own files hold all of it."""
    for each in (path, *path.parent.glob("chunk-*.npz")):
        each.unlink()
    with suppress(OSError):  # the folder holds other files too
        path.parent.rmdir()
