"""Arrivals as SigMF annotations, which viewers such as IQEngine and Inspectrum draw over the spectrogram."""

import bisect
import copy
from collections.abc import Sequence
from pathlib import Path

from cadtorch._core.errors import InputError
from cadtorch._core.files import write_text
from cadtorch.detectors.search.arrivals import Arrivals
from cadtorch.io.recordings.dataset import Metadata, Segment, first_index
from cadtorch.io.recordings.recording import Recording
from cadtorch.io.recordings.sigmf_files import DATA, META

_GENERATOR = "cadtorch"


def _index_at(time: int, segments: list[Segment]) -> int:
    """The sample of the file at this time, or the last one before a gap."""
    segment = segments[max(bisect.bisect(segments, time, key=lambda each: each.time) - 1, 0)]
    return segment.first + min(max(time - segment.time, 0), segment.length - 1)


def _description(recording: Recording) -> Metadata:
    """The recording's own metadata, complete enough to stand as a .sigmf-meta file."""
    metadata = copy.deepcopy(recording._metadata)
    fields, dataset = metadata["global"], recording._dataset
    fields["core:sample_rate"] = recording.sample_rate_hz
    if dataset is not None and dataset.suffix != DATA:
        fields["core:dataset"] = dataset.name
    elif dataset is None and "core:version" not in fields:
        fields["core:metadata_only"] = True
    kept = [each for each in metadata.get("annotations", []) if each.get("core:generator") != _GENERATOR]
    return metadata | {"captures": metadata.get("captures") or [{"core:sample_start": 0}], "annotations": kept}


def write_annotations(
    path: str | Path, recording: Recording, found: Arrivals, length: int, names: Sequence[str] | None = None
) -> None:
    """Write the recording's metadata as a .sigmf-meta file, with an annotation for each arrival.

    The annotations of other programs stay. To view the file, put it beside the samples.

    Args:
        path: the file to write. It may be the recording's own.
        recording: what was searched.
        found: what `search` gave. With a period, one copy of each arrival is marked.
        length: of the waveforms, in samples.
        names: of the waveforms; by default their numbers.
    """
    import sigmf  # it takes a moment to load

    path = Path(path).expanduser()
    if path.suffix != META:
        raise InputError(f"Annotations go into a file whose name ends in {META}, not {path.name}.")
    metadata = _description(recording)
    for index, time_s, offset_hz, snr_db in zip(found.index, found.time_s, found.offset_hz, found.snr_db, strict=True):
        time = round(time_s * recording.sample_rate_hz)
        start, last = (_index_at(each, recording._segments) for each in (time, time + length - 1))
        metadata["annotations"].append(
            {
                "core:sample_start": start + first_index(metadata),
                "core:sample_count": last - start + 1,
                "core:label": f"waveform {index}" if names is None else names[index],
                "core:comment": f"offset {offset_hz:.1f} Hz, SNR {snr_db:.1f} dB",
                "core:generator": _GENERATOR,
            }
        )
    metadata["annotations"].sort(key=lambda each: each.get("core:sample_start", 0))
    write_text(path, sigmf.SigMFFile(metadata).dumps())
