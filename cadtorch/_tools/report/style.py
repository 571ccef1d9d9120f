"""How every figure looks: a journal's column, embedded fonts, a legend below the axes, and each detector's style."""

import io
import math
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from cadtorch._core.errors import InputError
from cadtorch._core.files import atomic
from cadtorch._tools.evaluation.columns import Row

COLUMN_IN, PAGE_IN = 3.5, 7.16
"""The widths of IEEE's journals."""
HEIGHT_IN = 2.45
"""Without the legend."""
NUDGE_POINTS = 4.0
"""Between marks that would hide one another."""
MADE_BY = "Made by cadtorch"
"""It stands in every figure's file, so that a command can tell its own files from a user's."""
_PNG_DPI = 200
_SETTINGS: Any = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # like Times; both ship with Matplotlib
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 4.2,
    "lines.markeredgewidth": 0.8,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "ps.fonttype": 42,
    "text.usetex": False,
}

COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777")
"""Okabe and Ito's palette, which colour-blind readers can tell apart."""
BLUE, RED, GREEN, PINK, ORANGE, SKY, BLACK, GREY = COLORS
HIGHLIGHT: dict[str, Any] = {"color": RED, "linestyle": "-", "linewidth": 2.2, "markersize": 6, "zorder": 4}
_LINES = ("-", "--", "-.", ":")
_MARKERS = "os^DPXph*<>d"
_OWN_STYLES = {
    "cad": (BLUE, "-", "o"),
    "unrolled_net": (RED, "-", "s"),
    "ml_local": (GREEN, "--", "^"),
    "cad_paper": (SKY, "-.", "D"),
    "ml_cell": (PINK, ":", "P"),
    "amp_cell": (ORANGE, "--", "X"),
    "cad_bayes": (ORANGE, "-.", "p"),
    "genie": (BLACK, ":", "*"),
    "ml_central": (BLACK, "--", "<"),
    "ml_diffusion": (GREEN, "-", ">"),
    "cad_central": (GREY, "--", "h"),
    "unrolled": (PINK, "-", "d"),
    "unrolled_paper": (SKY, ":", "d"),
    "amp_central": (SKY, ":", "X"),
    "amp_fusion": (GREY, "-.", "X"),
    "oamp": (BLUE, ":", "<"),
    "nnls": (GREY, "-", "P"),
    "ml_huber": (RED, "--", "s"),
    "msbl": (PINK, "-.", "^"),
    "correlator": (GREY, ":", "o"),
    "pursuit": (RED, "-", "*"),
    "clmp": (GREEN, "-.", "<"),
    "somp": (SKY, "--", "p"),
    "joint": (BLACK, "-", "D"),
    "cad_joint": (BLUE, "--", "D"),
    "lista": (ORANGE, "-", "^"),
    "alista": (ORANGE, ":", ">"),
    "lamp": (PINK, "--", "o"),
    "transformer": (BLACK, "-.", "s"),
    "gnn": (SKY, "-", "h"),
}
"""No two have the same line and marker, so they differ in greyscale too."""
_SPARE_STYLES = [(COLORS[(i + i // 8) % 8], _LINES[(i + i // 12) % 4], _MARKERS[i % 12]) for i in range(48)]


class NothingToDrawError(InputError):
    """The results hold no point of this figure."""


def styles_of(rows: Iterable[Row], highlight: str | None = None) -> dict[str, dict[str, Any]]:
    """By label. The first row of a built-in detector has its own style; any other label is given one by its text.

    Of two that share a colour, the later one takes a free colour, and keeps its line and its marker. The `highlight`
    alone is red, and is drawn thick and on top.
    """
    kinds = {row["label"]: row.get("detector") for row in rows}
    chosen: dict[str, tuple[str, str, str]] = {}
    for label in sorted(kinds, key=lambda label: label != kinds[label]):
        if (own := _OWN_STYLES.get(kinds[label] or "")) and own not in chosen.values():
            chosen[label] = own
    for index, (label, (color, *rest)) in enumerate(chosen.items()):
        colors = [style[0] for style in chosen.values()]
        if color in colors[:index] and (free := [each for each in COLORS if each not in colors]):
            chosen[label] = (free[0], rest[0], rest[1])
    for label in [label for label in kinds if label not in chosen]:
        start = zlib.crc32(label.encode()) % len(_SPARE_STYLES)
        colors, lines, markers = ([style[part] for style in chosen.values()] for part in range(3))
        chosen[label] = min(
            _SPARE_STYLES[start:] + _SPARE_STYLES[:start],
            key=lambda each: (
                each[1:] in zip(lines, markers, strict=True),
                markers.count(each[2]) + colors.count(each[0]),
            ),
        )
    styles = {label: dict(zip(("color", "linestyle", "marker"), chosen[label], strict=True)) for label in kinds}
    if highlight in styles:
        vacated = GREY if styles[highlight]["color"] == RED else styles[highlight]["color"]
        for style in styles.values():
            style["color"] = vacated if style["color"] == RED else style["color"]
        styles[highlight] |= HIGHLIGHT
    return styles


def styled() -> Any:
    """The settings under which figures are built and drawn. The user's own stay as they are."""
    return matplotlib.rc_context(_SETTINGS)


class PaperFigure(Figure):
    """It keeps its fonts and embeds them, wherever and whenever the user draws or saves it."""

    def draw(self, renderer: Any) -> None:
        with styled():
            super().draw(renderer)

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        with styled():
            super().savefig(*arguments, **keywords)

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", dpi=_PNG_DPI)
        return buffer.getvalue()


def literal(text: object) -> str:
    """A user's text, safe from Matplotlib's maths and from its rule that hides labels with a leading underscore."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def new_panels(x: str, y: str, log: str, count: int, width_in: float | None = None) -> tuple[Figure, list[Axes]]:
    """Panels that share their axes, in rows that fill the width. `log` names the logarithmic axes."""
    width_in = width_in or (COLUMN_IN if count == 1 else PAGE_IN)
    lines = math.ceil(count / max(1, int(width_in / 1.7)))
    columns = math.ceil(count / lines)
    with styled():
        figure = PaperFigure(figsize=(width_in, HEIGHT_IN * lines), layout="constrained")
        panels = list(figure.subplots(lines, columns, sharex=True, sharey=True, squeeze=False).flat)
        for index, axes in enumerate(panels):
            axes.set(xscale="log" if "x" in log else "linear", yscale="log" if "y" in log else "linear")
            axes.set(xlabel=x if index >= count - columns else "", ylabel=y if index % columns == 0 else "")
            axes.tick_params(labelbottom=index >= count - columns)
            axes.grid(which="major", color="0.85", linewidth=0.5)
            axes.grid(which="minor", color="0.94", linewidth=0.4)
            axes.set(axisbelow=True, visible=index < count)
    return figure, panels[:count]


def new_axes(x: str, y: str, log: str = "y", width_in: float | None = None) -> tuple[Figure, Axes]:
    figure, (axes,) = new_panels(x, y, log, 1, width_in)
    return figure, axes


def _plain_numbers(axis: Axis) -> None:
    """A short log axis has too few powers of ten."""
    low, high = sorted(axis.get_view_interval())
    if axis.get_scale() == "log" and high / low < 60 and high < 1e4:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low > 4 else range(1, 10)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())


def finish(figure: Figure, axes: Axes, entries: Sequence[Artist] | None = None) -> Figure:
    """The legend goes below the axes, where it hides no curve, in as many columns as fit."""
    _plain_numbers(axes.xaxis)
    _plain_numbers(axes.yaxis)
    entries = axes.get_legend_handles_labels()[0] if entries is None else entries
    if not entries:
        return figure
    spacing: Any = {
        "frameon": False,
        "columnspacing": 1.0,
        "handlelength": 2.4,
        "handletextpad": 0.4,
        "labelspacing": 0.25,
    }
    with styled():
        for columns in range(min(len(entries), 6), 0, -1):
            legend = figure.legend(handles=entries, loc="outside lower center", ncols=columns, borderpad=0, **spacing)
            box = legend.get_window_extent()
            if columns == 1 or box.width < 0.97 * figure.bbox.width:
                break
            legend.remove()
    figure.set_figheight(figure.get_figheight() + box.height / figure.dpi)
    return figure


def save(figure: Figure, folder: Path, name: str) -> Path:
    """As PDF and PNG. Returns the PNG."""
    engine = figure.get_layout_engine()
    for suffix in ("png", "pdf"):
        with atomic(folder / f"{name}.{suffix}") as temporary:
            figure.savefig(temporary, dpi=_PNG_DPI, metadata={"Creator": MADE_BY})
        figure.set_layout_engine(None)  # the second file keeps the layout, which takes as long as the drawing
    figure.set_layout_engine(engine)
    return folder / f"{name}.png"
