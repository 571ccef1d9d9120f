"""evaluate.py recording=FILE."""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cadtorch._cli.config.schema import Settings
from cadtorch._cli.run.display import Display
from cadtorch._cli.run.folder import Claim, choose_folder
from cadtorch._cli.run.launch import Job
from cadtorch._core.errors import InputError, suggest
from cadtorch._core.files import write_csv
from cadtorch._engine.signal.sequences import FAMILIES, Waveforms, waveforms
from cadtorch._engine.signal.sequences.prach import CELL_PREAMBLES
from cadtorch._tools.report import plots
from cadtorch._tools.report.arrivals_plot import arrivals_plot, preambles_plot
from cadtorch.detectors.prach.cell import PrachCell
from cadtorch.detectors.prach.occasions import occasion_starts, search_occasions
from cadtorch.detectors.search.arrivals import Arrivals
from cadtorch.detectors.search.search import search
from cadtorch.io.containers.archive import split_name
from cadtorch.io.recordings.annotations import annotate_each
from cadtorch.io.recordings.recording import Recording, open_recording
from cadtorch.io.recordings.waveforms import read_waveforms

_FILE_KEYS = ("recording", "sample_rate_hz", "sample_type", "align")
KEYS = (*_FILE_KEYS, "waveforms", "family", "max_offset_hz", "max_skew_s", "period")
_ALSO_USED = ("false_alarm", "subcarrier_spacing_hz", "check_fit", "out", "experiment", "hydra")
_NOT_WITH_FORMAT = ("family.length", "family.preambles", "family.repeats", "max_skew_s", "period")
_MOST_SHOWN = 30


class _Outcome(NamedTuple):
    found: Arrivals
    names: Sequence[str]
    length: int
    """Of a waveform, in samples."""
    occasion: np.ndarray | None = None
    """Of each arrival, if the recording was cut into PRACH occasions."""


def refuse_search_keys(job: Job) -> None:
    """For any other kind of run."""
    if stray := sorted(key for key in job.stated if key.partition(".")[0] in KEYS[1:]):
        raise InputError(f"{stray[0]} describes the search of a recording, but there is no recording=FILE.")


def _given(settings: Settings, *keys: str) -> dict[str, Any]:
    return {key: settings[key] for key in keys if settings[key] is not None}


def _waveforms(config: Settings, rate_hz: float, display: Display) -> Waveforms:
    name, notes = config["waveforms"], list[str]()
    options = _given(config["family"], *config["family"]) | _given(config, "subcarrier_spacing_hz")
    if timing := options.keys() & {"start_s", "period_s"}:
        raise InputError(f"family.{min(timing)} places PRACH occasions, so it needs family.format.")
    if name in FAMILIES:
        return waveforms(name, rate_hz, **options)
    if name is None or not split_name(name)[0].exists():
        raise InputError(f"waveforms must be a file or a family, not {name or 'null'}. {suggest(name or '', FAMILIES)}")
    if options:
        raise InputError(f"{min(options)} applies to a family of waveforms, but {name} brings its own.")
    known = read_waveforms(name, rate_hz, notes)
    display.say(*notes)
    return known


def _search_everywhere(config: Settings, recording: Recording, display: Display) -> _Outcome:
    known = _waveforms(config, recording.sample_rate_hz, display)
    options = _given(config, "max_offset_hz", "max_skew_s", "false_alarm")
    period = known.period if config["period"] is None else config["period"] or None
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # they are printed after the table
        found = search(recording.samples, known.samples, recording.sample_rate_hz, period=period, **options)
    return _Outcome(found, known.names, len(known.samples))


def _search_occasions(job: Job, config: Settings, recording: Recording, display: Display) -> _Outcome:
    family, rate_hz = config["family"], recording.sample_rate_hz
    if config["waveforms"] != "nr_prach":
        raise InputError("family.format names a preamble format of NR, so it needs waveforms=nr_prach.")
    if stray := sorted(set(job.stated) & set(_NOT_WITH_FORMAT)):
        raise InputError(f"{stray[0]} does not apply beside family.format, which fixes the preambles and their timing.")
    options = _given(family, "format", "root_index", "cyclic_shift") | _given(config, "subcarrier_spacing_hz")
    if "max_offset_hz" in job.stated:
        options["max_offset_hz"] = config["max_offset_hz"]
    cell = PrachCell(**options)
    starts_s = occasion_starts(cell, recording.samples.shape[-1], rate_hz, family["start_s"] or 0.0, family["period_s"])
    display.say(f"{len(starts_s):,} occasion(s) of format {cell.format}. A delay is a timing advance.")
    if family["period_s"] is None and recording.samples.shape[-1] > (starts_s[0] + 2 * cell.duration_s) * rate_hz:
        display.say("The rest of the recording is not searched. For more occasions, set family.period_s.")
    occasion, found = search_occasions(cell, recording.samples, rate_hz, starts_s, **_given(config, "false_alarm"))
    names = [f"preamble {index}" for index in range(CELL_PREAMBLES)]
    return _Outcome(found, names, round(cell.duration_s * rate_hz), occasion)


