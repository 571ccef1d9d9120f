"""Recordings and waveforms that are arrays in a .npy, .npz, .mat, HDF5 or .pt file."""

import weakref
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from cadtorch._core.errors import InputError
from cadtorch.io.containers.archive import reading
from cadtorch.io.containers.iq import joined
from cadtorch.io.containers.variables import Finder, Variable
from cadtorch.io.recordings.samples import Samples

_SAMPLE_NAMES = ("samples", "iq", "x", "y", "rx", "signal", "data", "waveform", "")
"""The last one finds parts that are called just I and Q, or real and imag."""
_RATE_NAMES = ("sample_rate_hz", "sample_rate", "samplerate", "samp_rate", "sampling_rate", "fs")


def rate_in(finder: Finder) -> float | None:
    """The sample rate, if a variable with one of its usual names holds it."""
    return next((finder.number(name) for name in _RATE_NAMES if finder.matches(name)), None)


def stream_of(variable: Variable, path: Path, notes: list[str]) -> Samples:
    """[rows, samples]. Time is the longest axis, and a first or last axis of two real numbers holds I and Q."""
    shape = variable.shape
    *others, time = sorted((axis for axis, size in enumerate(shape) if size > 1), key=shape.__getitem__) or [-1]
    pairs = [axis for axis in sorted(others, reverse=True) if shape[axis] == 2 and not variable.is_complex]
    rows = [axis for axis in others if axis not in pairs[:1]]
    if time < 0 or len(rows) > 1:
        raise InputError(
            f"{variable} in {path.name} is not a recording, which is [samples] or [antennas, samples]. "
            "Give each AP's recording a file of its own. For signals that are cut into scenes, use data=FILE."
        )
    if pairs and variable.zero:
        notes.append(f"The samples of {path.name} are unsigned, and their zero is taken to be {variable.zero:g}.")
    if not pairs and not variable.is_complex:
        notes.append(f"Warning: the samples of {path.name} are real. Interleaved I and Q need an axis of length 2.")

    def read(start: int, stop: int) -> np.ndarray:
        slices = tuple(slice(start, stop) if axis == time else slice(None) for axis in range(len(shape)))
        with reading(path):
            block = np.moveaxis(variable.array[slices], [*pairs[:1], time], [0, -1] if pairs else [-1])
        if not variable.is_complex:
            block = joined(block[0], block[1] if pairs else variable.zero, variable.zero)
        return block.reshape(-1, stop - start)

    dtype = np.result_type(variable.array.dtype, np.complex64)
    return Samples((shape[rows[0]] if rows else 1, shape[time]), dtype, read)


def open_array(path: Path, name: str | None, notes: list[str]) -> tuple[Samples, float | None]:
    """The samples, at the scale that they were saved at, and the file's sample rate if it has one."""
    with ExitStack() as stack:
        finder = Finder(path, stack, {}, notes)
        variable = finder.needed(finder.choose(name, _SAMPLE_NAMES, or_only_array=True), is_signal=True)
        samples, rate_hz = stream_of(variable, path, notes), rate_in(finder)
        weakref.finalize(variable, stack.pop_all().close)
    return samples, rate_hz
