"""The manual's tables of results."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from cadtorch._core.observation import KNOWLEDGE
from cadtorch._tools.evaluation.columns import Row, flat
from docs.generate.stored import RESULTS, find, study

Table = Iterator[list[str]]
_SCENARIOS = ("urban", "paper", "flat", "near_far", "wraparound", "single_cell", "measured")
_WITH_INTERVAL = "±"
_SCALES = {"parameters": 1, "training_seconds": 1, "seconds_per_scene": 1e3}


def markdown(table: Table) -> list[str]:
    """Its lines, and an empty one."""
    head, *rows = table
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |" for cells in (head, *rows)]
    return [lines[0], "|" + "---|" * len(head), *lines[1:], ""]


def number(value: float | None) -> str:
    """Two decimals from 1 on, three below, or two digits of a small number."""
    if value is None:
        return ""
    if 0 < value < 1e-4:
        return "<0.0001"
    decimals = 0 if value == 0 else 2 if abs(value) >= 1 else 3 if abs(value) >= 0.01 else 4
    return f"{value:.{decimals}f}".replace("-", "−")


def span(interval: list[float]) -> str:
    return " to ".join(map(number, interval))


def cell(row: Row, metric: str) -> str:
    """A metric that ends in ± brings its interval, bytes are in kB, and times for a scene in ms."""
    name = metric.removesuffix(_WITH_INTERVAL)
    if "bytes" in name:
        return f"{row[name] / 1e3:,.0f}"
    if name in _SCALES:
        return "" if row.get(name) is None else f"{row[name] * _SCALES[name]:,.{int(name == 'seconds_per_scene')}f}"
    interval = row.get(f"{name}_interval") if name != metric else None
    return number(row.get(name)) + "†" * bool(row["diverged_scenes"]) + (f" ({span(interval)})" if interval else "")


def named(row: Row) -> str:
    """What a detector knows has a column of its own."""
    name, _, rest = row["label"].removesuffix(f" {row['knows']}").partition(" ")
    return f"`{name}`" + f", {rest}" * bool(rest)


def _by_scenario(name: str, rows: list[Row], metric: str, *, in_full: bool) -> Table:
    """A line for each of `rows`, which are those of `urban`. `in_full` adds what it knows and what it sends there."""
    scenarios = [each for each in _SCENARIOS if any(row["scenario"] == each for row in study(name).rows)]
    titles = ["POWDER" if each == "measured" else f"`{each}`" for each in scenarios]
    yield ["Detector", "Knows", *titles, "kB"] if in_full else ["Detector", *titles]
    for row in rows:
        cells = [cell(find(name, row["label"], scenario=each)[0], metric) for each in scenarios]
        sent = cell(row, "fronthaul_bytes_per_scene")
        yield [named(row), row["knows"], *cells, sent] if in_full else [named(row), *cells]


def _on_urban(name: str) -> list[Row]:
    return [row for row in study(name).rows if row["scenario"] == "urban"]


def scenarios(name: str, metric: str) -> Table:
    """A study over scenarios, with its detectors in their own order."""
    return _by_scenario(name, _on_urban(name), metric, in_full=True)


def leaderboard(metric: str) -> Table:
    """The blind read-out is listed only for detectors that know nothing."""
    blind = metric.endswith("blind")
    rows = [row for row in _on_urban("leaderboard") if not blind or row["knows"] == "nothing"]
    rows.sort(key=lambda row: (KNOWLEDGE.index(row["knows"]), row[metric]))
    return _by_scenario("leaderboard", rows, metric, in_full=not blind)


def headline() -> Table:
    def rate(label: str, metric: str = "aer_best") -> str:
        return cell(find("leaderboard", label, scenario="urban")[0], metric)

    blind = "aer_best_blind"
    yield ["What is known, read-out included", "Each AP alone", "Classical cooperation", "`unrolled_net`"]
    yield ["Only the signals", rate("ml_local", blind), rate("cad", blind), rate("unrolled_net", blind)]
    yield ["Each device's serving AP", rate("ml_local"), rate("cad"), rate("unrolled_net association")]
    yield ["The gains", f"{rate('amp_cell')} (AMP)", rate("ml_diffusion"), rate("unrolled_net gains")]
    yield ["Every other device's state: a bound", "", rate("genie"), ""]


def pivot(name: str, head: str, *columns: str) -> Table:
    """A line for each swept value. A column is `TITLE=LABEL:METRIC`."""
    results, parts = study(name), [column.rpartition(":") for column in columns]
    yield [head, *(titled.partition("=")[0] for titled, _, _ in parts)]
    values: dict[Any, dict[str, Row]] = {}
    for row in results.rows:
        values.setdefault(row[results.sweep or "label"], {})[row["label"]] = flat(row)
    for value, rows in values.items():
        found = [(rows.get(titled.partition("=")[2]), metric) for titled, _, metric in parts]
        yield [str(value), *(cell(row, metric) if row else "" for row, metric in found)]


def listing(name: str, head: str, *columns: str) -> Table:
    """A line for each detector of a study with no sweep. A column is `TITLE=METRIC`."""
    parts = [column.partition("=") for column in columns]
    yield [head, *(title for title, _, _ in parts)]
    for row in study(name).rows:
        yield [f"`{row['label']}`", *(cell(flat(row), metric) for _, _, metric in parts)]


def conformance() -> Table:
    """The range of the stored PRACH margins, for each spacing and channel."""
    rows = pd.read_csv(RESULTS / "prach_conformance.csv").groupby(["spacing_hz", "channel"])
    yield ["Spacing, kHz", "Channel", "Margin, dB", "Most false when empty", "Most false beside 40 dB"]
    for _, own in rows:
        false = (f"{100 * own[name].max():.3f} %" for name in ("false_when_empty", "false_at_40_db"))
        margins = f"{own.margin_db.min():.1f} to {own.margin_db.max():.1f}"
        yield [f"{own.spacing_hz.iloc[0] / 1e3:g}", own.channel.iloc[0], margins, *false]


def benchmark(*measures: str) -> Table:
    """These rows of the stored benchmark."""
    lines = (RESULTS / "benchmark.txt").read_text(encoding="utf-8").splitlines()
    rows = {cells[0]: cells for line in lines if (cells := [each.strip() for each in line.split("|")[1:-1]])}
    yield from (rows[measure] for measure in ("Measure", *measures))