def _save(folder: Path, outcome: _Outcome) -> None:
    found = outcome.found
    columns: dict[str, Any] = {"index": found.index, "name": [outcome.names[index] for index in found.index]}
    columns |= {"delay_s": found.delay_s, "offset_hz": found.offset_hz, "snr_db": found.snr_db}
    if outcome.occasion is not None:
        columns |= {"occasion": outcome.occasion, "time_s": found.time_s}
    if found.ap_snr_db.shape[1] > 1:
        for ap, (delay_s, snr_db) in enumerate(zip(found.ap_delay_s.T, found.ap_snr_db.T, strict=True)):
            columns |= {f"ap{ap}_delay_s": delay_s, f"ap{ap}_snr_db": snr_db}
    rows = zip(*columns.values(), strict=True)
    cells = (["" if isinstance(cell, np.floating) and np.isnan(cell) else cell for cell in row] for row in rows)
    write_csv(folder / "arrivals.csv", list(columns), cells, bom=not "".join(outcome.names).isascii())


def _cells(delay_s: float, snr_db: float) -> list[str]:
    return ["", ""] if math.isnan(snr_db) else [f"{1e6 * delay_s:,.3f}", f"{snr_db:z.1f}"]


def _show(outcome: _Outcome, display: Display) -> None:
    """A line for each arrival and, with several APs, a line for each AP under it."""
    found, rows = outcome.found, []
    is_cut = outcome.occasion is not None
    third = found.offset_hz if outcome.occasion is None else outcome.occasion
    for row, index in enumerate(found.index[:_MOST_SHOWN]):
        rows.append([outcome.names[index], *_cells(found.delay_s[row], found.snr_db[row]), f"{round(third[row]):,}"])
        at_aps = list(map(_cells, found.ap_delay_s[row], found.ap_snr_db[row]))
        if len(at_aps) > 1:
            rows += [[f"  at AP {ap}", *cells, ""] for ap, cells in enumerate(at_aps)]
    if rows:
        display.table(("Waveform", "Delay (µs)", "SNR (dB)", "Occasion" if is_cut else "Offset (Hz)"), rows)
        display.say(f"{len(found):,} arrival(s).")
    else:
        doubt = "Are the keys under family. right?" if is_cut else "Is max_offset_hz wide enough?"
        display.say(f"No arrival. {doubt}")
    if len(found) > _MOST_SHOWN:
        display.say(f"The first {_MOST_SHOWN} are shown, and arrivals.csv has all.")
    display.say(*(f"Warning: {each}" for each in found.warnings))


def run_search(job: Job, config: Settings) -> None:
    if stray := sorted(key for key in job.stated if key.partition(".")[0] not in (*KEYS, *_ALSO_USED)):
        raise InputError(f"{stray[0]} does not apply to the search of a recording.")
    display, folder = Display(), choose_folder(job, "search")
    recording = open_recording(*(config[key] for key in _FILE_KEYS))
    claim = Claim(folder, config, job)
    display.say(*recording.notes)
    if config["family"]["format"] is None:
        outcome = _search_everywhere(config, recording, display)
        draw = partial(arrivals_plot, outcome.found, outcome.names)
    else:
        outcome = _search_occasions(job, config, recording, display)
        draw = partial(preambles_plot, outcome.found)
    claim.write()
    _save(folder, outcome)
    _show(outcome, display)
    for path in annotate_each(folder, recording, outcome.found, outcome.length, outcome.names):
        display.say(f"The annotations are in {path.name}, so as not to write over a file of the usual name.")
    display.point_to(folder, plots.save_each([("arrivals", draw)], folder, display.say))
