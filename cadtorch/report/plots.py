"""Figures for a paper, from saved results alone."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, NullFormatter, NullLocator
from scipy.special import betaincinv

from cadtorch.core.files import atomic
from cadtorch.core.observation import KNOWLEDGE
from cadtorch.report.results import Results

_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_MARKERS = "os^DPXph*<>"
_AXES = {
    "aer": "Activity error rate",
    "p_error": "Message error rate $P_e$",
    "scenario.snr_db": "SNR (dB)",
    "scenario.ebn0_db": "$E_b/N_0$ (dB)",
    "scenario.pilot_length": "Pilot length $L$",
    "scenario.antennas": "Antennas per AP $M$",
    "scenario.active": "Active devices $K$",
    "scenario.activity": "Probability of activity",
    "scenario.devices": "Devices $N$",
    "neighbors": "Cooperating APs",
    "detector.gradient_probability": r"Gradient probability $\bar{p}$",
    "fronthaul.link_loss": "Share of messages lost",
    "fronthaul.dead_aps": "Dead APs",
    "fronthaul.bits": "Bits per value",
    "fronthaul_bytes_per_scene": "Fronthaul bytes per scene",
}


def literal(text: object) -> str:
    """A user's text, safe from Matplotlib's maths and from its rule that hides labels with a leading underscore."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def _style(index: int) -> dict[str, Any]:
    return {
        "color": _COLORS[index % len(_COLORS)],
        "linestyle": ("-", "--", ":")[index // len(_COLORS) % 3],
        "linewidth": 1.4,
    }


def new_axes(x: str, y: str, log: str = "y") -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.4, 3.9), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=x, ylabel=y, xscale="log" if "x" in log else "linear", yscale="log" if "y" in log else "linear")
    axes.grid(which="major", alpha=0.35, linewidth=0.6)
    axes.grid(which="minor", alpha=0.12, linewidth=0.5)
    return figure, axes


def finish(figure: Figure, axes: Axes) -> Figure:
    """The legend goes beside the axes, where it hides no curve. A short log axis gets plain numbers."""
    low, high = axes.get_ylim()
    if axes.get_yscale() == "log" and high / low < 60:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low > 4 else range(1, 10)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", frameon=False, fontsize=8)
    return figure


def save(figure: Figure, folder: Path, name: str) -> Path:
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
        for suffix in ("pdf", "png"):
            with atomic(folder / f"{name}.{suffix}") as temporary:
                figure.savefig(temporary, dpi=150)
    return folder / f"{name}.png"


def _draw_rates(axes: Axes, x: list[Any], rows: list[dict[str, Any]], metric: str, index: int, joined: bool) -> None:
    """Rates with their intervals. Where no error was seen, an open triangle stands at the upper bound."""
    rate = np.array([row[metric] for row in rows])
    low, high = np.array([row[f"{metric}_interval"] for row in rows]).T
    style: dict[str, Any] = _style(index) | ({} if joined else {"linestyle": "none"})
    shown = np.where(rate > 0, rate, np.nan)
    bars = [rate - low, high - rate]
    label, marker = literal(rows[0]["label"]), _MARKERS[index % len(_MARKERS)]
    axes.errorbar(x, shown, bars, marker=marker, markersize=4, capsize=2, elinewidth=0.8, label=label, **style)
    if (rate == 0).any():
        axes.plot(np.array(x)[rate == 0], high[rate == 0], "v", markerfacecolor="none", color=style["color"])


def _axis_floor(rows: list[dict[str, Any]], metric: str) -> float:
    """A little below the lowest mark, since a few errors give an interval that reaches down for decades."""
    return min(row[metric] or row[f"{metric}_interval"][1] for row in rows) / 5


