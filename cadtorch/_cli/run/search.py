"""evaluate.py recording=FILE."""

from functools import partial
from pathlib import Path
from typing import Any

from cadtorch._cli.config.schema import Settings
from cadtorch._cli.run.display import Display
from cadtorch._cli.run.folder import Claim, choose_folder
from cadtorch._cli.run.launch import Job
from cadtorch._core.errors import InputError, suggest
from cadtorch._core.files import write_csv
from cadtorch._engine.signal.sequences import FAMILIES, Waveforms, waveforms
from cadtorch._tools.report import plots
from cadtorch._tools.report.arrivals_plot import arrivals_plot
from cadtorch.detectors.search.arrivals import Arrivals
from cadtorch.detectors.search.search import search
from cadtorch.io import Recording, write_annotations
from cadtorch.io.containers.archive import split_name
from cadtorch.io.recordings.recording import open_recording
from cadtorch.io.recordings.samples import stacked
from cadtorch.io.recordings.sigmf_files import META
from cadtorch.io.recordings.waveforms import read_waveforms

KEYS = ("recording", "waveforms", "family", "sample_rate_hz", "sample_type", "max_offset_hz", "max_skew_s", "period")
_ALSO_USED = ("false_alarm", "subcarrier_spacing_hz", "check_fit", "out", "experiment", "hydra")
_COLUMNS = ("index", "name", "delay_s", "offset_hz", "snr_db")
_MOST_SHOWN = 30


def refuse_search_keys(job: Job) -> None:
    """For any other kind of run."""
    if stray := sorted(key for key in job.stated if key.partition(".")[0] in KEYS[1:]):
        raise InputError(f"{stray[0]} describes the search of a recording, but there is no recording=FILE.")


def _recordings(config: Settings) -> list[Recording]:
    files = config["recording"] if isinstance(config["recording"], list) else [config["recording"]]
    recordings = [open_recording(file, config["sample_rate_hz"], config["sample_type"]) for file in files]
    if len(rates := {each.sample_rate_hz for each in recordings}) != 1:
        raise InputError(f"recording needs one file for each AP, all at one sample rate, not {sorted(rates)}.")
    return recordings


def _waveforms(config: Settings, rate_hz: float, notes: list[str]) -> Waveforms:
    name = config["waveforms"]
    options = config["family"] | {"subcarrier_spacing_hz": config["subcarrier_spacing_hz"]}
    options = {key: value for key, value in options.items() if value is not None}
    if name in FAMILIES:
        return waveforms(name, rate_hz, **options)
    if name is None or not split_name(name)[0].exists():
        raise InputError(f"waveforms must be a file or a family, not {name or 'null'}. {suggest(name or '', FAMILIES)}")
    if options:
        raise InputError(f"{min(options)} applies to a family of waveforms, but {name} brings its own.")
    return read_waveforms(name, rate_hz, notes)


def _rows(found: Arrivals, known: Waveforms) -> list[tuple[Any, ...]]:
    names = [known.names[index] for index in found.index]
    return list(zip(found.index, names, found.delay_s, found.offset_hz, found.snr_db, strict=True))


def _show(rows: list[tuple[Any, ...]], display: Display) -> None:
    if rows:
        cells = [(name, f"{1e6 * delay:,.3f}", f"{offset:,.0f}", f"{snr:.1f}") for _, name, delay, offset, snr in rows]
        display.table(("Waveform", "Delay (µs)", "Offset (Hz)", "SNR (dB)"), cells[:_MOST_SHOWN])
    more = f" The strongest {_MOST_SHOWN} are shown." * (len(rows) > _MOST_SHOWN)
    display.say(f"{len(rows):,} arrival(s).{more}" if rows else "No arrival. Is max_offset_hz wide enough?")


def _save(folder: Path, found: Arrivals, known: Waveforms, recordings: list[Recording]) -> None:
    write_csv(folder / "arrivals.csv", _COLUMNS, _rows(found, known), bom=not "".join(known.names).isascii())
    stems = [
        each.path.name.partition(".sigmf")[0] if ".sigmf" in each.path.name else each.path.stem for each in recordings
    ]
    for ap, (stem, recording) in enumerate(zip(stems, recordings, strict=True)):
        target = folder / f"{stem}{f'_ap{ap}' * (stems.count(stem) > 1)}{META}"
        write_annotations(target, recording, found, len(known.samples), known.names)


def run_search(job: Job, config: Settings) -> None:
    if stray := sorted(key for key in job.stated if key.partition(".")[0] not in (*KEYS, *_ALSO_USED)):
        raise InputError(f"{stray[0]} does not apply to the search of a recording.")
    display, folder, recordings = Display(), choose_folder(job, "search"), _recordings(config)
    claim, rate_hz = Claim(folder, config, job.command), recordings[0].sample_rate_hz
    notes = [note for each in recordings for note in each.notes]
    known = _waveforms(config, rate_hz, notes)
    for note in notes:
        display.say(note)
    samples = recordings[0].samples if len(recordings) == 1 else stacked([each.samples for each in recordings])
    options = {key: config[key] for key in ("max_offset_hz", "max_skew_s", "false_alarm") if config[key] is not None}
    period = known.period if config["period"] is None else config["period"] or None
    found = search(samples, known.samples, rate_hz, period=period, **options)
    claim.write()
    _save(folder, found, known, recordings)
    _show(_rows(found, known), display)
    pictures = plots.save_each([("arrivals", partial(arrivals_plot, found, known.names))], folder, display.say)
    display.point_to(folder, pictures)
