"""A recording in any format, as one array of samples with its rate."""

import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cadtorch._core.errors import InputError, check_number
from cadtorch.io.containers.archive import ENDINGS, existing, reading, split_name
from cadtorch.io.recordings import raw, sigmf_files
from cadtorch.io.recordings.arrays import open_array
from cadtorch.io.recordings.dataset import Metadata, Segment, read_dataset
from cadtorch.io.recordings.samples import Samples
from cadtorch.io.recordings.wav import open_wav

_IN_MEMORY_BYTES = 2**24
_SAME_RATE = 1e-9
_RATE_IN_NAME = re.compile(r"(\d+(?:\.\d+)?)[ _]?([km]?)sps|_(\d+)(k)\.|_(\d+)()_fc\.", re.IGNORECASE)
"""As people, rtl_433 and Gqrx write it."""


@dataclass(frozen=True, eq=False)
class Recording:
    """A stream of IQ samples from one receiver, as `read_recording` gives it.

    Attributes:
        samples: complex, [antennas, samples]. Samples that the radio lost are exact zeros, so an index is a time. A
            recording of over 16 MB stays on disk, where `samples[:, a:b]` reads only that stretch.
        sample_rate_hz: samples a second.
        frequency_hz: the frequency that the radio was tuned to, if the file says.
        notes: what was inferred, and the warnings.
    """

    samples: np.ndarray | Samples = field(repr=False)
    sample_rate_hz: float
    frequency_hz: float | None
    notes: list[str]
    path: Path
    _metadata: Metadata = field(repr=False)
    _segments: list[Segment] = field(repr=False)
    _dataset: Path | None = field(repr=False)
    """The file that `_metadata` describes, unless the samples lie in an archive or a file of arrays."""


def _rate(stated: float | None, own: object, name: str, notes: list[str]) -> float:
    rate = own if stated is None else stated
    if rate is None:
        match = _RATE_IN_NAME.search(name)
        number, prefix = [each for each in match.groups() if each is not None] if match else ("", "")
        exponent = {"k": "e3", "m": "e6"}.get(prefix.lower(), "")
        advice = f"Its name suggests sample_rate_hz={number}{exponent}." if match else "Give it as sample_rate_hz."
        raise InputError(f"{name} does not state its sample rate. {advice}")
    check_number(f"The sample rate in {name}" if stated is None else "sample_rate_hz", rate, 0, above=True)
    rate_hz = float(rate)  # type: ignore[arg-type]
    if isinstance(own, int | float) and abs(own - rate_hz) > _SAME_RATE * rate_hz:
        notes.append(f"Warning: {name} states a rate of {own:,.10g} Hz, but sample_rate_hz={rate_hz:.10g} is used.")
    return rate_hz


def _finite(samples: Samples, name: str) -> Samples:
    """The same samples, with each block checked as it is read."""

    def read(start: int, stop: int) -> np.ndarray:
        block = samples[:, start:stop]
        if not (finite := np.isfinite(block)).all():
            first = start + finite.all(0).argmin()
            raise InputError(f"Sample {first:,} of {name} is NaN or infinite. Is it read with the right sample type?")
        return block

    return Samples(samples.shape, samples.dtype, read)


def _about_captures(segments: list[Segment], name: str, notes: list[str]) -> None:
    lost = segments[-1].time + segments[-1].length - sum(each.length for each in segments)
    cure = f"{name}:0 reads the first capture alone."
    if lost:
        notes.append(f"{name} has gaps of {lost:,} samples in all, which are read as zeros. {cure}")
    tunings = {each.frequency_hz for each in segments} - {None}
    if len(tunings) > 1:
        notes.append(f"Warning: the captures of {name} were tuned to {len(tunings)} different frequencies. {cure}")


def open_recording(file: str | Path, sample_rate_hz: float | None = None, sample_type: str | None = None) -> Recording:
    """As `read_recording`, but its warnings are only listed in `notes`."""
    path, part = split_name(file)
    if not path.exists() and path.with_name(path.name + sigmf_files.META).is_file():
        path = path.with_name(path.name + sigmf_files.META)
    name, ending = existing(path).name, path.suffix.lower()
    notes: list[str] = []
    bare = ending == sigmf_files.DATA and sample_type is not None
    described = ending in (".wav", *ENDINGS) or (sigmf_files.is_sigmf(path) and not bare)
    if described and sample_type is not None:
        raise InputError(f"{name} states its own sample type. Leave out sample_type, which is for raw files.")
    with reading(path):
        if ending in ENDINGS:
            samples, own_rate = open_array(path, part, notes)
            rate_hz = _rate(sample_rate_hz, own_rate, name, notes)
            metadata: Metadata = {"global": {"core:datatype": "cf32_le", "core:num_channels": len(samples)}}
            segments, dataset = [Segment(0, 0, 0, samples.shape[1])], None
        else:
            capture = int(part) if part and part.isdecimal() else None
            if not described:
                data, metadata = raw.open_raw(path, sample_type, notes)
            elif ending == ".wav":
                data, metadata = open_wav(path, notes)
            else:
                data, metadata = sigmf_files.open_sigmf(path, part if capture is None else None, notes)
            rate_hz = _rate(sample_rate_hz, metadata["global"].get("core:sample_rate"), name, notes)
            samples, segments = read_dataset(data, metadata, rate_hz, name, notes, capture)
            _about_captures(segments, name, notes)
            dataset = data.whole_file()
        samples = _finite(samples, name)
        loaded = samples[...] if samples.nbytes <= _IN_MEMORY_BYTES else samples
    return Recording(loaded, rate_hz, segments[0].frequency_hz, notes, path, metadata, segments, dataset)


def read_recording(
    path: str | Path, *, sample_rate_hz: float | None = None, sample_type: str | None = None
) -> Recording:
    """Read a stream of IQ samples: SigMF, a raw file, a stereo WAV file, or an array in .npy, .npz, .mat, HDF5 or .pt.

    Integers in SigMF, raw and WAV files are scaled so that full scale is ±1. Unsigned ones are centred on their zero.

    Args:
        path: the file. `FILE:NAME` picks a variable, or a recording in an archive; `FILE:0` picks one SigMF capture.
        sample_rate_hz: needed unless the file states it, and used in place of the file's.
        sample_type: of a raw file whose ending does not tell: `cf32`, `ci16`, `ci8`, `cu8`, or any of SigMF's types.
    """
    recording = open_recording(path, sample_rate_hz, sample_type)
    for note in recording.notes:
        if note.startswith("Warning: "):
            warnings.warn(note.removeprefix("Warning: "), stacklevel=2)
    return recording
