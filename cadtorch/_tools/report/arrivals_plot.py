"""The picture of a search: correlation power over delay and frequency offset, with the arrivals marked."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from cadtorch._tools.report.style import PAGE_IN, RED, literal, new_axes, styled
from cadtorch.detectors.search.arrivals import Arrivals

_MOST_NAMES = 16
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
    axes.scatter(marked, heights, 60, facecolors="none", edgecolors=RED, clip_on=False, zorder=3)
    for index, delay, height in zip(found.index[:_MOST_NAMES], marked, heights, strict=False):
        side = -1 if delay > delays[-1] / 2 else 1
        place = {"xytext": (7 * side, 0), "textcoords": "offset points", "ha": "left" if side > 0 else "right"}
        axes.annotate(literal(names[index]), (delay, height), va="center", color=RED, fontsize=8, **place)  # type: ignore[arg-type]
    return figure
