"""A user's own waveforms, from a file."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch

from cadtorch._core.errors import InputError
from cadtorch._engine.signal.sequences import Waveforms
from cadtorch.io.containers.archive import ENDINGS, reading, split_name
from cadtorch.io.containers.variables import Finder
from cadtorch.io.recordings.arrays import rate_in
from cadtorch.io.recordings.recording import open_recording

_USUAL_NAMES = ("waveforms", "waveform", "pilots", "codes", "preambles", "sequences")


def _array(path: Path, name: str | None, notes: list[str]) -> tuple[np.ndarray, list[str] | None, float | None]:
    with ExitStack() as stack, reading(path):
        finder = Finder(path, stack, {}, notes)
        samples = finder.needed(finder.choose(name, _USUAL_NAMES, or_only_array=True), is_signal=True).read()
        return samples, finder.texts("names"), rate_in(finder)


def read_waveforms(file: str | Path, sample_rate_hz: float, notes: list[str]) -> Waveforms:
    """An array [length, waveforms], with their `names` beside it or not; or a recording of one waveform."""
    path, name = split_name(file)
    if path.suffix.lower() in ENDINGS:
        samples, names, own_rate = _array(path, name, notes)
    else:
        recording = open_recording(file, sample_rate_hz)
        samples, names, own_rate = np.asarray(recording.samples).T, None, None
        notes += recording.notes
    if own_rate is not None and not np.isclose(own_rate, sample_rate_hz):
        raise InputError(
            f"The waveforms in {path.name} have a rate of {own_rate:,g} Hz, but the recording has {sample_rate_hz:,g}. "
            "Resample them."
        )
    if samples.ndim > 2:
        raise InputError(f"{path.name} has shape {list(samples.shape)}, but waveforms are [length, waveforms].")
    samples = samples.reshape(-1, 1) if samples.ndim < 2 or len(samples) == 1 else samples
    length, count = samples.shape
    if count > length:
        notes.append(f"Warning: {path.name} is read as {count:,} waveforms of {length} samples. Is it transposed?")
    if names is not None and len(names) != count:
        raise InputError(f"{path.name} has {len(names)} names for {count} waveforms.")
    names = names or [f"waveform {index}" for index in range(count)]
    return Waveforms(torch.from_numpy(samples.astype(complex)), tuple(names), sample_rate_hz, sample_rate_hz, None)
