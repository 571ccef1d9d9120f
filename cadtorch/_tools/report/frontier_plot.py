"""What a frontier search found: each detector's value over the sweep, or else the runs that led to it."""

from dataclasses import replace

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cadtorch._tools.evaluation.columns import Row
from cadtorch._tools.report.names import FigureOptions, frontier_name
from cadtorch._tools.report.rate_plots import label_of, sweep_plot
from cadtorch._tools.report.style import GREY, literal
from cadtorch.detectors.registry import title_of

_FASURA = {"label": "FASURA, told $K$ (published, not run here)", "knows": "nothing"}


def _told(row: Row) -> str:
    """An unsourced receiver's name, with what it is told."""
    names = {"coded": "Coded scheme", f"tree ({row['detector']})": f"Tree code with {title_of(row['detector'])}"}
    return f"{literal(names.get(row['label'], row['label']))}, told {row['told']}"


def frontier_plot(rows: list[Row], key: str, options: FigureOptions) -> Figure:
    """The legend names the points at which a search found no crossing."""
    labels = {row["label"]: _told(row) for row in rows if "told" in row} | {_FASURA["label"]: _FASURA["label"]}
    options = replace(
        options, labels=labels | (options.labels or {}), y_label=options.y_label or frontier_name(rows[0])
    )
    published = {row[key]: value for row in rows if (value := row.get("fasura_published_ebn0_db")) is not None}
    found = [row for row in rows if row["frontier_value"] is not None]
    found += [_FASURA | {key: place, "frontier_value": value} for place, value in published.items()]
    lacking: dict[str, list[str]] = {}
    for row in rows:
        if row["frontier_value"] is None:
            lacking.setdefault(label_of(row, options), []).append(literal(row[key]))
    notes = [f"{name}: no crossing at {', '.join(places)}" for name, places in lacking.items()]
    entries = [Line2D([], [], linestyle="none", label=note) for note in notes]
    return sweep_plot(found, "frontier_value", key, None, options, entries)


def search_plot(rows: list[Row], curves: list[Row], options: FigureOptions) -> Figure:
    """The longest run at each value that was tried, with the target as a line."""
    key, metric, target = (rows[0][f"frontier_{name}"] for name in ("key", "metric", "target"))
    runs = {
        (row["label"], probe[key]): row | probe
        for row, curve in zip(rows, curves, strict=True)
        for probe in sorted(curve["search"], key=lambda probe: probe["scenes"])
    }
    style = {"color": GREY, "linewidth": 0.8, "linestyle": ":", "label": "Target"}
    figure = sweep_plot(list(runs.values()), metric, key, None, options, [Line2D([], [], **style)])  # type: ignore[arg-type]
    figure.axes[0].axhline(target, **style)  # type: ignore[arg-type]
    return figure
