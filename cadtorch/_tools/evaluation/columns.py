"""From a tally to the columns of a row of results, and to the curves beside it."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cadtorch._engine.decision.rule import Decision
from cadtorch._tools.evaluation.halves import HALVES, contrasts_of, rate_interval
from cadtorch._tools.evaluation.histogram import Roc
from cadtorch._tools.evaluation.intervals import sum_of_rates
from cadtorch._tools.evaluation.tally import Tally

Row = dict[str, Any]
FALSE_ALARM_RATES = ("0.1", "0.01", "0.001")
LEAST_FALSE_ALARMS = 10
"""A false-alarm rate is resolved once it allows this many."""
_RATES = {"aer": [(0, 1), (2, 3)], "p_miss": [(0, 1)], "p_false_alarm": [(2, 3)], "aer_all_aps": [(4, 5), (6, 7)]}
"""Each is a sum of errors over trials, which are columns of the tally's counts."""
_ROC_POINTS = 120


def flat(row: Row) -> Row:
    """`p_miss_at` becomes a column for each rate, such as `p_miss_at_0.01` and `p_miss_at_0.01_interval`."""
    columns: Row = {}
    for name, value in row.items():
        if name.startswith("p_miss_at") and isinstance(value, dict):
            columns |= {name.replace("p_miss_at", f"p_miss_at_{rate}"): each for rate, each in value.items()}
        else:
            columns[name] = value
    return columns


def cost_columns(tally: Tally) -> dict[str, Any]:
    return {
        "scenes": tally.scenes,
        "seconds_per_scene": tally.per_scene("seconds"),
        "fronthaul_bytes_per_scene": tally.per_scene("bytes"),
        "diverged_scenes": int(tally.sums["diverged"]),
    }


class _Reading(NamedTuple):
    """A figure that is read from the ROC."""

    name: str
    value: float
    contrasts: np.ndarray | None


def _covers(tally: Tally, histogram: str) -> bool:
    """A run that an earlier release began lacks some histograms for its first scenes."""
    devices = tally.sums["totals"][[1, 3]].sum()
    return histogram in tally.histograms and tally.histograms[histogram].counts.sum() == devices


def _scenes_by_group(tally: Tally) -> np.ndarray:
    devices = tally.sums["by group"][:, [1, 3]].sum(1)
    return devices * tally.scenes // devices.sum()


def _readings(tally: Tally) -> Iterator[_Reading]:
    active, silent = tally.sums["totals"][[1, 3]]
    final: dict[str, Callable[[Roc], float]] = {"aer_best": Roc.least_aer}
    if active and silent:
        resolved = [rate for rate in FALSE_ALARM_RATES if float(rate) * silent >= LEAST_FALSE_ALARMS]
        final["equal_error_rate"] = Roc.equal_error_rate
        final |= {f"p_miss_at_{rate}": partial(Roc.p_miss_at, false_alarm=float(rate)) for rate in resolved}
    for scores, figures in (("final", final), ("blind", {"aer_best_blind": Roc.least_aer})):
        if not _covers(tally, scores):
            continue
        roc, grouped = tally.histograms[scores].roc(), f"{scores} by group"
        halves = tally.histograms[grouped].rocs(HALVES) if _covers(tally, grouped) else None
        for name, read in figures.items():
            on_halves = None if halves is None else np.array([read(half) for half in halves])
            contrasts = None if on_halves is None else contrasts_of(on_halves, _scenes_by_group(tally))
            yield _Reading(name, read(roc), contrasts)


def _roc_columns(tally: Tally) -> dict[str, Any]:
    active, silent = (int(each) for each in tally.sums["totals"][[1, 3]])
    flat: dict[str, Any] = {"aer_best_blind": None, "equal_error_rate": None}
    for name, value, contrasts in _readings(tally):
        flat[name] = value
        if contrasts is not None:
            flat[f"{name}_interval"] = rate_interval(value, contrasts, active or silent, tally.units)
    by_rate = {
        f"p_miss_at{suffix}": {rate: flat.pop(f"p_miss_at_{rate}{suffix}", None) for rate in FALSE_ALARM_RATES}
        for suffix in ("", "_interval")
    }
    return flat | by_rate


