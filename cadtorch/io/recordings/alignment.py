"""Several APs' recordings on one time axis."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from cadtorch._core.errors import InputError
from cadtorch.io.recordings.dataset import Clock
from cadtorch.io.recordings.samples import Samples

_WEEK_S = 604800
_HALF_TAPS, _KAISER_BETA = 32, 7.0
_EXACT = 0.005
"""In samples: a smaller error of timing is left as it is."""


class Placement(NamedTuple):
    """Sample n of the common axis is a recording's own sample `first + step · n`."""

    first: float = 0.0
    step: float = 1.0


def _in_words(clock: Clock) -> str:
    if clock.name == "GPS":
        return f"second {float(clock.start_s):,.6f} of the GPS week"
    return datetime.fromtimestamp(float(clock.start_s), UTC).strftime("%Y-%m-%d %H:%M:%S.%f UTC")


def placements(
    clocks: Sequence[Clock | None], names: Sequence[str], lengths: Sequence[int], rate_hz: float, notes: list[str]
) -> list[Placement]:
    """By the files' time stamps, if all have them. Time 0 is the start of the earliest."""
    stamped = [each for each in clocks if each is not None]
    if len(stamped) < len(clocks) or len({each.name for each in stamped}) > 1:
        if stamped:
            notes.append("Warning: not all files are stamped by one clock, so they are taken to start together.")
        return [Placement()] * len(clocks)
    starts_s = [float(each.start_s - stamped[0].start_s) for each in stamped]
    if stamped[0].name == "GPS":
        starts_s = [math.remainder(each, _WEEK_S) for each in starts_s]
    earliest = int(np.argmin(starts_s))
    late = [(each - starts_s[earliest]) * rate_hz for each in starts_s]
    covered = 0.0
    for start, length, name in sorted(zip(late, lengths, names, strict=True)):
        if start > covered:
            raise InputError(
                f"By its time stamp, {name} starts {(start - covered) / rate_hz:,.6g} s after the earlier files end. "
                "If the stamps are wrong and the files start together, set align=false."
            )
        covered = max(covered, start + length)
    if any(late):
        listed = ", ".join(f"{name} {1e3 * start / rate_hz:,.6g} ms" for name, start in zip(names, late, strict=True))
        notes.append(f"The files are aligned by their time stamps. After {_in_words(stamped[earliest])}: {listed}.")
    steps = [(each.rate_hz or rate_hz) / rate_hz for each in stamped]
    return [Placement(-start * step, step) for start, step in zip(late, steps, strict=True)]


def _padded(stream: np.ndarray | Samples, start: int, stop: int) -> np.ndarray:
    """With zeros beyond its ends."""
    block, inside = np.zeros((len(stream), stop - start), stream.dtype), stream[:, max(start, 0) : max(stop, 0)]
    block[:, max(-start, 0) :][:, : inside.shape[1]] = inside
    return block


def _delayed(stream: np.ndarray | Samples, position: float, count: int) -> np.ndarray:
    """So many samples from this position on. Between two samples, a windowed sinc interpolates."""
    whole = round(position)
    if abs(position - whole) < _EXACT:
        return _padded(stream, whole, whole + count)
    block = _padded(stream, whole - _HALF_TAPS, whole + count + _HALF_TAPS)
    taps = np.arange(-_HALF_TAPS, _HALF_TAPS + 1) - (position - whole)
    kernel = np.sinc(taps) * np.i0(_KAISER_BETA * np.sqrt(1 - (taps / (_HALF_TAPS + 1)) ** 2)) / np.i0(_KAISER_BETA)
    return np.stack([np.correlate(row, kernel.astype(block.dtype)) for row in block])


def stacked(streams: Sequence[np.ndarray | Samples], places: Sequence[Placement]) -> Samples:
    """Several APs' [antennas, samples] as [aps, antennas, samples]. Zeros stand for what an AP lacks."""
    antennas, dtype = max(map(len, streams)), np.result_type(*(each.dtype for each in streams))
    length = max(round((each.shape[1] - first) / step) for each, (first, step) in zip(streams, places, strict=True))

    def read(start: int, stop: int) -> np.ndarray:
        block = np.zeros((len(streams), antennas, stop - start), dtype)
        for out, stream, (first, step) in zip(block, streams, places, strict=True):
            piece = length if step == 1 else math.ceil(2 * _EXACT / abs(step - 1))  # within it, the clocks hardly drift
            for edge in range(start - start % piece, stop, piece):
                low, high = max(edge, start), min(edge + piece, stop)
                position = first + low + (step - 1) * (edge + min(piece, length) / 2)
                out[: len(stream), low - start : high - start] = _delayed(stream, position, high - low)
        return block

    return Samples((len(streams), antennas, length), dtype, read)
