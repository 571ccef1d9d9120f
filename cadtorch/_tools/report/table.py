"""Results as a table, for the terminal and for notebooks."""

import html
import io
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from cadtorch._core.observation import KNOWLEDGE
from cadtorch._tools.evaluation.columns import LEAST_FALSE_ALARMS, Row, flat
from cadtorch._tools.evaluation.rows import Measured, knowledge_used, subject, verdict_in
from cadtorch._tools.evaluation.tally import without_numbers

WIDTH = 100
_UNDEFINED = "–"
_DECIMALS = range(3, 7)
_MEANINGS = {
    "aer": "AER, the activity error rate, is the miss rate plus the false-alarm rate.",
    "aer_best": "Best AER is at the threshold that suits these scenes best.",
    "aer_best_blind": "Best blind is that with no association.",
    "ber": "BER is the bit error rate of the active devices.",
    "p_error": "The error rate is the share of messages that are missed, plus the share of listed ones that are false.",
}


class Column(NamedTuple):
    head: str
    key: str
    form: str = "rate"
    """`rate`, `text`, or a number's format."""
    scale: float = 1.0
    spare: int = 0
    """A narrow table leaves out the columns with the highest number first. results.csv has every column."""


_COLUMNS = [
    Column("Detector", "label", "text"),
    Column("Knows", "knows", "text", spare=2),
    Column("Told", "told", "text", spare=4),
    Column("AER", "aer"),
    Column("Best AER", "aer_best", spare=3),
    Column("Best blind", "aer_best_blind", spare=3),
    Column("BER", "ber"),
    Column("NMSE", "nmse", spare=4),
    Column("FASURA (dB)", "fasura_published_ebn0_db", ".2f", spare=3),
    Column("At (dB)", "ebn0_db", ".2f", spare=4),
    Column("Error rate", "p_error"),
    Column("Missed", "p_miss", spare=8),
    Column("False", "p_false_alarm", spare=8),
    Column("Found", "detections", ",.0f"),
    Column("Trainings", "trainings", ",.0f", spare=7),
    Column("Weights", "parameters", ",.0f", spare=6),
    Column("Trained (s)", "training_seconds", ",.0f", spare=6),
    Column("Scenes", "scenes", ",.0f", spare=10),
    Column("MFLOP", "flops", ",.0f", 1e-6, spare=9),
    Column("ms/scene", "seconds_per_scene", ",.1f", 1e3, spare=4),
    Column("kB/scene", "fronthaul_bytes_per_scene", ",.0f", 1e-3, spare=5),
]


def _columns(results: Measured, chosen: str | None) -> list[Column]:
    """The column that is drawn always stays, and it alone has its interval beside it."""
    columns, metric = list(_COLUMNS), results.drawn(chosen)
    added = {metric: "rate"}
    if results.metric == "frontier_value":
        is_whole = all(type(row["frontier_value"]) is not float for row in results.rows)
        added = {results.rows[0]["frontier_metric"]: "rate", **added, results.metric: ",.0f" if is_whole else ".4g"}
        columns = [column for column in columns if column.key in added or not column.key.startswith("aer")]
    for key, form in added.items():
        if key and key not in {column.key for column in columns}:
            name = results.rows[0]["frontier_key"].rpartition(".")[2] if key == "frontier_value" else key
            columns.insert(3, Column(name.replace("p_miss_at_", "Missed at "), key, form))
    for index, column in enumerate(columns):
        if column.key == metric:
            interval = Column("95 % interval", f"{metric}_interval", column.form, spare=1)
            columns[index : index + 1] = column._replace(spare=0), interval
    return [Column(key.rpartition(".")[2], key, "text") for key in results.swept] + columns


def _texts(column: Column, rows: Sequence[Row]) -> list[str]:
    """All in one format. Rates get as many decimals as their smallest needs, and their intervals the same."""
    form, values = column.form, [row.get(column.key) for row in rows]
    if form == "text":
        return ["" if value is None else str(value) for value in values]
    if form == "rate":
        least = min((abs(value) for row in rows if (value := row.get(column.key.removesuffix("_interval")))), default=1)
        form = f".{next((each for each in _DECIMALS if least >= 10 ** (1 - each)), _DECIMALS[-1])}f"
    missing = ["" if column.key not in row else _UNDEFINED for row in rows]
    return [
        blank if value is None else " to ".join(format(column.scale * each, form) for each in np.ravel(value))
        for value, blank in zip(values, missing, strict=True)
    ]


def _association_matters(rows: Sequence[Row]) -> bool:
    """Whether the read-out told some detector more than it knows."""
    return any(knowledge_used(row) != row["knows"] for row in rows)


