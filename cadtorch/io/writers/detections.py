"""What was found in a user's file, as .npz, .mat and CSV."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cadtorch.core.files import write_csv, writing
from cadtorch.io.signals.file import SignalFile
from cadtorch.io.writers.export import MAT_VARIABLE_BYTES, write_arrays

FORMAT = 1
ARRIVALS = {"delay": "delay_symbols", "delay_s": "delay_s", "cfo": "cfo_cycles"}
"""What a `Result` has under allowances, with its column in the CSV, where a delay is that to the row's AP."""
_SPREADSHEET_ROWS = 2**20 - 1


def _has_wide_letters(*names: list[str] | None) -> bool:
    return not all(name.isascii() for each in names for name in each or [])


class Detections:
    """Collects chunks of scenes on disk, so that memory does not grow with the file."""

    def __init__(self, file: SignalFile) -> None:
        self.file, self._done = file, 0
        self._columns: dict[str, tuple[Any, np.dtype, tuple[int, ...]]] = {}

    def add(self, **chunk: np.ndarray) -> None:
        """`scores`, `detected`, `ap_scores`, `threshold`, and `ap`, whose score each device got; and `ARRIVALS`."""
        for name, values in chunk.items():
            if name not in self._columns:
                self._columns[name] = (tempfile.TemporaryFile(), values.dtype, values.shape[1:])  # noqa: SIM115
            with writing(f"a temporary file in {tempfile.gettempdir()}"):
                self._columns[name][0].write(values.tobytes())
                self._columns[name][0].flush()
        self._done += len(chunk["scores"])

    def _rows(self, arrays: dict[str, np.ndarray], base: int) -> Iterator[tuple[object, ...]]:
        """Every device in every scene, or only the detected ones if a spreadsheet could not hold them all."""
        devices = self.file.device_names or range(base, base + self.file.devices)
        aps = self.file.ap_names or range(base, base + self.file.aps)
        everyone = arrays["scores"].size <= _SPREADSHEET_ROWS
        arrivals = [arrays[name] for name in ARRIVALS if name in arrays]
        for scene, (scores, detected, ap) in enumerate(
            zip(arrays["scores"], arrays["detected"], arrays["ap"], strict=True)
        ):
            for n in np.flatnonzero(detected | everyone):
                found = [each[scene, n] if each.ndim == 2 else each[scene, ap[n], n] for each in arrivals]
                found = found if detected[n] else [""] * len(found)
                yield scene + base, devices[n], scores[n], int(detected[n]), aps[ap[n]], *found

    def save(self, folder: Path) -> None:
        """Indices count from 0 in .npz, from 1 in .mat, and in the CSV as they do in the file that was read."""
        arrays: dict[str, Any] = {}
        for name, (file, dtype, shape) in self._columns.items():
            with file:
                arrays[name] = np.memmap(file, dtype, "r", shape=(self._done, *shape))
        names = {"device_names": self.file.device_names, "ap_names": self.file.ap_names}
        names = {name: each for name, each in names.items() if each is not None}
        write_arrays(
            folder / "detections.npz",
            arrays | {name: np.array(each) for name, each in names.items()} | {"format": FORMAT},
        )
        fitting = {name: each for name, each in arrays.items() if each.nbytes <= MAT_VARIABLE_BYTES}
        if left_out := arrays.keys() - fitting.keys():
            self.file.notes.append(
                f"Too large for a .mat file, and so only in detections.npz: {', '.join(sorted(left_out))}."
            )
        fitting |= {"ap": arrays["ap"] + 1} if "ap" in fitting else {}
        write_arrays(
            folder / "detections.mat",
            fitting | {name: np.array(each, object) for name, each in names.items()} | {"format": FORMAT},
        )
        rows = self._rows(arrays, int(self.file.finder.matlab))
        write_csv(
            folder / "detections.csv",
            (
                "scene",
                "device",
                "score",
                "detected",
                "ap",
                *(column for name, column in ARRIVALS.items() if name in arrays),
            ),
            rows,
            _has_wide_letters(*names.values()),
        )


def write_messages(folder: Path, messages: list[list[list[bytes]]], file: SignalFile, message_bits: int) -> None:
    """A row for each message at each AP. In the CSV it is hexadecimal; in .npz and .mat, bits."""
    found = [
        (frame, ap, message)
        for frame, lists in enumerate(messages)
        for ap, each in enumerate(lists)
        for message in each
    ]
    packed = np.frombuffer(b"".join(message for _, _, message in found), np.uint8).reshape(-1, -(-message_bits // 8))
    places = np.array([row[:2] for row in found], int).reshape(-1, 2)
    for suffix, base in (("npz", 0), ("mat", 1)):
        arrays = {
            "frame": places[:, 0] + base,
            "ap": places[:, 1] + base,
            "bits": np.unpackbits(packed, axis=1)[:, :message_bits],
        }
        write_arrays(folder / f"messages.{suffix}", arrays | {"format": FORMAT})
    base = int(file.finder.matlab)
    aps = file.ap_names or range(base, base + file.aps)
    rows = ((frame + base, aps[ap], f"hex:{message.hex()}") for frame, ap, message in found)
    write_csv(folder / "messages.csv", ("frame", "ap", "message"), rows, _has_wide_letters(file.ap_names))
