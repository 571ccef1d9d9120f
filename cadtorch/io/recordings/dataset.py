"""Interleaved samples in a file, laid out as SigMF metadata describes. Raw and WAV files are described so too."""

import bisect
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from fractions import Fraction
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

import numpy as np

from cadtorch._core.errors import InputError, check_count
from cadtorch.io.containers.iq import joined, zero_level
from cadtorch.io.recordings.samples import Samples

Metadata = dict[str, Any]
"""As in a .sigmf-meta file."""
_DATATYPE = re.compile(r"(?P<form>[rc])(?P<part>f(?:32|64)|[iu](?:8|16|32)|i24)(?:_(?P<order>[lb])e)?")
_PROBED_SAMPLES = 2**16


@dataclass(frozen=True)
class Bytes:
    """A stretch of a file. Each read maps only what it needs, so memory does not grow as a recording goes by."""

    file: Path | IO[bytes]
    start: int
    size: int

    @classmethod
    def of(cls, path: Path) -> Self:
        return cls(path.absolute(), 0, path.stat().st_size)

    def whole_file(self) -> Path | None:
        """None for a part of an archive."""
        return self.file if isinstance(self.file, Path) and self.start == 0 else None

    def read(self, start: int, size: int) -> np.ndarray:
        """As uint8."""
        size = min(size, self.size - start)
        return np.memmap(self.file, np.uint8, "r", self.start + start, size) if size > 0 else np.zeros(0, np.uint8)


class Clock(NamedTuple):
    """What a file's time stamps say."""

    name: str
    """`UTC` counts from 1970, and `GPS` from the start of the week."""
    start_s: Fraction
    """The time of the first sample."""
    rate_hz: float | None = None
    """The true sample rate, if the stamps show it."""


class Dataset(NamedTuple):
    data: Bytes
    metadata: Metadata
    clock: Clock | None = None
    """If the metadata cannot hold it."""


class Segment(NamedTuple):
    """A run of samples with none lost in it: one of SigMF's captures."""

    time: int
    """Of its first sample, in samples from the start of the recording, lost ones included."""
    first: int
    """The index of its first sample, among those in the file."""
    byte: int
    length: int
    frequency_hz: float | None = None
    stamp_s: Fraction | None = None
    """Its `core:datetime`, in seconds from 1970."""


class SampleType:
    """One of SigMF's names for how a sample is stored, such as `ci16_le`; or WAV's `ci24_le`."""

    def __init__(self, name: Any, source: str) -> None:
        match = _DATATYPE.fullmatch(str(name).lower())
        if match is None:
            raise InputError(
                f"{source} has the unknown sample type '{name}'. A type is c for complex or r for real; then f32, f64, "
                "i8, i16, i32, u8, u16 or u32; then _le or _be for the byte order, as in ci16_le."
            )
        self.parts = 2 if match["form"] == "c" else 1
        self.part_bytes = int(match["part"][1:]) // 8
        order = ">" if match["order"] == "b" else "<"
        self.dtype = np.dtype(f"{order}{match['part'][0]}{4 if self.part_bytes == 3 else self.part_bytes}")
        self.full_scale = 1 if self.dtype.kind == "f" else 2 ** (8 * self.dtype.itemsize - 1)

    def numbers(self, data: np.ndarray) -> np.ndarray:
        """The parts that these bytes hold, one after another."""
        if self.part_bytes == 3:  # as the upper bytes of an int32
            data = np.pad(data.reshape(-1, 3), ((0, 0), (1, 0))).ravel()
        return data.view(self.dtype)


def _stamp(capture: Metadata, name: str, notes: list[str]) -> tuple[Fraction | None, float]:
    """A capture's time in seconds from 1970, with all its digits; and the worth of the last digit."""
    if not (text := str(capture.get("core:datetime", ""))):
        return None, 0.0
    fraction = match[0] if (match := re.search(r"\.\d+", text)) else ""
    try:
        whole = datetime.fromisoformat(text.replace(fraction, ""))
    except ValueError:
        notes.append(f"Warning: core:datetime in {name} is not a time in ISO 8601, and is ignored: '{text}'.")
        return None, 0.0
    seconds = round(whole.replace(tzinfo=whole.tzinfo or UTC).timestamp())
    return seconds + Fraction(f"0{fraction}"), 10.0 ** -len(fraction[1:])


def _captures(metadata: Metadata, name: str) -> list[Metadata]:
    """In order, with `core:sample_start` counted from the start of the file."""
    captures = [{"core:sample_start": 0} | each for each in metadata.get("captures", [])]
    for capture in captures:
        for key in capture.keys() & {"core:sample_start", "core:global_index", "core:header_bytes"}:
            check_count(f"{key} in {name}", capture[key], 0)
    captures.sort(key=lambda each: each["core:sample_start"])
    offset = first_index(metadata)
    return [each | {"core:sample_start": each["core:sample_start"] - offset} for each in captures]


def first_index(metadata: Metadata) -> int:
    """SigMF's index of the file's first sample. Writers disagree on whether indices include `core:offset`."""
    offset = metadata["global"].get("core:offset", 0)
    return offset if all(each.get("core:sample_start", 0) >= offset for each in metadata.get("captures", [])) else 0