def _cells(results: Measured, metric: str | None) -> list[tuple[Column, list[str]]]:
    """Each column with its cells. Within a point of the sweep, detectors are grouped by what they know."""
    rows, swept = results.rows, results.swept
    points = list(dict.fromkeys(str([row[key] for key in swept]) for row in rows))
    shows_blind = _association_matters(rows) or metric == "aer_best_blind"
    rows = [flat(row) | {"knows": knowledge_used(row)} for row in rows]
    rows.sort(key=lambda row: (points.index(str([row[key] for key in swept])), KNOWLEDGE.index(row["knows"])))
    labelled = any("aer" in row or "p_error" in row for row in rows)

    def is_shown(column: Column) -> bool:
        if column.key == "aer_best_blind" and not shows_blind:
            return False
        if column.key == "parameters" and not any(row.get("parameters") for row in rows):
            return False
        has_values = any(row.get(column.key) is not None or (column.key == "p_miss" and "aer" in row) for row in rows)
        return has_values and not (labelled and column.key == "detections")

    return [(column, _texts(column, rows)) for column in filter(is_shown, _columns(results, metric))]


def _legend(keys: Iterable[str], rows: Sequence[Row]) -> str:
    sentences = [_MEANINGS[key] for key in keys if key in _MEANINGS]
    if _association_matters(rows):
        sentences.append("Association: each device is read at its true serving AP.")
    if any(row.get("threshold_rule") == "calibrated" and "aer" in row for row in rows):
        sentences.append("The threshold was set on other scenes, with their truth.")
    return " ".join(sentences)


def table_lines(results: Measured, width: int = WIDTH, metric: str | None = None) -> list[str]:
    """The fullest table that fits in `width`, and what its rates mean. `metric` is the column that is drawn."""
    columns, width = _cells(results, metric), min(width, WIDTH)
    for spare in sorted({column.spare for column, _ in columns} - {0}, reverse=True):
        if sum(max(map(len, [column.head, *cells])) + 2 for column, cells in columns) - 2 > width:
            columns = [(column, cells) for column, cells in columns if column.spare != spare]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 1, 0, 0), pad_edge=False)
    for column, _ in columns:
        is_text = column.form == "text"
        table.add_column(
            Text(column.head), justify="left" if is_text else "right", no_wrap=not is_text, overflow="fold"
        )
    for cells in zip(*(cells for _, cells in columns), strict=True):
        table.add_row(*map(Text, cells))
    console = Console(file=(text := io.StringIO()), width=width, color_system=None, force_jupyter=False)
    console.print(table, Text(_legend((column.key for column, _ in columns), results.rows)))
    return [line.rstrip() for line in text.getvalue().rstrip().splitlines()]


def _warnings(results: Measured) -> Iterator[str]:
    """Each kind once, with everyone whom it concerns. The rows keep them all."""
    kinds: dict[str, list[tuple[Row, str]]] = {}
    for row in results.rows:
        for warning in row.get("warnings", ()):
            kind = without_numbers(warning.replace(f"{subject(row, results.swept)}:", ":", 1))
            kinds.setdefault(kind, []).append((row, warning))
    for (row, warning), *others in kinds.values():
        if not others or f"{subject(row, results.swept)}:" not in warning:
            yield warning
        else:
            labels = ", ".join(dict.fromkeys(each["label"] for each, _ in others))
            yield f"{warning} Likewise in {len(others)} more row(s), of {labels}."


def remarks(results: Measured) -> Iterator[str]:
    """Every warning and verdict once, and which miss rates have no number."""
    rows = results.rows
    yield from dict.fromkeys([*_warnings(results), *filter(None, map(verdict_in, rows))])
    unresolved = [
        float(rate)
        for row in rows
        for rate, value in row.get("p_miss_at", {}).items()
        if value is None and row["active_devices"]
    ]
    if unresolved:
        rates, needed = " or ".join(map(str, sorted(set(unresolved)))), LEAST_FALSE_ALARMS / min(unresolved)
        yield f"Note: the miss rate at a false-alarm rate of {rates} needs {needed:,.0f} silent devices in all."


def as_text(results: Measured) -> str:
    return "\n".join([*table_lines(results), *remarks(results)])


def as_html(results: Measured) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    columns = _cells(results, None)
    head = line("th", [column.head for column, _ in columns])
    body = "".join(line("td", cells) for cells in zip(*(cells for _, cells in columns), strict=True))
    legend = _legend((column.key for column, _ in columns), results.rows)
    notes = "".join(f"<p>{html.escape(remark)}</p>" for remark in [legend, *remarks(results)])
    table = f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}{notes}</div>'  # so that $ signs in labels are no maths
