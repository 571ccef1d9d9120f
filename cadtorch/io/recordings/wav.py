"""WAV and RF64 files with I in the left channel and Q in the right, as SDR#, SDRuno and SDR++ write them.

Only the header is read here. The libraries' readers load 24-bit files whole, and fail on an interrupted recording.
"""

import struct
from pathlib import Path

from cadtorch._core.errors import InputError
from cadtorch.io.recordings.dataset import Bytes, Metadata

_INTEGER, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_UNKNOWN_SIZES = (0, 2**32 - 1)
"""A recorder writes the size of the data last, and may never get there."""
_HEADER_BYTES = 40
"""As much of a chunk as is needed."""


def _chunks(path: Path) -> tuple[dict[bytes, bytes], int, int]:
    """The start of each chunk before the samples; and the samples' first byte and stated size."""
    chunks: dict[bytes, bytes] = {}
    with path.open("rb") as file:
        head = file.read(12)
        if head[:4] not in (b"RIFF", b"RF64", b"BW64") or head[8:] != b"WAVE":
            raise InputError(f"{path} is not a little-endian WAV file. For bare samples, give sample_type.")
        while len(head := file.read(8)) == 8:
            name, size = struct.unpack("<4sI", head)
            start = file.tell()
            if name == b"data" and b"fmt " in chunks:
                return chunks, start, size
            chunks[name] = file.read(min(size, _HEADER_BYTES))
            file.seek(start + size + size % 2)
    raise InputError(f"{path} holds no samples; it may be cut short.")


def open_wav(path: Path, notes: list[str]) -> tuple[Bytes, Metadata]:
    """Each further pair of channels is another antenna."""
    chunks, start, size = _chunks(path)
    encoding, channels, rate_hz, _, frame_bytes = struct.unpack_from("<HHIIH", chunks[b"fmt "])
    if encoding == _EXTENSIBLE:
        (encoding,) = struct.unpack_from("<H", chunks[b"fmt "], 24)
    if b"ds64" in chunks:
        (size,) = struct.unpack_from("<Q", chunks[b"ds64"], 8)
    if encoding not in (_INTEGER, _FLOAT):
        raise InputError(f"{path} is compressed audio. An IQ recording holds plain integers or floats.")
    if channels % 2 or not channels:
        raise InputError(f"{path} has {channels} channel(s), but an IQ recording is stereo: I left, and Q right.")
    available = path.stat().st_size - start
    if size in _UNKNOWN_SIZES:
        size = available
    elif size > available:
        notes.append(f"Warning: {path.name} is cut short, with {available:,} of the {size:,} bytes that it announces.")
    bits = 8 * frame_bytes // channels
    fields = {
        "core:datatype": "cu8" if bits == 8 else f"c{'f' if encoding == _FLOAT else 'i'}{bits}_le",
        "core:num_channels": channels // 2,
        "core:sample_rate": rate_hz or None,
        "core:trailing_bytes": max(available - size, 0),
    }
    captures = [{"core:sample_start": 0, "core:header_bytes": start}]
    return Bytes(path, 0, start + available), {"global": fields, "captures": captures}