def _blind_auto_columns(tally: Tally) -> dict[str, Any]:
    """At the automatic threshold, whatever the run's rule. A run that an earlier release began has none."""
    totals = tally.sums.get("blind totals")
    if totals is None or totals[1::2].sum() != tally.sums["totals"][[1, 3]].sum():
        return {"aer_auto_blind": None}
    rate, interval = sum_of_rates(totals, tally.sums["blind products"], tally.units, _RATES["aer"], 1)
    return {"aer_auto_blind": rate, "aer_auto_blind_interval": list(interval), "false_alarms_blind": int(totals[2])}


def row_of(tally: Tally, decision: Decision) -> dict[str, Any]:
    sums = tally.sums
    row: dict[str, Any] = cost_columns(tally) | {
        "read_at": next((name.removeprefix("read at ") for name in sums if name.startswith("read at ")), None),
        "lone_ap": "lone AP" in sums,
        "threshold": tally.per_scene("threshold"),
        "threshold_rule": decision.rule,
        "iterations": tally.per_scene("iterations"),
        "detections": int(sums["detections"]),
    }
    if "totals" not in sums:
        return row
    totals = sums["totals"]
    misses, active, false_alarms, silent = (int(each) for each in totals[:4])
    aps = (totals[5] + totals[7]) / (active + silent)
    for name, pairs in _RATES.items():
        rate, interval = sum_of_rates(totals, sums["products"], tally.units, pairs, aps if "aps" in name else 1)
        has_cases = any(totals[trials] for _, trials in pairs)
        row |= {name: rate if has_cases else None, f"{name}_interval": list(interval) if has_cases else None}
    if "bit totals" in sums and sums["bit totals"][1]:
        rate, (low, high) = sum_of_rates(sums["bit totals"], sums["bit products"], tally.units, [(0, 1)])
        row |= {"ber": rate, "ber_interval": [low, high]}
    row |= _roc_columns(tally) | _blind_auto_columns(tally)
    if decision.rule not in (
        "auto",
        "per_scene",
        "top_k",
    ):  # one threshold, which the histogram's grid may have passed over
        row["aer_best"] = min(row["aer_best"], row["aer"])
    row |= {"misses": misses, "active_devices": active, "false_alarms": false_alarms, "silent_devices": silent}
    if sums.get("channel_power"):
        row["nmse"] = float(sums["channel_error"] / sums["channel_power"])
    return row


def _contrasts(tally: Tally) -> dict[str, list[float]]:
    """For each metric, what a paired difference needs."""
    counts = HALVES @ tally.sums["by group"]
    miss, false_alarm = counts[:, 0] / counts[:, 1].clip(1), counts[:, 2] / counts[:, 3].clip(1)
    rates = {"aer": miss + false_alarm, "p_miss": miss, "p_false_alarm": false_alarm}
    contrasts = {name: contrasts_of(values, _scenes_by_group(tally)) for name, values in rates.items()}
    contrasts |= {each.name: each.contrasts for each in _readings(tally) if each.contrasts is not None}
    return {name: values.tolist() for name, values in contrasts.items()}


def curves_of(tally: Tally) -> dict[str, Any]:
    """What the plots need besides the row."""
    curves: dict[str, Any] = {}
    if "final" in tally.histograms:
        roc = tally.histograms["final"].roc()
        travelled = np.log(roc.p_miss + 1e-6) - np.log(roc.p_false_alarm + 1e-6)
        kept = np.unique(np.searchsorted(travelled, np.linspace(travelled[0], travelled[-1], _ROC_POINTS)))
        curves["roc"] = {"p_false_alarm": roc.p_false_alarm[kept].tolist(), "p_miss": roc.p_miss[kept].tolist()}
    if "totals" in tally.sums and _covers(tally, "final by group"):
        curves["contrasts"] = _contrasts(tally)
    if steps := sum(name.isdigit() for name in tally.histograms):
        curves["aer_by_iteration"] = [tally.histograms[str(t)].least_aer() for t in range(steps)]
    for name in sorted(tally.sums.keys() & {"reliability", "reliability_blind"}):
        devices, scores, active = tally.sums[name][:, tally.sums[name][0] > 0]
        curves[name] = {
            "devices": devices.tolist(),
            "score": (scores / devices).tolist(),
            "active": (active / devices).tolist(),
        }
    return curves
