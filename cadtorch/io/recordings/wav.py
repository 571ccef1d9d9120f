"""WAV and RF64 files with I in the left channel and Q in the right, as SDR#, SDRuno, SDR++ and KiwiSDR write them.

Only the chunks' headers are read here. Audio libraries trust the size of the first `data` chunk, and so lose the rest
of an interrupted recording, of one over 4 GiB, and of one in many chunks.
"""

import re
import struct
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from cadtorch._core.errors import InputError
from cadtorch.io.recordings.dataset import Bytes, Clock, Dataset

_INTEGER, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_WRAP = 2**32
"""A size field holds its value modulo this."""
_UNKNOWN_SIZES = (0, _WRAP - 1)
"""A recorder writes the size of the data last, and may never get there."""
_HEADER = struct.Struct("<4sI")
_READ_BYTES = 40
"""As much of a chunk as is needed, unless it holds samples."""
_STAMP_ERROR = 1e-3
"""Two time stamps are sound if the time between them is that of their samples, to within this share."""


class _Chunk(NamedTuple):
    name: bytes
    start: int
    size: int
    content: bytes


def _header_at(file: IO[bytes], place: int, end: int) -> tuple[bytes, int] | None:
    """The name and the stated size of the chunk that starts here; None if these bytes cannot start one."""
    file.seek(place)
    name, size = _HEADER.unpack(file.read(_HEADER.size).ljust(_HEADER.size, b"\xff"))
    fits = place + _HEADER.size + size <= end
    return (name, size) if name in (b"data", b"kiwi") or (fits and re.fullmatch(rb"\w[\w ]{3}", name)) else None


def _size_of_samples(file: IO[bytes], start: int, stated: int, end: int, name: str, notes: list[str]) -> int:
    """The stated size, or that plus whole wraps, if the file or another chunk follows it. Otherwise all the rest."""
    for size in reversed(range(stated, end - start + 1, _WRAP)):
        if end - (start + size) < _HEADER.size or _header_at(file, start + size + size % 2, end):
            return size
    if stated not in _UNKNOWN_SIZES:
        outcome = "It is cut short." if stated > end - start else "Its recorder may have crashed, so all are read."
        notes.append(f"Warning: {name} announces {stated:,} bytes of samples, but holds {end - start:,}. {outcome}")
    return end - start


def _chunks(path: Path, notes: list[str]) -> Iterator[_Chunk]:
    end, place, large_size = path.stat().st_size, 12, None
    with path.open("rb") as file:
        head = file.read(place)
        if head[:4] not in (b"RIFF", b"RF64", b"BW64") or head[8:] != b"WAVE":
            raise InputError(f"{path} is not a little-endian WAV file. For bare samples, give sample_type.")
        while header := _header_at(file, place, end):
            (name, size), start = header, place + _HEADER.size
            if start + size > end and name != b"data":
                break
            content = file.read(min(size, _READ_BYTES))
            if name == b"ds64":
                (large_size,) = struct.unpack_from("<Q", content, 8)
            elif name == b"data":
                size = _size_of_samples(file, start, large_size or size, max(end, start), path.name, notes)
            yield _Chunk(name, start, size, content)
            place = start + size + size % 2
    if place < end:
        notes.append(f"Warning: the last {end - place:,} bytes of {path.name} are no whole chunk, and are left out.")


def _gps_times(chunks: list[_Chunk]) -> np.ndarray:
    """Of each `data` chunk, in seconds of the week, from the `kiwi` chunk before it. NaN without a GPS fix."""
    times, stamp = [], np.nan
    for chunk in chunks:
        if chunk.name == b"kiwi":
            seconds, nanoseconds = struct.unpack_from("<II", chunk.content, 2)
            stamp = (seconds + 1e-9 * nanoseconds) or np.nan
        elif chunk.name == b"data":
            times.append(stamp)
            stamp = np.nan
    return np.array(times)


def _timed(times: np.ndarray, counts: np.ndarray, rate_hz: float) -> tuple[Clock | None, np.ndarray]:
    """The file's clock, and the samples that were lost before each chunk. A KiwiSDR's first stamps can be stale."""
    is_sound = abs(np.diff(times) * rate_hz - counts[:-1]) < _STAMP_ERROR * counts[:-1]
    if not is_sound.any():
        return None, np.zeros_like(counts)
    true_rate_hz = counts[:-1][is_sound].sum() / np.diff(times)[is_sound].sum()
    stamped = np.flatnonzero(np.append(is_sound, False) | np.insert(is_sound, 0, False))
    firsts, lost = counts.cumsum() - counts, np.zeros_like(counts)
    lost[stamped[1:]] = (np.diff(times[stamped]) * true_rate_hz - np.diff(firsts[stamped])).round().clip(0)
    start_s = times[stamped[0]] - firsts[stamped[0]] / true_rate_hz
    return Clock("GPS", Fraction(start_s), float(true_rate_hz)), lost.cumsum()


def open_wav(path: Path, notes: list[str]) -> Dataset:
    """Each `data` chunk is a capture, and each further pair of channels is another antenna."""
    chunks = list(_chunks(path, notes))
    layout = next((each.content for each in chunks if each.name == b"fmt "), None)
    parts = [each for each in chunks if each.name == b"data"]
    if layout is None or not parts:
        raise InputError(f"{path} holds no samples; it may be cut short.")
    encoding, channels, rate_hz, _, frame_bytes = struct.unpack_from("<HHIIH", layout)
    if encoding == _EXTENSIBLE:
        (encoding,) = struct.unpack_from("<H", layout, 24)
    if encoding not in (_INTEGER, _FLOAT):
        raise InputError(f"{path} is compressed audio. An IQ recording holds plain integers or floats.")
    if channels % 2 or not channels:
        raise InputError(f"{path} has {channels} channel(s), but an IQ recording is stereo: I left, and Q right.")

    counts, spare = np.divmod([each.size for each in parts], frame_bytes)
    if spare.any():
        notes.append(f"Warning: {spare.sum():,} bytes of {path.name} are not whole samples, and are left out.")
    clock, lost = _timed(_gps_times(chunks), counts, rate_hz)
    captures, first, byte = [], 0, 0
    for part, count, missing in zip(parts, counts.tolist(), lost.tolist(), strict=True):
        header = part.start - byte
        captures.append({"core:sample_start": first, "core:global_index": first + missing, "core:header_bytes": header})
        first, byte = first + count, part.start + count * frame_bytes
    bits, data = 8 * frame_bytes // channels, Bytes.of(path)
    fields = {
        "core:datatype": "cu8" if bits == 8 else f"c{'f' if encoding == _FLOAT else 'i'}{bits}_le",
        "core:num_channels": channels // 2,
        "core:sample_rate": rate_hz or None,
        "core:trailing_bytes": max(data.size - byte, 0),
    }
    return Dataset(data, {"global": fields, "captures": captures}, clock)
