"""A recording in any format, as one array of samples with its rate."""

import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from cadtorch._core.errors import InputError, check_number
from cadtorch.io.containers.archive import ENDINGS, existing, reading, split_name
from cadtorch.io.recordings import raw, sigmf_files
from cadtorch.io.recordings.alignment import Placement, placements, stacked
from cadtorch.io.recordings.arrays import open_array
from cadtorch.io.recordings.dataset import Clock, Dataset, Metadata, Segment, read_dataset
from cadtorch.io.recordings.samples import Samples
from cadtorch.io.recordings.wav import open_wav

Files = str | Path | Sequence[str | Path]
_IN_MEMORY_BYTES = 2**24
_SAME_RATE = 1e-9
_RATE_IN_NAME = re.compile(r"(\d+(?:\.\d+)?)[ _]?([km]?)sps|_(\d+)(k)\.|_(\d+)()_fc\.", re.IGNORECASE)
"""As people, rtl_433 and Gqrx write it."""


@dataclass(frozen=True, eq=False)
class Recording:
    """A stream of IQ samples from one receiver or several, as `read_recording` gives it.

    Attributes:
        samples: complex, [antennas, samples]; or [aps, antennas, samples], from a list of files. Samples that the
            radio lost are exact zeros, so an index is a time. A recording of over 16 MB stays on disk, where
            `samples[..., a:b]` reads only that stretch.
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
    _clock: Clock | None = field(default=None, repr=False)
    _parts: tuple[tuple["Recording", Placement], ...] = field(default=(), repr=False)
    """For a list of files, each AP's own recording. The other private fields are then the first one's."""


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


def _clock_of(segments: list[Segment], rate_hz: float) -> Clock | None:
    stamps = (each.stamp_s - Fraction(each.time / rate_hz) for each in segments if each.stamp_s is not None)
    return next((Clock("UTC", start_s) for start_s in stamps), None)


def _open_dataset(
    path: Path, part: str | None, sample_type: str | None, notes: list[str]
) -> tuple[Dataset, int | None]:
    """A file of interleaved samples; and the capture that `part` picks from it."""
    if sample_type is None and sigmf_files.is_sigmf(path):
        dataset, part = sigmf_files.open_sigmf(path, part, notes)
    else:
        dataset = open_wav(path, notes) if path.suffix.lower() == ".wav" else raw.open_raw(path, sample_type)
    if part is not None and not part.isdecimal():
        raise InputError(f"{path.name} has no part '{part}'. Only the number of a capture may follow its name.")
    raw.check_type(dataset, path.name, notes)
    return dataset, None if part is None else int(part)


def _open_file(file: str | Path, sample_rate_hz: float | None, sample_type: str | None) -> Recording:
    path, part = split_name(file)
    if not path.exists():  # a SigMF recording may go by its name without the ending
        with_ending = split_name(re.sub(r"(:\d+)?$", rf"{sigmf_files.META}\g<0>", str(file), count=1))
        path, part = with_ending if with_ending[0].is_file() else (path, part)
    name, ending = existing(path).name, path.suffix.lower()
    notes: list[str] = []
    described = ending in (".wav", *ENDINGS) or (sigmf_files.is_sigmf(path) and ending != sigmf_files.DATA)
    if described and sample_type is not None:
        raise InputError(f"{name} states its own sample type. Leave out sample_type, which is for raw files.")
    with reading(path):
        if ending in ENDINGS:
            samples, own_rate = open_array(path.absolute(), part, notes)
            rate_hz = _rate(sample_rate_hz, own_rate, name, notes)
            metadata: Metadata = {"global": {"core:datatype": "cf32_le", "core:num_channels": len(samples)}}
            segments, whole_file, clock = [Segment(0, 0, 0, samples.shape[1])], None, None
        else:
            (data, metadata, clock), capture = _open_dataset(path, part, sample_type, notes)
            rate_hz = _rate(sample_rate_hz, metadata["global"].get("core:sample_rate"), name, notes)
            samples, segments = read_dataset(data, metadata, rate_hz, name, notes, capture)
            _about_captures(segments, name, notes)
            whole_file, clock = data.whole_file(), (None if capture else clock) or _clock_of(segments, rate_hz)
    frequency_hz = next((each.frequency_hz for each in segments if each.frequency_hz is not None), None)
    notes = list(dict.fromkeys(notes))
    return Recording(_finite(samples, name), rate_hz, frequency_hz, notes, path, metadata, segments, whole_file, clock)


def _together(parts: list[Recording], align: bool) -> Recording:
    if not parts:
        raise InputError("recording is an empty list, but it needs a file for each AP.")
    if len(rates := {each.sample_rate_hz for each in parts}) != 1:
        raise InputError(f"The APs' files must have one sample rate, not {sorted(rates)}.")
    notes = [note for each in parts for note in each.notes]
    if len(tunings := {each.frequency_hz for each in parts} - {None}) > 1:
        notes.append(f"Warning: the files were tuned to {len(tunings)} frequencies, but are searched as one band.")
    clocks = [each._clock if align else None for each in parts]
    names, lengths = [each.path.name for each in parts], [each.samples.shape[1] for each in parts]
    places = placements(clocks, names, lengths, rates.pop(), notes)
    samples = stacked([each.samples for each in parts], places)
    return replace(parts[0], samples=samples, notes=notes, _parts=tuple(zip(parts, places, strict=True)))


def _absolute(file: str | Path) -> Path:
    return Path(file).expanduser().absolute()


def _reopened(*arguments: Any) -> np.ndarray | Samples:
    return open_recording(*arguments).samples


def open_recording(
    file: Files, sample_rate_hz: float | None = None, sample_type: str | None = None, align: bool = True
) -> Recording:
    """As `read_recording`, but its warnings are only listed in `notes`."""
    again: Files
    if isinstance(file, str | os.PathLike):
        recording, again = _open_file(file, sample_rate_hz, sample_type), _absolute(file)
    else:
        recording = _together([open_recording(each, sample_rate_hz, sample_type) for each in file], align)
        again = [_absolute(each) for each in file]
    assert isinstance(recording.samples, Samples)
    recording.samples.reopen = (_reopened, (again, sample_rate_hz, sample_type, align))
    if recording.samples.nbytes > _IN_MEMORY_BYTES:
        return recording
    with reading(recording.path):
        return replace(recording, samples=recording.samples[...])


def read_recording(
    path: Files, *, sample_rate_hz: float | None = None, sample_type: str | None = None, align: bool = True
) -> Recording:
    """Read a stream of IQ samples: SigMF, a raw file, a stereo WAV file, or an array in .npy, .npz, .mat, HDF5 or .pt.

    Integers in SigMF, raw and WAV files are scaled so that full scale is ±1. Unsigned ones are centred on their zero.

    Args:
        path: the file, or a list with a file for each AP. `FILE:NAME` picks a variable, or a recording in an archive;
            `FILE:0` picks one SigMF capture.
        sample_rate_hz: needed unless the file states it, and used in place of the file's.
        sample_type: of a raw file whose ending does not tell: `cf32`, `ci16`, `ci8`, `cu8`, or any of SigMF's types.
        align: whether several files are aligned by their time stamps, so that time 0 is the start of the earliest.
    """
    recording = open_recording(path, sample_rate_hz, sample_type, align)
    for note in recording.notes:
        if note.startswith("Warning: "):
            warnings.warn(note.removeprefix("Warning: "), stacklevel=2)
    return recording
