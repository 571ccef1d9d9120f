"""Results as a table in the terminal."""

from collections.abc import Callable
from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text

from cadtorch.core.observation import KNOWLEDGE
from cadtorch.report.results import Results

Row = dict[str, Any]


def _rate(value: float) -> str:
    return "0" if value < 1e-12 else f"{value:.4f}" if value >= 5e-4 else f"{value:.1e}"


def _interval(name: str) -> Callable[[Row], str]:
    return lambda row: "{}-{}".format(*map(_rate, row[f"{name}_interval"]))


def _plain(name: str) -> Callable[[Row], str]:
    return lambda row: _rate(row[name])


_COLUMNS: list[tuple[str, str, Callable[[Row], str]]] = [
    ("AER", "aer", _plain("aer")),
    ("95 %", "aer", _interval("aer")),
    ("best", "aer_best", _plain("aer_best")),
    ("miss", "aer", lambda row: f"{_rate(row['p_miss'])} ({row['misses']})"),
    ("false alarm", "aer", lambda row: f"{_rate(row['p_false_alarm'])} ({row['false_alarms']})"),
    ("all APs", "aer", _plain("aer_all_aps")),
    ("NMSE", "nmse", lambda row: f"{row['nmse']:.3g}"),
    ("P_e", "p_error", _plain("p_error")),
    ("95 %", "p_error", _interval("p_error")),
    ("miss", "p_error", _plain("p_miss")),
    ("false", "p_error", _plain("p_false_alarm")),
    ("union", "p_error", _plain("p_error_union")),
    ("scenes", "scenes", lambda row: str(row["scenes"])),
    ("ms/scene", "scenes", lambda row: f"{1e3 * row['seconds_per_scene']:,.1f}"),
    ("kB/scene", "scenes", lambda row: f"{row['fronthaul_bytes_per_scene'] / 1e3:,.0f}"),
    ("stop", "stop", lambda row: row["stop"]),
]
_NARROW = ("miss", "false alarm", "false", "all APs", "NMSE", "stop")
"""What a narrow terminal leaves out, last first."""


def warnings_of(results: Results) -> list[str]:
    lines = []
    for row in results.rows:
        who = row["label"] + (f" at {results.sweep}={row[results.sweep]}" if results.sweep else "")
        if row["diverged_scenes"]:
            lines.append(f"{who} diverged in {row['diverged_scenes']} of {row['scenes']} scenes.")
        if row.get("capped_lists"):
            lines.append(
                f"{who}: {row['capped_lists']} message lists came from more paths than receiver.max_paths = "
                f"{row['max_paths']}; the best were kept."
            )
        if row.get("empty_lists"):
            lines.append(f"{who}: {row['empty_lists']} message lists are empty, as no path passed every parity check.")
    return lines


def results_table(results: Results, leave_out: int = 0) -> Table:
    """Within a sweep point, detectors are grouped by what they know."""
    columns = [(head, key, show) for head, key, show in _COLUMNS if any(key in row for row in results.rows)]
    columns = [column for column in columns if column[0] not in _NARROW[len(_NARROW) - leave_out :]]
    if results.metric is None:
        columns.insert(0, ("found", "detections", lambda row: str(row["detections"])))
    sweep = results.sweep
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    if sweep:
        table.add_column(Text(sweep.split(".")[-1]), no_wrap=True)
    for head in ("detector", "knows"):
        table.add_column(head, no_wrap=True)
    for head, _, _ in columns:
        table.add_column(head, justify="right", no_wrap=True)
    for value in dict.fromkeys(str(row.get(sweep or "")) for row in results.rows):
        rows = [row for row in results.rows if str(row.get(sweep or "")) == value]
        for row in sorted(rows, key=lambda row: KNOWLEDGE.index(row["knows"])):
            cells = [row["label"], row["knows"], *(show(row) if key in row else "" for _, key, show in columns)]
            table.add_row(*map(Text, [value, *cells] if sweep else cells))
    return table


def fitted_table(results: Results, fits: Callable[[Table], bool]) -> Table:
    """The fullest table that fits; results.csv has every column."""
    tables = (results_table(results, leave_out) for leave_out in range(len(_NARROW)))
    return next(filter(fits, tables), results_table(results, len(_NARROW)))
