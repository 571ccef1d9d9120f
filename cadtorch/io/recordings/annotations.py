"""Arrivals as SigMF annotations, which viewers such as IQEngine and Inspectrum draw over the spectrogram."""

import bisect
import copy
import itertools
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cadtorch._core.errors import InputError
from cadtorch._core.files import write_text
from cadtorch.detectors.search.arrivals import Arrivals
from cadtorch.io.recordings.alignment import Placement
from cadtorch.io.recordings.dataset import Metadata, Segment, first_index
from cadtorch.io.recordings.recording import Recording
from cadtorch.io.recordings.sigmf_files import DATA, META, parsed

_GENERATOR = "cadtorch"
_RESTATED = ("core:version", "core:sample_rate")


def _index_at(time: int, segments: list[Segment]) -> int:
    """The sample of the file at this time, or the last one before a gap."""
    segment = segments[max(bisect.bisect(segments, time, key=lambda each: each.time) - 1, 0)]
    return segment.first + min(max(time - segment.time, 0), segment.length - 1)


def _of_others(metadata: Metadata) -> list[Metadata]:
    return [each for each in metadata.get("annotations", []) if each.get("core:generator") != _GENERATOR]


def _description(recording: Recording, path: Path) -> Metadata:
    """The recording's own metadata, complete enough to stand as the .sigmf-meta file at `path`."""
    metadata = copy.deepcopy(recording._metadata)
    fields, dataset = metadata["global"], recording._dataset
    fields["core:sample_rate"] = recording.sample_rate_hz
    if fields["core:datatype"] == "ci24_le":  # SigMF has no such type, so the annotations stand without the samples
        metadata = {"global": fields | {"core:datatype": "ci32_le", "core:metadata_only": True}}
        del metadata["global"]["core:trailing_bytes"]
    elif dataset is not None and dataset.name != path.with_suffix(DATA).name:
        fields["core:dataset"] = dataset.name
    elif dataset is None and "core:version" not in fields:
        fields["core:metadata_only"] = True
    captures = metadata.get("captures") or [{"core:sample_start": first_index(metadata)}]
    return metadata | {"captures": captures, "annotations": _of_others(metadata)}


def _annotated(
    path: Path, recording: Recording, found: Arrivals, length: int, names: Sequence[str] | None, times: np.ndarray
) -> str:
    """The text of the file at `path`. `times` are the arrivals' first samples."""
    import sigmf  # it takes a moment to load

    metadata = _description(recording, path)
    end = recording._segments[-1].time + recording._segments[-1].length
    for index, time, offset_hz, snr_db in zip(found.index, times, found.offset_hz, found.snr_db, strict=True):
        if -length < time < end:
            start, last = (_index_at(round(time) + each, recording._segments) for each in (0, length - 1))
            offset = "" if np.isnan(offset_hz) else f"offset {offset_hz:.1f} Hz, "
            metadata["annotations"].append(
                {
                    "core:sample_start": start + first_index(metadata),
                    "core:sample_count": last - start + 1,
                    "core:label": f"waveform {index}" if names is None else names[index],
                    "core:comment": f"{offset}SNR {snr_db:.1f} dB",
                    "core:generator": _GENERATOR,
                }
            )
    metadata["annotations"].sort(key=lambda each: each.get("core:sample_start", 0))
    return sigmf.SigMFFile(metadata).dumps()


def _would_lose(path: Path, text: str) -> bool:
    """Whether the file at `path` holds anything that `text` lacks, beside the arrivals of an earlier search."""
    old, new = parsed(path.read_bytes(), path.name), parsed(text.encode(), path.name)
    kept = {key: value for key, value in old["global"].items() if key not in _RESTATED}.items() <= new["global"].items()
    return not kept or any(
        each not in new["annotations"] + new["captures"] for each in _of_others(old) + old["captures"]
    )


def write_annotations(
    path: str | Path, recording: Recording, found: Arrivals, length: int, names: Sequence[str] | None = None
) -> None:
    """Write the recording's metadata as a .sigmf-meta file, with an annotation for each arrival.

    The annotations of other programs stay. To view the file, put it beside the samples.

    Args:
        path: the file to write. It may be the recording's own, but no other file is written over.
        recording: what was searched, from one file.
        found: what `search` gave. With a period, one copy of each arrival is marked.
        length: of the waveforms, in samples.
        names: of the waveforms; by default their numbers.
    """
    path = Path(path).expanduser()
    if path.suffix != META:
        raise InputError(f"Annotations go into a file whose name ends in {META}, not {path.name}.")
    if recording._parts:
        raise InputError("A .sigmf-meta file describes one file, but this recording was read from a list of them.")
    text = _annotated(path, recording, found, length, names, found.time_s * recording.sample_rate_hz)
    if path.exists() and _would_lose(path, text):
        raise InputError(f"{path} holds metadata that this recording lacks. Nothing was changed; choose another name.")
    write_text(path, text)


def annotate_each(folder: Path, recording: Recording, found: Arrivals, length: int, names: Sequence[str]) -> list[Path]:
    """A file for each AP, named after its recording. Where that name is taken, another is used; those are returned."""
    parts, diverted = recording._parts or ((recording, Placement()),), []
    stems = [
        each.path.name.partition(".sigmf")[0] if ".sigmf" in each.path.name else each.path.stem for each, _ in parts
    ]
    for ap, (stem, (part, place)) in enumerate(zip(stems, parts, strict=True)):
        stem += f"_ap{ap}" if stems.count(stem) > 1 else ""
        time_s = found.time_s + found.ap_delay_s[:, ap] - found.delay_s
        times = place.first + place.step * time_s * recording.sample_rate_hz
        own = replace(found, snr_db=found.ap_snr_db[:, ap])
        for mark in itertools.chain(["", ".arrivals"], (f".arrivals-{number}" for number in itertools.count(2))):
            path = folder / f"{stem}{mark}{META}"
            text = _annotated(path, part, own, length, names, times)
            if not os.path.lexists(path):
                write_text(path, text)
            elif not path.is_file() or path.read_bytes().splitlines() != text.encode().splitlines():
                continue
            diverted += [path] if mark else []
            break
    return diverted
