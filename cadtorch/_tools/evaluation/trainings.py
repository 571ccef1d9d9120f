"""Several trainings of one model make one row: the mean of theirs, with intervals that cover their spread."""

import math
import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from cadtorch._tools.evaluation.columns import Row, flat

_CURVE_AXES = {"roc": "p_false_alarm", "reliability": "score", "reliability_blind": "score"}
"""The curves whose points differ from training to training, each with its x axis."""


def _mean(values: Sequence[Any]) -> Any:
    """Of numbers, and number by number through lists and dictionaries. What is not a number is the first one's."""
    first = values[0]
    if all(each == first for each in values) or isinstance(first, str):
        return first
    if None in values:
        return None
    if isinstance(first, dict):
        return {key: _mean([each.get(key) for each in values]) for key in first}
    if isinstance(first, list):
        return [_mean(items) for items in zip(*values, strict=False)]
    return statistics.fmean(values)


def _reach(values: Sequence[float]) -> float:
    """Half the width of Student's 95 % interval for their mean."""
    return float(special.stdtrit(len(values) - 1, 0.975)) * statistics.stdev(values) / math.sqrt(len(values))


def _interval(values: Sequence[Any], intervals: Sequence[Any]) -> Any:
    """The variance between the trainings is added to that between the scenes. Every training's rate lies within it."""
    if isinstance(values[0], dict):
        return {key: _interval([each[key] for each in values], [each[key] for each in intervals]) for key in values[0]}
    if None in intervals:
        return None
    mean, (low, high), reach = _mean(values), _mean(intervals), _reach(values)
    ceiling = max(1.0, *(top for _, top in intervals))
    low, high = mean - math.hypot(mean - low, reach), mean + math.hypot(high - mean, reach)
    return [max(0.0, min(low, *values)), min(ceiling, max(high, *values))]


def _resampled(curve: Row, axis: str, points: list[float]) -> Row:
    order = np.argsort(curve[axis], kind="stable")
    return {name: np.interp(points, *np.array([curve[axis], own])[:, order]).tolist() for name, own in curve.items()}


def merged(rows: Sequence[Row], curves: Sequence[Row]) -> tuple[Row, Row]:
    """The row and the curves of all trainings. `spread` among the curves widens a paired difference."""
    if len(rows) == 1:
        return rows[0], curves[0]
    row = _mean(rows) | {"trainings": len(rows), "diverged_scenes": max(each["diverged_scenes"] for each in rows)}
    for name in [name for name in row if f"{name}_interval" in row]:
        row[f"{name}_interval"] = _interval([each[name] for each in rows], [each[f"{name}_interval"] for each in rows])
    for name, axis in _CURVE_AXES.items():
        if name in curves[0]:
            curves = [each | {name: _resampled(each[name], axis, curves[0][name][axis])} for each in curves]
    rates = {name: [flat(each)[name] for each in rows] for name in curves[0].get("contrasts", ())}
    spread = {name: _reach(values) for name, values in rates.items() if None not in values}
    return row, _mean(curves) | {"spread": spread}
