"""Results as a table, for the terminal and for notebooks."""

import html
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cadtorch.core.observation import KNOWLEDGE
from cadtorch.evaluation.columns import LEAST_FALSE_ALARMS
from cadtorch.evaluation.rows import Row, flat


def _rate(value: float | None) -> str:
    if value is None:
        return ""
    return "0" if value < 1e-12 else f"{value:.4f}" if value >= 5e-4 else f"{value:.1e}"


class Column(NamedTuple):
    head: str
    key: str
    """It is shown where rows have this."""
    show: Callable[[Row], str]
    is_text: bool = False


def _plain(head: str, key: str) -> Column:
    return Column(head, key, lambda row: _rate(row[key]))


def _text(head: str, key: str) -> Column:
    return Column(head, key, lambda row: str(row[key]), is_text=True)


def _interval(key: str) -> Column:
    return Column("95 %", f"{key}_interval", lambda row: "{}-{}".format(*map(_rate, row[f"{key}_interval"])))


def _decibels(head: str, key: str) -> Column:
    return Column(head, key, lambda row: " to ".join(f"{each:.2f}" for each in np.ravel(row[key])))


def _difference(row: Row) -> str:
    value, (_, high) = row["aer_difference"], row["aer_difference_interval"]
    return f"{value:+.4f} ±{high - value:.4f}"


_COLUMNS = [
    _text("detector", "label"),
    _text("knows", "knows"),
    _text("read at", "read_at"),
    _plain("AER", "aer"),
    _interval("aer"),
    _plain("best", "aer_best"),
    _plain("auto blind", "aer_auto_blind"),
    _plain("best blind", "aer_best_blind"),
    Column("less the first", "aer_difference_interval", _difference),
    Column("miss", "aer", lambda row: f"{_rate(row['p_miss'])} ({row['misses']})"),
    Column("false alarm", "aer", lambda row: f"{_rate(row['p_false_alarm'])} ({row['false_alarms']})"),
    _plain("all APs", "aer_all_aps"),
    Column("NMSE", "nmse", lambda row: f"{row['nmse']:.3g}"),
    _text("told", "told"),
    _decibels("needs dB", "required_ebn0_db"),
    _decibels("95 %", "required_ebn0_db_interval"),
    _decibels("FASURA, published", "fasura_published_ebn0_db"),
    _decibels("at dB", "ebn0_db"),
    _plain("P_e", "p_error"),
    _interval("p_error"),
    Column("miss", "p_error", lambda row: _rate(row["p_miss"])),
    Column("false", "p_error", lambda row: _rate(row["p_false_alarm"])),
    _plain("union", "p_error_union"),
    Column("found", "detections", lambda row: str(row["detections"])),
    Column("scenes", "scenes", lambda row: str(row["scenes"])),
    Column("ms/scene", "scenes", lambda row: f"{1e3 * row['seconds_per_scene']:,.1f}"),
    Column("kB/scene", "scenes", lambda row: f"{row['fronthaul_bytes_per_scene'] / 1e3:,.1f}"),
    Column("stop", "stop", lambda row: row["stop"]),
]
_SPARE = (
    "stop",
    "all APs",
    "NMSE",
    "false",
    "false alarm",
    "miss",
    "less the first",
    "auto blind",
    "ms/scene",
    "kB/scene",
    "scenes",
)
"""What a narrow table leaves out, in this order. results.csv has every column."""
_TEXT_WIDTH = 120


def _cells(rows: Sequence[Row], swept: Sequence[str], metric: str | None) -> list[tuple[Column, list[str]]]:
    """Each column with its cells. Within a point of the sweep, detectors are grouped by what they know."""
    points = list(dict.fromkeys(str([row[key] for key in swept]) for row in rows))
    rows = sorted(
        map(flat, rows), key=lambda row: (points.index(str([row[key] for key in swept])), KNOWLEDGE.index(row["knows"]))
    )
    columns = [Column(key.rpartition(".")[2], "label", _text("", key).show, True) for key in swept] + _COLUMNS
    if metric and metric not in {column.key for column in columns}:
        columns[len(swept) + 3 : len(swept) + 3] = [_plain(metric, metric), _interval(metric)]
    labelled = any("aer" in row or "p_error" in row for row in rows)
    return [
        (column, ["" if row.get(column.key) is None else column.show(row) for row in rows])
        for column in columns
        if any(row.get(column.key) is not None for row in rows) and not (labelled and column.head == "found")
    ]


def table_lines(rows: Sequence[Row], swept: Sequence[str], width: int, metric: str | None = None) -> list[str]:
    """The fullest table that fits in `width`. `metric` is one more to show."""
    padded = {}
    for index, (column, cells) in enumerate(_cells(rows, swept, metric)):
        size = max(map(len, [column.head, *cells]))
        pad = str.ljust if column.is_text else str.rjust
        padded[index, column.head] = [pad(cell, size) for cell in (column.head, "-" * size, *cells)]
    for spare in _SPARE:
        if sum(len(cells[0]) + 2 for cells in padded.values()) - 2 > width:
            padded = {key: cells for key, cells in padded.items() if key[1] != spare}
    return ["  ".join(line).rstrip() for line in zip(*padded.values(), strict=True)]


def remarks(rows: Sequence[Row]) -> Iterator[str]:
    """Every warning once, and which miss rates have no number."""
    yield from dict.fromkeys(warning for row in rows for warning in row.get("warnings", ()))
    unresolved = [
        float(rate)
        for row in rows
        for rate, value in row.get("p_miss_at", {}).items()
        if value is None and row["active_devices"]
    ]
    if unresolved:
        rates, needed = " or ".join(map(str, sorted(set(unresolved)))), LEAST_FALSE_ALARMS / min(unresolved)
        yield f"Note: too few silent devices to give p_miss_at {rates}. That takes {needed:,.0f} over all scenes."


def as_text(rows: Sequence[Row], swept: Sequence[str]) -> str:
    return "\n".join([*table_lines(rows, swept, _TEXT_WIDTH), *remarks(rows)])


def as_html(rows: Sequence[Row], swept: Sequence[str]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    columns = _cells(rows, swept, None)
    head = line("th", [column.head for column, _ in columns])
    body = "".join(line("td", cells) for cells in zip(*(cells for _, cells in columns), strict=True))
    notes = "".join(f"<p>{html.escape(remark)}</p>" for remark in remarks(rows))
    table = f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}{notes}</div>'  # so that $ signs in labels are no maths