def sweep_plot(results: Results, metric: str, key: str) -> Figure:
    numeric = all(isinstance(row[key], int | float) for row in results.rows)
    names = list(dict.fromkeys(str(row[key]) for row in results.rows))
    labels = list(dict.fromkeys(row["label"] for row in results.rows))
    figure, axes = new_axes(_AXES.get(key, literal(key)), _AXES[metric], "xy" if "bytes" in key else "y")
    for index, label in enumerate(labels):
        rows = [row for row in results.rows if row["label"] == label]
        if numeric:
            rows.sort(key=lambda row: row[key])
        shift = 0.7 * ((index + 0.5) / len(labels) - 0.5)
        x = [row[key] if numeric else names.index(str(row[key])) + shift for row in rows]
        _draw_rates(axes, x, rows, metric, index, numeric)
    floor = _axis_floor(results.rows, metric)
    if axes.get_ylim()[0] < floor:
        axes.set_ylim(floor, 1.5 * max(row[f"{metric}_interval"][1] for row in results.rows))
    if "bytes" in key:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter(EngFormatter())
        axes.xaxis.set_minor_formatter(NullFormatter())
    if not numeric:
        axes.set_xticks(range(len(names)), map(literal, names), fontsize=8)
        axes.grid(axis="x", visible=False)
        figure.set_figwidth(max(6.4, 2.5 + 0.08 * len(results.rows)))
    elif len(names) <= 10 and "bytes" not in key and all(isinstance(row[key], int) for row in results.rows):
        axes.set_xticks(sorted({row[key] for row in results.rows}))
    if any(row[metric] == 0 for row in results.rows):
        axes.plot([], [], "kv", markerfacecolor="none", label="no errors: upper bound")
    return finish(figure, axes)


def ranking_plot(results: Results, metric: str) -> Figure:
    """One line per detector, grouped by what it knows."""
    rows = sorted(results.rows, key=lambda row: (KNOWLEDGE.index(row["knows"]), -row[metric]))
    figure, axes = new_axes(_AXES[metric], "", "x")
    figure.set_figheight(1.3 + 0.28 * len(rows))
    for line, row in enumerate(rows):
        color, (low, high) = _COLORS[KNOWLEDGE.index(row["knows"])], row[f"{metric}_interval"]
        if row[metric] > 0:
            axes.errorbar(
                row[metric], line, xerr=[[row[metric] - low], [high - row[metric]]], fmt="o", color=color, capsize=2
            )
        else:
            axes.plot(high, line, "<", markerfacecolor="none", color=color)
    axes.set_yticks(range(len(rows)), [literal(row["label"]) for row in rows])
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set_xlim(left=max(axes.get_xlim()[0], _axis_floor(rows, metric)))
    axes.set_ylim(len(rows) - 0.5, -0.5)
    for knows in dict.fromkeys(row["knows"] for row in rows):
        axes.plot([], [], "o", color=_COLORS[KNOWLEDGE.index(knows)], label=f"knows {knows}")
    return finish(figure, axes)


def _with_curve(results: Results, name: str) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    for index, (row, curves) in enumerate(zip(results.rows, results.curves, strict=True)):
        if name in curves:
            yield literal(row["label"]), curves[name], _style(index)


def _positive(values: list[float]) -> np.ndarray:
    return np.where(np.array(values) > 0, values, np.nan)


def roc_plot(results: Results) -> Figure:
    """A log axis cannot show a rate of 0, so a curve ends where either kind of error does."""
    figure, axes = new_axes("False-alarm rate", "Miss rate", "xy")
    for counted, set_limits in (("silent_devices", axes.set_xlim), ("active_devices", axes.set_ylim)):
        set_limits(0.7 / max(10, *(row.get(counted, 0) for row in results.rows)), 1)
    for label, roc, style in _with_curve(results, "roc"):
        false_alarm, miss = _positive(roc["p_false_alarm"]), _positive(roc["p_miss"])
        shown = np.isfinite(false_alarm * miss).sum()
        axes.plot(
            false_alarm,
            miss,
            label=label if shown else f"{label}: off the axes",
            marker="." if shown < 3 else None,
            **style,
        )
    return finish(figure, axes)


