"""The paper's claims, each judged by a comparison of two stored error rates and its interval."""

from pathlib import Path
from typing import Any

import yaml

from cadtorch._tools.evaluation.columns import Row
from cadtorch._tools.evaluation.rows import paired_difference
from docs.generate.stored import find
from docs.generate.tables import Table, cell, named, span


def verdict(interval: list[float]) -> str:
    """From the interval of a difference that the claim says is negative."""
    return "Holds" if interval[1] < 0 else "**Contradicted**" if interval[0] > 0 else "**Not resolved**"


def _interval(rows: list[Row], curves: list[Row], metric: str) -> list[float]:
    """Paired where the two ran on the same scenes. Otherwise from the far ends of their own intervals."""
    same_point = rows[0].get("sweep_value") == rows[1].get("sweep_value")
    if same_point and (paired := paired_difference(rows, curves, metric)) and paired.interval:
        return paired.interval
    first, second = (row[f"{metric}_interval"] for row in rows)
    return [first[0] - second[1], first[1] - second[0]]


def _judged(name: str, claim: str, lower: list[Any], higher: list[Any]) -> list[str]:
    found = [find(name, label, **({"at": at[0]} if at else {})) for label, *at in (lower, higher)]
    rows, curves = [row for row, _ in found], [each for _, each in found]
    metric = "aer_best" if "aer_best" in rows[0] else "p_error"
    sides = (
        named(row) + (f" at {row['sweep_value']}".replace("-", "−") if "sweep_value" in row else "") for row in rows
    )
    texts = [f"{side}: {cell(row, metric)}" for side, row in zip(sides, rows, strict=True)]
    interval = _interval(rows, curves, metric)
    return [claim, *texts, span(interval), verdict(interval)]


def claims(name: str) -> Table:
    yield ["Claim", "So this is lower", "than this", "Difference, 95 %", "Verdict"]
    for each in yaml.safe_load(Path(__file__).with_suffix(".yaml").read_text(encoding="utf-8"))[name]:
        yield _judged(name, *each)
