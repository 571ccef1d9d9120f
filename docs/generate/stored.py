"""The results that the manual rests on. A study is results/NAME.json, with any results/NAME.PART.json beside it."""

import json
import re
from functools import cache
from pathlib import Path
from typing import Any

from cadtorch._tools.evaluation.columns import Row, flat
from cadtorch._tools.report.results import FORMAT, Results

DOCS = Path(__file__).parent.parent
RESULTS = DOCS / "results"
_DIGITS = 5


def files_of(name: str) -> list[Path]:
    files = [*RESULTS.glob(f"{name}.json"), *sorted(RESULTS.glob(f"{name}.*.json"))]
    if not files:
        raise FileNotFoundError(f"There are no results named {name} in {RESULTS}.")
    return files


@cache
def study(name: str) -> Results:
    first, *rest = map(Results.load, files_of(name))
    for part in rest:
        first.rows += part.rows
        first.curves += part.curves
    return first


def find(name: str, label: str, **where: Any) -> tuple[Row, Row]:
    """A detector's row and curves. `at` stands for the swept value."""
    results = study(name)
    wanted = {"label": label} | {results.sweep if key == "at" else key: value for key, value in where.items()}
    for row, curves in zip(results.rows, results.curves, strict=True):
        if all(row.get(key or "") == value for key, value in wanted.items()):
            return flat(row), curves
    raise KeyError(f"{name} has no row with {wanted}.")


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_rounded(each) for each in value]
    return float(f"{value:.{_DIGITS}g}") if isinstance(value, float) else value


def store(run: str, name: str) -> None:
    """A run's results with a line for each row, rounded, and for a sweep without the curves that no plot shows."""
    results = Results.load(run)
    unused = ("roc", "reliability") if results.sweep else ()
    curves = [{key: each for key, each in own.items() if key not in unused} for own in results.curves]
    command = re.sub(r" out=\S+", "", results.command)
    head = {"format": FORMAT, "command": command, "sweep": results.sweep, "family": results.family}
    lists = (
        f'"{key}": [\n' + ",\n".join(json.dumps(_rounded(item), separators=(",", ":")) for item in items) + "\n]"
        for key, items in (("results", results.rows), ("curves", curves))
    )
    (RESULTS / f"{name}.json").write_text(json.dumps(head)[:-1] + ",\n" + ",\n".join(lists) + "}\n", encoding="utf-8")
