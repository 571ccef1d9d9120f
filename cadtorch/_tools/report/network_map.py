"""A map of one scene: APs, their links, and each device's fate."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from cadtorch._core.scene import Scene
from cadtorch._engine.network.graph import Graph
from cadtorch._tools.evaluation.tally import Tally
from cadtorch._tools.report.style import GREEN, ORANGE, RED, NothingToDrawError, finish, literal, new_axes, styled

_GOLDEN_ANGLE = 2.39996
_MARKS = {
    "silent": (".", "0.75", 4),
    "detected": ("o", GREEN, 7),
    "hit": ("o", GREEN, 7),
    "miss": ("X", RED, 20),
    "false alarm": ("D", ORANGE, 11),
}
"""Each fate's marker, colour and size."""


def _around(aps: np.ndarray, loudest: np.ndarray) -> np.ndarray:
    """Each device near the AP that hears it best, on a spiral so that no two coincide."""
    devices = np.arange(len(loudest))
    radius = 0.4 * (np.ptp(aps, axis=0).max() or 1) / np.sqrt(len(aps))
    spiral = radius * np.sqrt((devices + 1) / len(devices)) * np.exp(1j * _GOLDEN_ANGLE * devices)
    return aps[loudest] + np.stack([spiral.real, spiral.imag], 1)


@styled()
def network_map(scene: Scene, tally: Tally, graph: Graph, label: str) -> Figure:
    """A run's first scene, with what the tally has kept of its result."""
    observation = scene.observation
    if observation.ap_positions is None:
        raise NothingToDrawError("It needs ap_positions.")
    aps, found, alive = observation.ap_positions[:, :2], tally.sums["map detected"], tally.sums["map alive"]
    title = literal(label)
    if scene.device_positions is not None:
        devices = scene.device_positions[0].cpu().numpy()
    else:
        devices = _around(aps, tally.sums["map loudest"])
        title += "; each device is drawn near the AP that hears it best"
    figure, axes = new_axes("x (m)", "y (m)", "")
    figure.set_figheight(3.5)
    axes.set_aspect("equal")
    axes.set_title(title, wrap=True)
    axes.grid(visible=False, which="both")
    links = aps[graph.pairs()]
    if observation.wrap_m:
        links = links[(abs(links[:, 0] - links[:, 1]) <= observation.wrap_m / 2).all(1)]
    axes.add_collection(LineCollection(list(links), colors="0.8", linewidths=0.7, zorder=0))
    fates = {"silent": ~found, "detected": found}
    if scene.active is not None:
        sent = scene.active[0].cpu().numpy()
        fates = {"silent": ~found & ~sent, "hit": found & sent, "miss": ~found & sent, "false alarm": found & ~sent}
    for name, chosen in fates.items():
        marker, color, size = _MARKS[name]
        x, y = devices[chosen, :2].T
        axes.scatter(x, y, size, marker=marker, color=color, linewidths=0, label=f"{name} ({chosen.sum()})")
    axes.scatter(aps[alive, 0], aps[alive, 1], 22, marker="^", color="k", label="AP")
    if not alive.all():
        axes.scatter(aps[~alive, 0], aps[~alive, 1], 22, marker="^", facecolors="none", edgecolors="k", label="dead AP")
    return finish(figure, axes)
