"""How far one point of a run has come, and the file that a broken or extended run goes on from."""

import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cadtorch.core.errors import InputError
from cadtorch.core.files import atomic
from cadtorch.core.formats import check_format
from cadtorch.evaluation.tally import Tally

FORMAT = 2
"""Format 1 has no warnings, no count of calibration scenes, and no histograms by group or of the blind read-out."""
SAVE_EVERY_S = 2.0
"""A kill loses this much work at most, beside the block in hand."""


class Progress(NamedTuple):
    thresholds: list[float | None]
    tallies: list[Tally]
    calibration_scenes: int = 0

    def save(self, path: Path) -> None:
        arrays = {
            "format": np.array(FORMAT),
            "thresholds": np.array(self.thresholds, float),
            "calibration_scenes": np.array(self.calibration_scenes),
        }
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
        check_format(path, version, FORMAT)
        thresholds = [None if np.isnan(each) else float(each) for each in arrays["thresholds"]]
        tallies = [Tally.from_arrays(arrays, str(index)) for index in range(len(thresholds))]
        return cls(thresholds, tallies, int(arrays.get("calibration_scenes", 0)))


Findings = dict[str, np.ndarray]


class Journal:
    """The progress of a run on a file, with what was found in each chunk so far."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder / "progress"
        self._waiting: dict[int, Findings] = {}
        self._saved_at = time.monotonic()
        self.progress = Progress.load(self._folder / "point-0.npz")
        """As it was found."""

    def _path(self, first: int) -> Path:
        return self._folder / f"chunk-{first}.npz"

    def findings(self) -> Iterator[Findings]:
        """Of the chunks that `progress` counts, in order."""
        first = 0
        while self.progress and first < self.progress.tallies[0].scenes:
            try:
                with np.load(self._path(first)) as file:
                    found = dict(file)
            except Exception as error:  # NumPy and zipfile raise many types for a damaged file
                raise InputError(
                    f"{self._path(first)} is missing or damaged. Delete {self._folder} to start again."
                ) from error
            first += len(next(iter(found.values())))
            yield found

    def add(self, first: int, found: Findings) -> None:
        """Each array has a row for each scene, or frame, from `first` on."""
        self._waiting[first] = found

    @property
    def is_due(self) -> bool:
        return time.monotonic() > self._saved_at + SAVE_EVERY_S

    def save(self, progress: Progress) -> None:
        self._folder.mkdir(exist_ok=True)
        for first, found in self._waiting.items():
            with atomic(self._path(first)) as temporary:
                np.savez(temporary, allow_pickle=False, **found)
        progress.save(self._folder / "point-0.npz")
        self._waiting, self._saved_at = {}, time.monotonic()

    def close(self) -> None:
        """The finished run's own files hold all of it."""
        for path in [*self._folder.glob("point-0.npz"), *self._folder.glob("chunk-*.npz")]:
            path.unlink()
        with suppress(OSError):  # there is none, or it holds other files too
            self._folder.rmdir()
