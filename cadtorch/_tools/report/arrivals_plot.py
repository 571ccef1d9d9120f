"""The picture of a search: correlation power over delay and frequency offset, with the arrivals marked."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from cadtorch._engine.signal.sequences.prach import CELL_PREAMBLES
from cadtorch._tools.report.style import PAGE_IN, RED, literal, new_axes, styled
from cadtorch.detectors.search.arrivals import Arrivals

_MOST_NAMES = 16
_MARK_POINTS, _LINE_POINTS = 7.5, 10.0
_LINES = sorted(range(-12, 13), key=abs)
"""By so many lines a name may be moved up or down, the nearest first."""
_LEADER = {"arrowstyle": "-", "color": RED, "linewidth": 0.4, "shrinkA": 0, "shrinkB": _MARK_POINTS / 2}
_TIME_UNITS = ((1.0, "s"), (1e-3, "ms"), (1e-6, "µs"))


@styled()
def arrivals_plot(found: Arrivals, names: Sequence[str]) -> Figure:
    """Without a search over offsets, the power is drawn as a curve over the delay."""
    unit, word = next((each for each in _TIME_UNITS if found.surface_delay_s[-1] >= each[0]), _TIME_UNITS[-1])
    delays, marked = found.surface_delay_s / unit, found.delay_s / unit
    level = "Correlation over the noise (dB)"
    has_offsets = len(found.surface_offset_hz) > 1
    figure, axes = new_axes(f"Delay ({word})", "Frequency offset (kHz)" if has_offsets else level, "", PAGE_IN)
    if has_offsets:
        axes.grid(False)
        mesh = axes.pcolormesh(delays, found.surface_offset_hz / 1e3, found.surface_db, cmap="Greys", rasterized=True)
        mesh.set_clim(float(np.median(found.surface_db)), None)
        figure.colorbar(mesh, label=level, pad=0.01)
        heights = found.offset_hz / 1e3
    else:
        axes.plot(delays, found.surface_db[0], color="0.3", linewidth=0.7)
        heights = found.surface_db[0, np.abs(delays - marked[:, None]).argmin(1)]
    axes.scatter(marked, heights, _MARK_POINTS**2, facecolors="none", edgecolors=RED, clip_on=False, zorder=3)
    _label(figure, axes, [names[index] for index in found.index[:_MOST_NAMES]], np.c_[marked, heights])
    return figure


def _label(figure: Figure, axes: Axes, names: Sequence[str], points: np.ndarray) -> None:
    """Put each name at the nearest place inside the axes that covers no mark and no other name, if there is one."""
    figure.draw_without_rendering()  # the layout fixes the size of the axes
    radius, frame = _MARK_POINTS / 2 * figure.dpi / 72, axes.get_window_extent()
    taken = [Bbox([centre - radius, centre + radius]) for centre in axes.transData.transform(points)]
    for name, point in zip(names, points, strict=False):
        text = axes.annotate(literal(name), point, (0, 0), textcoords="offset points", color=RED, fontsize=8)
        text.set(verticalalignment="center", in_layout=False)
        for line, side in itertools.product(_LINES, (1, -1)):
            text.set(position=(side * _MARK_POINTS, line * _LINE_POINTS), ha="left" if side > 0 else "right")
            box = text.get_window_extent()
            if frame.contains(*box.p0) and frame.contains(*box.p1) and not box.count_overlaps(taken):
                taken.append(box)
                if line:
                    axes.annotate("", point, text.get_position(), textcoords="offset points", arrowprops=_LEADER)
                break
        else:
            text.remove()


@styled()
def preambles_plot(found: Arrivals) -> Figure:
    """The preambles of PRACH occasions over time, coloured by their timing advance."""
    figure, axes = new_axes("Time (ms)", "Preamble", "", PAGE_IN)
    marks = axes.scatter(1e3 * found.time_s, found.index, 16, 1e6 * found.delay_s)
    axes.set_ylim(-2, CELL_PREAMBLES + 1)
    figure.colorbar(marks, label="Timing advance (µs)", pad=0.01)
    return figure
