"""The rows of one point of a run: each detector's columns, its warnings, and how it differs from the first."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cadtorch._engine.decision.verdict import UNTRUSTWORTHY
from cadtorch._tools.evaluation.columns import Row, flat
from cadtorch._tools.evaluation.halves import difference_interval
from cadtorch._tools.evaluation.tally import Tally, distinct
from cadtorch._tools.evaluation.trainings import merged
from cadtorch._tools.evaluation.trials import Trial

WARNING = "Warning: "
_LEAST_STATED = 0.02
"""Decoys do not resolve a smaller false share."""


@dataclass(repr=False)
class Measured:
    """The rows of a run with their curves: the data of `Results`, from which tables and figures are made."""

    rows: list[Row] = field(default_factory=list)
    curves: list[Row] = field(default_factory=list)
    sweep: str | None = None
    command: str = ""
    family: str | None = None

    @property
    def swept(self) -> list[str]:
        return [key for key in (self.sweep, self.family) if key]

    @property
    def metric(self) -> str | None:
        """The headline column, where the truth was known."""
        return next((name for name in ("frontier_value", "aer", "p_error") if self.rows and name in self.rows[0]), None)

    def drawn(self, chosen: str | None) -> str | None:
        """The column that the figure shows. `chosen` may also be None, or name a curve such as `roc`."""
        return chosen if any(chosen in flat(row) for row in self.rows) else self.metric


def knowledge_used(row: Row, metric: str | None = None) -> str:
    """The side knowledge behind a figure: the detector's own, or the association if only the read-out was told it."""
    is_read_at_serving_ap = row.get("read_at") == "serving_ap" and not row.get("lone_ap")
    if row["knows"] == "nothing" and is_read_at_serving_ap and "blind" not in (metric or ""):
        return "association"
    return row["knows"]


def subject(row: Row, swept: Sequence[str]) -> str:
    """The detector and the point of the sweep that a row is about."""
    return row["label"] + (" at " if swept else "") + ", ".join(f"{key}={row[key]}" for key in swept)


def verdict_in(row: Row) -> str | None:
    """Whether to trust the detections, where only decoys can tell."""
    if "estimated_false_share" not in row or "aer" in row:
        return None
    label, share = row["label"], row["estimated_false_share"]
    if not row["detections"]:
        return f"Verdict: {label} lists no device. Nobody is active, or too faint to be told from noise."
    if share is None:
        return f"Verdict: {label} lists too few devices to tell how many of them are false."
    false = f"about {100 * share:.0f} %" if share >= _LEAST_STATED else f"under {100 * _LEAST_STATED:.0f} %"
    found = f"{false} of the {row['detections']:,} detections of {label} are false, as decoy pilots show."
    if share <= UNTRUSTWORTHY:
        return f"Verdict: {found} The list can be trusted."
    return (
        f"{WARNING}Do not trust the list: {found} The load may be too heavy, the signals too faint, or some "
        f"transmitters unknown. For a cleaner list, set false_alarm well below {row['estimated_false_alarm']:.2g}."
    )


def warnings_in(row: Row, swept: Sequence[str]) -> Iterator[str]:
    """What a row's own columns give cause to warn of."""
    who = WARNING + subject(row, swept)
    if row["diverged_scenes"]:
        yield f"{who}: It diverged in {row['diverged_scenes']} of {row['scenes']} scenes."
    if (verdict := verdict_in(row)) and verdict.startswith(WARNING):
        yield verdict
    if row.get("capped_lists"):
        yield (
            f"{who}: {row['capped_lists']} message lists came from more paths than receiver.max_paths = "
            f"{row['max_paths']}; the best were kept."
        )
    if row.get("empty_lists"):
        yield f"{who}: {row['empty_lists']} message lists are empty, as no path passed every parity check."


class Difference(NamedTuple):
    """One detector's error rate less another's, on the same scenes, with its 95 % interval."""

    value: float
    interval: list[float] | None


def paired_difference(rows: Sequence[Row], curves: Sequence[Row], metric: str) -> Difference | None:
    """The first of two rows less the second; None if either lacks the metric or its contrasts."""
    if not all(metric in each.get("contrasts", {}) for each in curves):
        return None
    first, second = (flat(row) for row in rows)
    if first[metric] is None or second[metric] is None:
        return None
    value, contrasts = first[metric] - second[metric], np.subtract(*(each["contrasts"][metric] for each in curves))
    trials = first["silent_devices" if metric == "p_false_alarm" else "active_devices"]
    interval = difference_interval(value, contrasts, max(trials, 1), first["scenes"])
    if interval:  # several trainings add their spread
        reach = math.hypot(interval[1] - value, *(each.get("spread", {}).get(metric, 0) for each in curves))
        interval = [value - reach, value + reach]
    most = 2.0 if metric == "aer" else 1.0  # a miss rate and a false-alarm rate
    return Difference(value, interval and [max(interval[0], -most), min(interval[1], most)])


def rows_of(
    trials: Sequence[Trial],
    tallies: Sequence[Tally],
    columns: Row,
    swept: Mapping[str, Any] | None = None,
    notes: Sequence[str] = (),
) -> tuple[list[Row], list[Row]]:
    """A row and its curves for each label. Those of the `notes` on the input that are warnings stand in every row."""
    keys = list(swept or {})
    where = {**swept, "sweep_value": swept[keys[0]]} if swept else {}
    rows: list[Row] = []
    curves: list[Row] = []
    for label in dict.fromkeys(trial.label for trial in trials):
        own = [(trial, tally) for trial, tally in zip(trials, tallies, strict=True) if trial.label == label]
        row, curve = merged([trial.row(tally) for trial, tally in own], [trial.curves(tally) for trial, tally in own])
        row |= columns | where
        if rows and (difference := paired_difference([row, rows[0]], [curve, curves[0]], "aer")):
            row |= {"aer_difference": difference.value, "aer_difference_interval": difference.interval}
        row["warnings"] = [note for note in dict.fromkeys(notes) if note.startswith(WARNING)]
        said = distinct(each for trial, tally in own for each in trial.warnings + tally.warnings)
        row["warnings"] += [f"{WARNING}{subject(row, keys)}: {each.removeprefix(WARNING)}" for each in said]
        row["warnings"] += warnings_in(row, keys)
        rows.append(row)
        curves.append(curve)
    return rows, curves
