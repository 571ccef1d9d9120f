"""The Eb/N0 that each receiver needs, over the sweep, beside FASURA's published points."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cadtorch._tools.evaluation.frontier import HIGHEST_DB
from cadtorch._tools.evaluation.rows import Row
from cadtorch._tools.report.names import quantity_name
from cadtorch._tools.report.options import FigureOptions
from cadtorch._tools.report.rate_plots import is_number
from cadtorch._tools.report.style import BLACK, COLORS, finish, literal, new_axes
from cadtorch.detectors.registry import title_of

_MARKERS = "osDP"
_TOP = 0.96
"""Of the axes' height: where a receiver that never reaches the target is marked."""


def _name(row: Row) -> str:
    if row["label"] == "coded":
        return "Coded scheme"
    if row["label"] == f"tree ({row['detector']})":
        return f"Tree code with {literal(title_of(row['detector']))}"
    return literal(row["label"])


def _curve(axes: Axes, places: list[float], rows: list[Row], index: int, name: str) -> None:
    color, place = COLORS[index % len(COLORS)], np.array(places)
    value, low, high = np.array(
        [[row["required_ebn0_db"], *(row["required_ebn0_db_interval"] or [None] * 2)] for row in rows], float
    ).T
    if not np.isnan(value).all():
        label = f"{name}, told {rows[0]['told']}"
        axes.errorbar(place, value, [value - low, high - value], fmt="none", color=color, capsize=1.2, elinewidth=0.6)
        axes.plot(place, value, color=color, marker=_MARKERS[index % len(_MARKERS)], label=label)
    if never := [x for x, row in zip(places, rows, strict=True) if row["p_error"] > row["target_p_error"]]:
        text, transform = f"{name}: not reached by {HIGHEST_DB:g} dB", axes.get_xaxis_transform()
        axes.plot(never, [_TOP] * len(never), "^", color=color, markerfacecolor="w", transform=transform, label=text)


def frontier_plot(rows: list[Row], key: str, options: FigureOptions) -> Figure:
    """Each label says what its receiver is told."""
    y_label = options.y_label or f"$E_b/N_0$ for $P_e$ = {rows[0]['target_p_error']:g} (dB)"
    figure, axes = new_axes(options.x_label or quantity_name(key), y_label, "", options.width_in)
    names, numeric = list(dict.fromkeys(str(row[key]) for row in rows)), all(is_number(row[key]) for row in rows)

    def place(row: Row) -> float:
        return row[key] if numeric else names.index(str(row[key]))

    for index, label in enumerate(dict.fromkeys(row["label"] for row in rows)):
        own = sorted((row for row in rows if row["label"] == label), key=place)
        _curve(axes, list(map(place, own)), own, index, options.own_text(label) or _name(own[0]))
    if published := {place(row): value for row in rows if (value := row.get("fasura_published_ebn0_db")) is not None}:
        x, y = zip(*sorted(published.items()), strict=True)
        axes.plot(x, y, ":x", color=BLACK, label="FASURA, told $K$ (published, not run here)")
    if not numeric:
        axes.set_xticks(range(len(names)), [options.own_text(name) or literal(name) for name in names])
    axes.margins(y=0.12)
    return finish(figure, axes)
