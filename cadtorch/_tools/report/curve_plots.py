"""The curves that stand beside each row: the ROC, the error rate by iteration, reliability, and Theorem 1."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import betaincinv

from cadtorch._tools.evaluation.columns import Row
from cadtorch._tools.report.names import FigureOptions
from cadtorch._tools.report.rate_plots import legend_label
from cadtorch._tools.report.style import finish, new_axes, styles_of

Curves = list[tuple[Row, Any]]
"""Each row that has the curve, with it."""
_FEW_POINTS = 3
_MARKER_GAP = 0.15
"""As a share of the axes' diagonal."""
_BOUND_GAP = 1.25
"""Each detector's marks of no errors stand this much lower than the last one's."""


def _new_axes(x: str, y: str, log: str, options: FigureOptions) -> tuple[Figure, Axes]:
    return new_axes(options.x_label or x, options.y_label or y, log, options.width_in)


def _lines(curves: Curves, options: FigureOptions) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    styles = styles_of((row for row, _ in curves), options.highlight)
    for index, (row, curve) in enumerate(curves):
        markers = {"markevery": (_MARKER_GAP * index / len(curves), _MARKER_GAP)}
        yield legend_label([row], None, options), curve, styles[row["label"]] | markers


def _all_marked(style: dict[str, Any]) -> dict[str, Any]:
    return style | {"markevery": None}


def _marked(style: dict[str, Any], points: int) -> dict[str, Any]:
    """Matplotlib cannot space markers along a curve that has no length."""
    return _all_marked(style) if points < _FEW_POINTS else style


def _positive(values: list[float]) -> np.ndarray:
    return np.where(np.array(values) > 0, values, np.nan)


def roc_plot(curves: Curves, options: FigureOptions) -> Figure:
    """A log axis cannot show a rate of 0, so a curve ends where either kind of error does."""
    figure, axes = _new_axes("False-alarm rate", "Miss rate", "xy", options)
    for counted, set_limits in (("silent_devices", axes.set_xlim), ("active_devices", axes.set_ylim)):
        set_limits(0.7 / max(10, *(row.get(counted, 0) for row, _ in curves)), 1)
    for label, roc, style in _lines(curves, options):
        false_alarm, miss = _positive(roc["p_false_alarm"]), _positive(roc["p_miss"])
        shown = np.isfinite(false_alarm * miss).sum()
        axes.plot(false_alarm, miss, label=label if shown else f"{label}: off the axes", **_marked(style, shown))
    return finish(figure, axes)


def iteration_plot(curves: Curves, options: FigureOptions) -> Figure:
    lines = list(_lines(curves, options))
    longest = max(len(values) for _, values, _ in lines)
    figure, axes = _new_axes("Iteration", "Activity error rate, best threshold", "xy" if longest > 40 else "y", options)
    bound = 0.5 / max(1, *(row.get(count, 0) for row, _ in curves for count in ("active_devices", "silent_devices")))
    for label, values, style in lines:
        bound /= _BOUND_GAP if 0 in values else 1
        steps = np.arange(1, len(values) + 1)
        axes.plot(steps, _positive(values), label=label, **_marked(style, int(np.count_nonzero(values))))
        none = steps[np.array(values) == 0]
        axes.plot(none, np.full(len(none), bound), "v", markerfacecolor="none", color=style["color"], markersize=4)
    if any(0 in values for _, values, _ in lines):
        axes.plot([], [], "kv", markerfacecolor="none", label="No errors")
    if longest <= 40:
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return finish(figure, axes)


def reliability_plot(curves: Curves, options: FigureOptions) -> Figure:
    figure, axes = _new_axes("Probability", "Share of devices that were active", "", options)
    axes.plot([0, 1], [0, 1], color="0.6", linewidth=0.8, label="Perfect")
    for label, bins, style in _lines(curves, options):
        share, devices = np.array(bins["active"]), np.array(bins["devices"])
        ends = betaincinv(share * devices + 0.5, (1 - share) * devices + 0.5, [[0.025], [0.975]])  # Jeffreys's interval
        spread = abs(ends - share)
        axes.errorbar(bins["score"], share, spread, elinewidth=0.6, label=label, **_all_marked(style))
    return finish(figure, axes)


def bregman_plot(curves: Curves, options: FigureOptions) -> Figure:
    """The likelihood is not convex, so its Bregman divergence can be negative. Open circles mark where it is."""
    figure, axes = _new_axes("Iteration $t$", "Bregman divergence, magnitude", "xy", options)
    lines = list(_lines(curves, options))
    for label, curve, style in lines:
        steps, values = np.array(curve["iteration"]), np.array(curve["divergence"])
        axes.plot(steps, abs(values), label=label, color=style["color"], linestyle=style["linestyle"])
        axes.plot(steps[values < 0], -values[values < 0], "o", markerfacecolor="w", color=style["color"], markersize=4)
    constant = max(abs(np.multiply(curve["iteration"], curve["divergence"])).max() for _, curve, _ in lines)
    axes.plot(steps, constant / steps, color="0.5", linestyle="--", linewidth=1, label=f"${constant:.3g}/t$")
    if any(min(curve["divergence"]) < 0 for _, curve, _ in lines):
        axes.plot([], [], "ko", markerfacecolor="w", markersize=4, label="Negative")
    return finish(figure, axes)
