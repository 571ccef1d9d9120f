"""evaluate.py experiment=prach_conformance."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

from cadtorch._cli.config.schema import Settings, checked, hints_in
from cadtorch._cli.run.display import Display
from cadtorch._cli.run.folder import Claim, choose_folder
from cadtorch._cli.run.launch import Job
from cadtorch._core.errors import InputError, check_count, check_number
from cadtorch._core.files import write_csv
from cadtorch._core.progress_bar import progress_bar
from cadtorch.detectors.prach.conformance import MOST_FALSE, MOST_MISSED, Case

_KEYS = ("conformance", "seed", "quick", "quick_form", "check_fit", "out", "experiment", "hydra")
_ROW = {"spacing_hz": float, "channel": str, "antennas": int, "aps": int, "snr_db": dict}
_STRONG_DB = 40.0
_USUAL_MARGIN_DB = 2.0
_HEADS = {
    "format": ("Format", "{}"),
    "spacing_hz": ("Spacing", "{:g}"),
    "channel": ("Channel", "{}"),
    "antennas": ("Rx", "{}"),
    "required_snr_db": ("SNR", "{:.1f}"),
    "missed": ("Missed", "{:.2%}"),
    "margin_db": ("Margin", "{:.1f}"),
    "false_when_empty": ("False", "{:.3%}"),
    "false_at_40_db": ("At 40 dB", "{:.3%}"),
    "passes": ("Passes", "{}"),
    "aps": ("APs", "{}"),
    "one_ap_db": ("One AP (dB)", "{:.1f}"),
    "best_ap_db": ("The best AP (dB)", "{:.1f}"),
    "together_db": ("Together (dB)", "{:.1f}"),
}
"""Each column's head in the terminal, and the form of its values."""
Row = dict[str, Any]


def wants_conformance(job: Job, config: Settings) -> bool:
    settings = checked(config["conformance"], hints_in("evaluate", group="conformance."), "conformance.")
    if not settings["rows"] and any(key.startswith("conformance.") for key in job.stated):
        raise InputError("The conformance keys need rows to test, such as those of experiment=prach_conformance.")
    return bool(settings["rows"])


def _cases(config: Settings) -> Iterator[tuple[Case, float]]:
    """Each with the SNR at which it must pass."""
    for row in config["conformance"]["rows"]:
        fields: Row = {"aps": 1} | checked(row, _ROW, "conformance.rows.")
        if missing := _ROW.keys() - fields.keys():
            raise InputError(f"Each of conformance.rows needs {min(missing)}, which {row} lacks.")
        for name, snr_db in fields.pop("snr_db").items():
            check_number(f"The snr_db of format {name}", snr_db)
            yield Case(format=str(name), seed=config["seed"], **fields), snr_db


@cache
def _false_when_empty(case: Case, count: int) -> float:
    return case.false_share(count)


def _tested(case: Case, snr_db: float, occasions: int, empty_occasions: int) -> Row:
    missed = case.missed(occasions, [snr_db])[0]
    empty = _false_when_empty(replace(case, channel="AWGN"), empty_occasions)  # the channel plays no part
    return {
        "required_snr_db": snr_db,
        "missed": missed,
        "margin_db": snr_db - case.needed_snr_db(occasions, snr_db - _USUAL_MARGIN_DB),
        "false_when_empty": empty,
        "false_at_40_db": case.false_share(empty_occasions, _STRONG_DB),
        "passes": "yes" if missed <= MOST_MISSED and empty <= MOST_FALSE else "no",
    }


def _cooperation(case: Case, snr_db: float, occasions: int) -> Row:
    one_db = replace(case, aps=1).needed_snr_db(occasions, snr_db - _USUAL_MARGIN_DB)
    return {
        "aps": case.aps,
        "one_ap_db": one_db,
        "best_ap_db": case.needed_snr_db(occasions, snr_db - 2 * _USUAL_MARGIN_DB, apart=True),
        "together_db": case.needed_snr_db(occasions, snr_db - 3 * _USUAL_MARGIN_DB),
    }


def run_conformance(job: Job, config: Settings) -> None:
    if stray := sorted(key for key in job.stated if key.partition(".")[0] not in _KEYS):
        raise InputError(f"{stray[0]} does not apply to the PRACH conformance test.")
    occasions, empty_occasions = (config["conformance"][key] for key in ("occasions", "empty_occasions"))
    check_count("conformance.occasions", occasions, round(1 / MOST_MISSED))
    check_count("conformance.empty_occasions", empty_occasions)
    cases, display, folder = list(_cases(config)), Display(), choose_folder(job, "conformance")
    Claim(folder, config, job).write()
    tables: dict[str, list[Row]] = {}
    with progress_bar(display.console.is_terminal) as bar:
        for done, (case, snr_db) in enumerate(cases, 1):
            row: Row = {key: getattr(case, key) for key in ("format", "spacing_hz", "channel", "antennas")}
            if case.aps == 1:
                name, row = "conformance.csv", row | _tested(case, snr_db, occasions, empty_occasions)
            else:
                name, row = "cooperation.csv", row | _cooperation(case, snr_db, occasions)
            tables.setdefault(name, []).append(row)
            write_csv(folder / name, list(row), [each.values() for each in tables[name]])
            bar(done / len(cases))
    for rows in tables.values():
        cells = [[_HEADS[key][1].format(value) for key, value in row.items()] for row in rows]
        display.table([_HEADS[key][0] for key in rows[0]], cells)
    if tested := tables.get("conformance.csv"):
        passed, least_db = sum(row["passes"] == "yes" for row in tested), min(row["margin_db"] for row in tested)
        display.say(f"{passed} of {len(tested)} rows pass, and the least margin is {least_db:.1f} dB.")
        display.say("SNRs and margins are in dB. False preambles are counted when empty, and beside one at 40 dB.")
        if empty_occasions * MOST_FALSE < 10:
            display.say(f"With only {empty_occasions:,} empty occasions, a row can fail by chance.")
    display.say("This is a simulation, and no certification.")
    display.point_to(folder, [])
