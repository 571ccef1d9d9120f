"""How far one point of a run has come, and the file that a broken or extended run goes on from."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from cadtorch.core.errors import InputError
from cadtorch.core.files import atomic
from cadtorch.core.formats import check_format
from cadtorch.evaluation.tally import Tally

FORMAT = 2
"""Format 1 has no warnings, no count of calibration scenes, and no histograms by group or of the blind read-out."""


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
