"""Any column of the rows, with its intervals: over a sweep, or detector by detector."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, NullFormatter, NullLocator
from matplotlib.transforms import offset_copy

from cadtorch._core.observation import KNOWLEDGE
from cadtorch._tools.evaluation.columns import Row
from cadtorch._tools.evaluation.rows import knowledge_used
from cadtorch._tools.report.names import FigureOptions, detector_name, quantity_name, setting_name
from cadtorch._tools.report.style import (
    COLORS,
    GREY,
    HIGHLIGHT,
    NUDGE_POINTS,
    finish,
    literal,
    new_axes,
    new_panels,
    styles_of,
)

_FILLS = ("full", "none", "left", "bottom")
"""Markers are filled by the value of the second swept key. More values than these are drawn as panels."""
_LOGARITHMIC = (
    "aer",
    "p_miss",
    "p_false_alarm",
    "p_error",
    "equal_error_rate",
    "nmse",
    "ber",
    "seconds_",
    "fronthaul_bytes",
    "flops",
)
_BOUND = "No errors: upper bound"
_BOUND_MARKERS = {"y": "v", "x": "<"}
_ALIKE, _SHOWING_MARKER = 0.04, 7.5
"""A curve this close to a later one gets markers large enough to show behind it."""
_KNOWLEDGE_STYLES = {
    "nothing": (0, "o"),
    "association": (1, "s"),
    "gains": (2, "D"),
    "covariances": (4, "^"),
    "truth": (3, "*"),
}
"""The index of a colour, and a marker."""
_LINE_IN = 0.17
_MOST_TICKS = 10


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def label_of(row: Row, options: FigureOptions) -> str:
    return options.own_text(row["label"]) or literal(detector_name(row))


def legend_label(rows: Sequence[Row], metric: str | None, options: FigureOptions) -> str:
    """The name of these rows' detector, with the most side knowledge that they used. A user's own text stays."""
    knows = max((knowledge_used(row, metric) for row in rows), key=KNOWLEDGE.index)
    if knows == "nothing" or options.own_text(rows[0]["label"]):
        return label_of(rows[0], options)
    return f"{label_of(rows[0], options)}, knows {knows}"


def _value_name(key: str, value: object, options: FigureOptions) -> str:
    return options.own_text(value) or (setting_name(key, value) if is_number(value) else literal(value))


def _is_logarithmic(rows: Sequence[Row], key: str) -> bool:
    """A rate of 0 can stand on a log axis by its upper bound."""
    drawable = all(row[key] > 0 or row.get(f"{key}_interval") for row in rows)
    return key.startswith(_LOGARITHMIC) and "difference" not in key and drawable


def _draw(
    axes: Axes, places: list[Any], rows: list[Row], metric: str, along: str, nudge: float = 0.0, **style: Any
) -> bool:
    """Values on the axis `along`. On a log axis, a triangle stands at the bound of a 0; returns whether one does.

    The triangle is moved aside by `nudge` points, since detectors with no errors share their bound.
    """
    place, value = np.array(places, float), np.array([row[metric] for row in rows], float)
    low, high = np.array([row.get(f"{metric}_interval") or [row[metric]] * 2 for row in rows]).T
    zero = (value == 0) & (getattr(axes, f"get_{along}scale")() == "log")
    shown, bounds = (place, np.where(zero, np.nan, value)), (place[zero], high[zero])
    (x, y), (bound_x, bound_y) = (shown, bounds) if along == "y" else (shown[::-1], bounds[::-1])
    bars: Any = {f"{along}err": [value - low, high - value], "capsize": 1.2, "elinewidth": 0.6, "capthick": 0.6}
    axes.errorbar(x, y, fmt="none", color=style["color"], **bars)
    axes.plot(x, y, markerfacecoloralt="w", **_filled(style))
    (bound,) = axes.plot(bound_x, bound_y, _BOUND_MARKERS[along], markerfacecolor="w", color=style["color"])
    bound.set_transform(offset_copy(axes.transData, cast(Figure, axes.figure), nudge, units="points"))
    return bool(zero.any())


def _filled(style: dict[str, Any]) -> dict[str, Any]:
    """An open marker is white inside, so that its line does not show through."""
    return style | {"fillstyle": "full", "markerfacecolor": "w"} if style.get("fillstyle") == "none" else style


def _limit(axes: Axes, rows: Sequence[Row], metric: str, along: str) -> None:
    """A little below the lowest mark, since a few errors give an interval that reaches down for decades."""
    if getattr(axes, f"get_{along}scale")() == "log":
        tops = [(row.get(f"{metric}_interval") or [0, row[metric]])[1] for row in rows]
        floor = min(row[metric] or top for row, top in zip(rows, tops, strict=True)) / 3
        if getattr(axes, f"get_{along}lim")()[0] < floor:
            getattr(axes, f"set_{along}lim")(floor, 1.5 * max(tops))


def _bound_entry(along: str) -> Line2D:
    return Line2D([], [], color="k", linestyle="none", marker=_BOUND_MARKERS[along], mfc="w", label=_BOUND)


def _name_lines(axes: Axes, names: list[str]) -> None:
    """A line for each name, from the top down."""
    axes.set_yticks(range(len(names)), names)
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.grid(axis="y", visible=False)
    for line in range(1, len(names), 2):
        axes.axhspan(line - 0.5, line + 0.5, color="0.5", alpha=0.08, linewidth=0)


def _tick(axes: Axes, key: str, values: list[Any]) -> None:
    if "bytes" in key or key == "flops":
        axes.xaxis.set_major_formatter(EngFormatter())
        axes.xaxis.set_minor_formatter(NullFormatter())
    elif (
        values
        and axes.get_xscale() == "linear"
        and len(ticks := sorted(set(values))) <= 2 * _MOST_TICKS
        and not key.startswith(_LOGARITHMIC)
    ):
        labels, last = [], -np.inf
        for tick in ticks:  # every value has its tick, and its label where there is room
            has_room = (tick - last) * 1.6 * _MOST_TICKS >= ticks[-1] - ticks[0]
            labels.append(f"{tick:g}".replace("-", "−") * has_room)
            last = tick if has_room else last
        axes.set_xticks(ticks, labels)


def _hides(other: list[Row], own: list[Row], key: str, metric: str) -> bool:
    """Whether the other curve lies on this one at every point."""
    values = {row[key]: row[metric] for row in other}
    return all(row[metric] and abs((values.get(row[key]) or 0) / row[metric] - 1) < _ALIKE for row in own)


def sweep_plot(
    rows: list[Row], metric: str, key: str, family: str | None, options: FigureOptions, more: Sequence[Line2D] = ()
) -> Figure:
    """A curve for each detector and value of `family`. Values of `key` that are not numbers get a line each.

    `more` are further entries of the legend.
    """
    styles, names = styles_of(rows, options.highlight), list(dict.fromkeys(str(row[key]) for row in rows))
    groups = list({str(row.get(family or "")): row.get(family or "") for row in rows}.values())
    numeric, apart = all(is_number(row[key]) for row in rows), options.panels or len(groups) > len(_FILLS)
    along = "y" if numeric else "x"
    log = along * _is_logarithmic(rows, metric)
    log += "x" * (numeric and _is_logarithmic(rows, key) and all(row[key] > 0 for row in rows))
    value_name = options.y_label or quantity_name(metric)
    axis_names = (options.x_label or quantity_name(key), value_name) if numeric else (value_name, options.x_label or "")
    figure, panels = new_panels(*axis_names, log, len(groups) if apart else 1, options.width_in)
    curves = [(label, group) for label in styles for group in range(len(groups))]
    bounds = list(dict.fromkeys(row["label"] for row in rows if row[metric] == 0))
    side_by_side, bounded = len(styles) if apart else len(curves), False
    for index, (label, group) in enumerate(curves):
        own = [row for row in rows if row["label"] == label and row.get(family or "") == groups[group]]
        if not own:
            continue
        style = styles[label] | {"fillstyle": _FILLS[0 if apart else group]}
        if numeric:
            own.sort(key=lambda row: row[key])
            places = [row[key] for row in own]
            later = (
                [row for row in rows if row["label"] == each] for each in list(styles)[list(styles).index(label) + 1 :]
            )
            if any(_hides(other, own, key, metric) for other in later):
                style |= {"markersize": _SHOWING_MARKER}
        else:
            shift = 0.8 * (((index // len(groups) if apart else index) + 0.5) / side_by_side - 0.5)
            places, style = [names.index(str(row[key])) + shift for row in own], style | {"linestyle": "none"}
        nudge = NUDGE_POINTS * (bounds.index(label) - (len(bounds) - 1) / 2) if numeric and label in bounds else 0.0
        bounded |= _draw(panels[group if apart else 0], places, own, metric, along, nudge, **style)
    _limit(panels[0], rows, metric, along)
    if numeric:
        _tick(panels[0], key, [row[key] for row in rows])
    else:
        for axes in panels:
            _name_lines(axes, [options.own_text(name) or literal(name) for name in names])
        figure.set_figheight(0.7 + len(names) * max(_LINE_IN, 0.06 * side_by_side))
    styles = styles if numeric else {label: style | {"linestyle": "none"} for label, style in styles.items()}
    named = {label: legend_label([row for row in rows if row["label"] == label], metric, options) for label in styles}
    entries = [Line2D([], [], label=named[label], **style) for label, style in styles.items()]
    for index, value in enumerate(groups if family else []):
        name = _value_name(family or "", value, options)
        if apart:
            panels[index].set_title(name)
        else:
            fill = _filled({"fillstyle": _FILLS[index], "markerfacecoloralt": "w"})
            entries.append(Line2D([], [], color=GREY, linestyle="none", marker="o", label=name, **fill))
    return finish(figure, panels[0], [*entries, *more] + [_bound_entry(along)] * bounded)


def ranking_plot(rows: list[Row], metric: str, options: FigureOptions) -> Figure:
    """One line per detector, grouped by what it knows."""
    rows = sorted(rows, key=lambda row: (KNOWLEDGE.index(knowledge_used(row, metric)), -row[metric]))
    log = "x" * _is_logarithmic(rows, metric)
    figure, axes = new_axes(options.y_label or quantity_name(metric), "", log, options.width_in)
    figure.set_figheight(0.7 + _LINE_IN * len(rows))
    entries, bounded = [], False
    for knows in KNOWLEDGE:
        if lines := [line for line, row in enumerate(rows) if knowledge_used(row, metric) == knows]:
            color, marker = _KNOWLEDGE_STYLES[knows]
            style: Any = {"color": COLORS[color], "marker": marker, "linestyle": "none"}
            bounded |= _draw(axes, lines, [rows[line] for line in lines], metric, "x", **style)
            entries.append(Line2D([], [], label=f"Knows {knows}", **style))
    _name_lines(axes, [label_of(row, options) for row in rows])
    for row, name in zip(rows, axes.get_yticklabels(), strict=True):
        if row["label"] == options.highlight:
            name.set(color=HIGHLIGHT["color"], fontweight="bold")
    _limit(axes, rows, metric, "x")
    return finish(figure, axes, entries + [_bound_entry("x")] * bounded)