def iteration_plot(results: Results) -> Figure:
    lines = list(_with_curve(results, "aer_by_iteration"))
    longest = max(len(values) for _, values, _ in lines)
    figure, axes = new_axes("Iteration", "Activity error rate, best threshold", "xy" if longest > 40 else "y")
    bound = 1 / max(max(row.get("active_devices", 0) for row in results.rows), 1)
    for label, values, style in lines:
        steps = np.arange(1, len(values) + 1)
        axes.plot(steps, _positive(values), label=label, marker="o" if len(values) == 1 else None, **style)
        none = steps[np.array(values) == 0]
        axes.plot(none, np.full(len(none), bound), "v", markerfacecolor="none", color=style["color"], markersize=4)
    if any(0 in values for _, values, _ in lines):
        axes.plot([], [], "kv", markerfacecolor="none", label="no errors")
    if longest <= 40:
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return finish(figure, axes)


def reliability_plot(results: Results) -> Figure:
    figure, axes = new_axes("Score", "Share of devices that were active", "")
    axes.plot([0, 1], [0, 1], color="0.6", linewidth=0.8, label="perfect")
    for label, bins, style in _with_curve(results, "reliability"):
        share, devices = np.array(bins["active"]), np.array(bins["devices"])
        ends = betaincinv(share * devices + 0.5, (1 - share) * devices + 0.5, [[0.025], [0.975]])  # Jeffreys's interval
        spread = abs(ends - share)
        axes.errorbar(bins["score"], share, spread, marker="o", markersize=3, elinewidth=0.8, label=label, **style)
    return finish(figure, axes)


def bregman_plot(results: Results) -> Figure:
    """The likelihood is not convex, so its Bregman divergence can be negative. Open circles mark where it is."""
    figure, axes = new_axes("Iteration $t$", "|Bregman divergence| of the mean iterate", "xy")
    lines = list(_with_curve(results, "bregman"))
    for label, curve, style in lines:
        steps, values = np.array(curve["iteration"]), np.array(curve["divergence"])
        axes.plot(steps, abs(values), label=label, **style)
        axes.plot(steps[values < 0], -values[values < 0], "o", markerfacecolor="w", color=style["color"], markersize=4)
    constant = max(abs(np.multiply(curve["iteration"], curve["divergence"])).max() for _, curve, _ in lines)
    axes.plot(steps, constant / steps, color="0.5", linestyle="--", linewidth=1, label=f"${constant:.3g}/t$")
    if any(min(curve["divergence"]) < 0 for _, curve, _ in lines):
        axes.plot([], [], "ko", markerfacecolor="w", markersize=4, label="negative")
    return finish(figure, axes)


def figures(results: Results) -> Iterator[tuple[str, Figure]]:
    """Every figure that these results allow, the most telling first."""
    metric, sweep = results.metric, results.sweep
    if metric is None:
        return
    if sweep:
        yield f"{metric}_vs_{sweep.split('.')[-1]}", sweep_plot(results, metric, sweep)
        if sweep in ("fronthaul.bits", "fronthaul.keep") and all(
            row["fronthaul_bytes_per_scene"] for row in results.rows
        ):
            yield f"{metric}_vs_bytes", sweep_plot(results, metric, "fronthaul_bytes_per_scene")
        return
    kinds = [
        ("bregman", "bregman", bregman_plot),
        ("roc", "roc", roc_plot),
        ("aer_by_iteration", "aer_vs_iteration", iteration_plot),
        ("reliability", "reliability", reliability_plot),
    ]
    for curve, name, draw in kinds:
        if any(curve in curves for curves in results.curves):
            yield name, draw(results)
    if len(results.rows) > 1 or metric == "p_error":
        yield metric, ranking_plot(results, metric)
