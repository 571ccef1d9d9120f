"""What was found in a user's file, as .npz, .mat and CSV."""

import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cadtorch._core.files import write_csv, writing
from cadtorch.io.signals.file import SignalFile
from cadtorch.io.writers.export import MAT_VARIABLE_BYTES, write_arrays

FORMAT = 1
ARRIVALS = {"delay": "delay_symbols", "delay_s": "delay_s", "cfo": "cfo_cycles"}
"""What a `Result` has under allowances, with its column in the CSV, where a delay is that to the row's AP."""
_SPREADSHEET_ROWS = 2**20 - 1


def _has_wide_letters(*names: list[str] | None) -> bool:
    return not all(name.isascii() for each in names for name in each or [])


def _joined(chunks: Iterable[dict[str, np.ndarray]]) -> dict[str, Any]:
    """The chunks' arrays end to end. They lie on disk, so that memory does not grow with the file."""
    files: dict[str, Any] = defaultdict(tempfile.TemporaryFile)
    for chunk in chunks:
        for name, values in chunk.items():
            with writing(f"a temporary file in {tempfile.gettempdir()}"):
                files[name].write(values.tobytes())
                files[name].flush()
    arrays = {}
    for name, values in chunk.items():
        with files[name]:
            arrays[name] = np.memmap(files[name], values.dtype, "r").reshape(-1, *values.shape[1:])
    return arrays


def _rows(arrays: dict[str, np.ndarray], file: SignalFile) -> Iterator[tuple[object, ...]]:
    """Every device in every scene, or only the detected ones if a spreadsheet could not hold them all."""
    base = int(file.finder.matlab)
    devices = file.device_names or range(base, base + file.devices)
    aps = file.ap_names or range(base, base + file.aps)
    everyone = arrays["scores"].size <= _SPREADSHEET_ROWS
    arrivals = [arrays[name] for name in ARRIVALS if name in arrays]
    for scene, (scores, detected, ap) in enumerate(
        zip(arrays["scores"], arrays["detected"], arrays["ap"], strict=True)
    ):
        for n in np.flatnonzero(detected | everyone):
            found = [each[scene, n] if each.ndim == 2 else each[scene, ap[n], n] for each in arrivals]
            found = found if detected[n] else [""] * len(found)
            yield scene + base, devices[n], scores[n], int(detected[n]), aps[ap[n]], *found


def write_detections(folder: Path, chunks: Iterable[dict[str, np.ndarray]], file: SignalFile) -> None:
    """Indices count from 0 in .npz, from 1 in .mat, and in the CSV as they do in the file that was read.

    Each chunk has `scores`, `detected`, `ap_scores`, `threshold`, and `ap`, whose score each device got.
    """
    arrays, names = _joined(chunks), {"device_names": file.device_names, "ap_names": file.ap_names}
    names = {name: each for name, each in names.items() if each is not None}
    listed = {name: np.array(each) for name, each in names.items()}
    write_arrays(folder / "detections.npz", arrays | listed | {"format": FORMAT})
    fitting = {name: each for name, each in arrays.items() if each.nbytes <= MAT_VARIABLE_BYTES}
    if left_out := arrays.keys() - fitting.keys():
        file.notes.append(f"Too large for a .mat file, and so only in detections.npz: {', '.join(sorted(left_out))}.")
    fitting |= {"ap": arrays["ap"] + 1} if "ap" in fitting else {}
    listed = {name: np.array(each, object) for name, each in names.items()}
    write_arrays(folder / "detections.mat", fitting | listed | {"format": FORMAT})
    heads = ["scene", "device", "score", "detected", "ap"]
    heads += [column for name, column in ARRIVALS.items() if name in arrays]
    write_csv(folder / "detections.csv", heads, _rows(arrays, file), _has_wide_letters(*names.values()))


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
