"""The rows of one point of a run: each detector's columns, its warnings, and how it differs from the first."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cadtorch._engine.decision.verdict import UNTRUSTWORTHY
from cadtorch._tools.evaluation.halves import difference_interval
from cadtorch._tools.evaluation.tally import Tally
from cadtorch._tools.evaluation.trials import Trial

Row = dict[str, Any]
WARNING = "Warning: "
_LEAST_STATED = 0.02
"""Decoys do not resolve a smaller false share."""


def flat(row: Row) -> Row:
    """`p_miss_at` becomes a column for each rate, such as `p_miss_at_0.01` and `p_miss_at_0.01_interval`."""
    columns: Row = {}
    for name, value in row.items():
        if name.startswith("p_miss_at") and isinstance(value, dict):
            columns |= {name.replace("p_miss_at", f"p_miss_at_{rate}"): each for rate, each in value.items()}
        else:
            columns[name] = value
    return columns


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
        yield f"{who} diverged in {row['diverged_scenes']} of {row['scenes']} scenes."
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
    most = 2.0 if metric == "aer" else 1.0  # a miss rate and a false-alarm rate
    return Difference(value, interval and [max(interval[0], -most), min(interval[1], most)])


def rows_of(
    trials: Sequence[Trial],
    tallies: Sequence[Tally],
    columns: Row,
    swept: Mapping[str, Any] | None = None,
    notes: Sequence[str] = (),
) -> tuple[list[Row], list[Row]]:
    """A row and its curves for each trial. Those of the `notes` on the input that are warnings stand in every row."""
    keys = list(swept or {})
    rows: list[Row] = []
    where = {**swept, "sweep_value": swept[keys[0]]} if swept else {}
    curves = [trial.curves(tally) for trial, tally in zip(trials, tallies, strict=True)]
    for index, (trial, tally) in enumerate(zip(trials, tallies, strict=True)):
        row = trial.row(tally) | columns | where
        if index and (difference := paired_difference([row, rows[0]], [curves[index], curves[0]], "aer")):
            row |= {"aer_difference": difference.value, "aer_difference_interval": difference.interval}
        row["warnings"] = [note for note in dict.fromkeys(notes) if note.startswith(WARNING)]
        own = trial.warnings + tally.warnings
        row["warnings"] += [f"{WARNING}{subject(row, keys)}: {each.removeprefix(WARNING)}" for each in own]
        row["warnings"] += warnings_in(row, keys)
        rows.append(row)
    return rows, curves