def _segments(
    metadata: Metadata,
    captures: list[Metadata],
    size: int,
    sample_bytes: int,
    rate_hz: float,
    name: str,
    notes: list[str],
) -> list[Segment]:
    """Where each capture lies in the file and in time."""
    segments: list[Segment] = []
    size -= metadata["global"].get("core:trailing_bytes", 0)
    time = byte = 0
    stream_lead = None  # how far the radio's own count, core:global_index, is ahead of `time`
    last_stamp: tuple[Fraction, float, int] | None = None  # with its last digit's worth and its `time`
    for number, capture in enumerate(captures):
        index, (stamp_s, digit_s) = capture.get("core:sample_start", 0), _stamp(capture, name, notes)
        byte += capture.get("core:header_bytes", 0)
        if "core:global_index" in capture:
            if stream_lead is None:
                stream_lead = first_index(metadata) if any(captures[:number]) else capture["core:global_index"] - time
            time = max(time, capture["core:global_index"] - stream_lead)
        elif stamp_s is not None and last_stamp is not None:
            lost = float(stamp_s - last_stamp[0]) * rate_hz - (time - last_stamp[2])
            if lost > max(min(digit_s, last_stamp[1]) * rate_hz, 1):  # coarse stamps show no small gap
                time += round(lost)
                notes.append(f"Warning: gaps in {name} are taken from core:datetime. Delays are only as exact as it.")
        if stamp_s is not None:
            last_stamp = (stamp_s, digit_s, time)
        available, spare = divmod(max(size - byte, 0), sample_bytes)
        stated = captures[number + 1]["core:sample_start"] - index if number + 1 < len(captures) else available
        segments.append(Segment(time, index, byte, min(stated, available), capture.get("core:frequency"), stamp_s))
        if stated > available:
            notes.append(f"Warning: {name} is cut short: it ends in capture {number} of {len(captures)}, from 0.")
            break
        time, byte = time + stated, byte + stated * sample_bytes
    if spare:
        notes.append(
            f"Warning: the last sample of {name} is cut off, with {spare} of its {sample_bytes} bytes, and is left "
            "out. If the recording was not interrupted, its sample type may be another."
        )
    return segments


def read_dataset(
    data: Bytes, metadata: Metadata, rate_hz: float, name: str, notes: list[str], capture: int | None = None
) -> tuple[Samples, list[Segment]]:
    """[channels, samples] of all captures, with zeros where samples were lost; or of one. Full scale is ±1."""
    fields = {"core:num_channels": 1, "core:offset": 0, "core:trailing_bytes": 0} | metadata["global"]
    for key, least in (("core:num_channels", 1), ("core:offset", 0), ("core:trailing_bytes", 0)):
        check_count(f"{key} in {name}", fields[key], least)
    kind, channels = SampleType(fields.get("core:datatype"), name), fields["core:num_channels"]
    sample_bytes = channels * kind.parts * kind.part_bytes
    captures = _captures(metadata, name)
    starts_late = captures and captures[0]["core:sample_start"]
    before: list[Metadata] = [{}] if starts_late else []  # samples that no capture describes
    segments = _segments(metadata, before + captures or [{}], data.size, sample_bytes, rate_hz, name, notes)
    if capture is not None:
        check_count(f"The capture of {name}", capture, 0, len(segments) - len(before) - 1)
        segments = [segments[len(before) + capture]._replace(time=0)]
    segments = [each for each in segments if each.length]
    if not segments:
        raise InputError(f"{name} holds no samples: it has {data.size:,} bytes, and a sample takes {sample_bytes}.")

    def numbers(segment: Segment, start: int, stop: int) -> np.ndarray:
        stored = data.read(segment.byte + start * sample_bytes, (stop - start) * sample_bytes)
        return kind.numbers(stored).reshape(-1, channels, kind.parts)

    longest = max(segments, key=lambda each: each.length)
    zero = zero_level(numbers(longest, max(longest.length - _PROBED_SAMPLES, 0), longest.length))
    if zero:
        notes.append(f"The samples of {name} are unsigned, and their zero is taken to be {zero:g}.")
    if kind.parts == 1:
        notes.append(f"The samples of {name} are real, so each signal in it has a mirror image in frequency.")
    dtype = np.result_type(kind.dtype, np.complex64)

    def read(start: int, stop: int) -> np.ndarray:
        block = np.zeros((channels, stop - start), dtype)
        first = max(bisect.bisect(segments, start, key=lambda each: each.time) - 1, 0)
        for segment in segments[first : bisect.bisect_left(segments, stop, key=lambda each: each.time)]:
            low, high = max(start, segment.time), min(stop, segment.time + segment.length)
            if low < high:
                parts = numbers(segment, low - segment.time, high - segment.time).T
                block[:, low - start : high - start] = joined(parts[0], parts[1] if kind.parts == 2 else zero, zero)
        if kind.full_scale != 1:
            block *= 1 / kind.full_scale
        return block

    return Samples((channels, segments[-1].time + segments[-1].length), dtype, read), segments
