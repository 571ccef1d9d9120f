"""The manual's tables of results."""

from collections.abc import Iterator
from typing import Any

from cadtorch.core.observation import KNOWLEDGE
from cadtorch.evaluation.rows import Row, flat
from docs.generate.stored import find, study

Table = Iterator[list[str]]
_SCENARIOS = ("urban", "paper", "flat", "near_far", "wraparound", "single_cell", "measured")


def number(value: float | None) -> str:
    """Three decimals, or two digits of a small number."""
    if value is None:
        return ""
    if abs(value) >= 0.01:
        return f"{value:.3f}".replace("-", "−")
    return "0" if value == 0 else "<0.0001" if 0 < value < 1e-4 else f"{value:.4f}".replace("-", "−")


def _cell(row: Row, metric: str) -> str:
    return number(row.get(metric)) + "†" * bool(row["diverged_scenes"])


def _named(row: Row) -> str:
    """What a detector knows has a column of its own."""
    name, _, rest = row["label"].removesuffix(f" {row['knows']}").partition(" ")
    return f"`{name}`" + f", {rest}" * bool(rest)


def leaderboard(metric: str) -> Table:
    """The blind read-out is listed only for detectors that know nothing."""
    blind = metric.endswith("blind")
    rows = [row for row in study("leaderboard").rows if row["scenario"] == "urban"]
    rows = [row for row in rows if not blind or row["knows"] == "nothing"]
    names = ["POWDER" if name == "measured" else f"`{name}`" for name in _SCENARIOS]
    yield ["Detector", *["Knows"] * (not blind), *names, *["kB"] * (not blind)]
    for row in sorted(rows, key=lambda row: (KNOWLEDGE.index(row["knows"]), row[metric])):
        cells = [_cell(find("leaderboard", row["label"], scenario=name)[0], metric) for name in _SCENARIOS]
        sent = f"{row['fronthaul_bytes_per_scene'] / 1e3:,.0f}"
        yield [_named(row), *cells] if blind else [_named(row), row["knows"], *cells, sent]


def headline() -> Table:
    def cell(label: str, metric: str = "aer_best") -> str:
        return number(find("leaderboard", label, scenario="urban")[0][metric])

    blind = "aer_best_blind"
    yield ["What is known, read-out included", "Each AP alone", "Classical cooperation", "`unrolled_net`"]
    yield ["Only the signals", cell("ml_local", blind), cell("cad", blind), cell("unrolled_net", blind)]
    yield ["Each device's serving AP", cell("ml_local"), cell("cad"), cell("unrolled_net association")]
    yield ["The gains", f"{cell('amp_cell')} (AMP)", cell("ml_diffusion"), cell("unrolled_net gains")]
    yield ["Every other device's state: a bound", "", cell("genie"), ""]


def pivot(name: str, head: str, *columns: str) -> Table:
    """A line for each swept value. A column is `TITLE=LABEL:METRIC`."""
    results, parts = study(name), [column.rpartition(":") for column in columns]
    yield [head, *(titled.partition("=")[0] for titled, _, _ in parts)]
    values: dict[Any, dict[str, Row]] = {}
    for row in results.rows:
        values.setdefault(row[results.sweep or "label"], {})[row["label"]] = flat(row)
    for value, rows in values.items():
        yield [str(value), *(_cell(rows[titled.partition("=")[2]], metric) for titled, _, metric in parts)]
