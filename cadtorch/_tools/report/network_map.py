"""A map of one scene: APs, their links, and each device's fate."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from torch import Tensor

from cadtorch._core.result import Result
from cadtorch._core.scene import Scene
from cadtorch._engine.network.graph import Graph
from cadtorch._tools.report.style import NothingToDrawError, finish, literal, new_axes, styled


def _guessed_positions(aps: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """Between the APs that hear a device best, spread on a spiral so that no two coincide."""
    weights = np.sqrt(strength.clip(1e-12, None))
    devices = np.arange(strength.shape[1])
    spiral = np.sqrt((devices + 1) / len(devices)) * np.exp(2.39996j * devices)
    spread = 0.04 * (np.ptp(aps, axis=0).max() or 1)
    return weights.T @ aps / weights.sum(0)[:, None] + spread * np.stack([spiral.real, spiral.imag], 1)


@styled()
def network_map(scene: Scene, result: Result, detected: Tensor, graph: Graph, label: str) -> Figure:
    """The batch's first scene."""
    observation = scene.observation
    if observation.ap_positions is None:
        raise NothingToDrawError("It needs ap_positions.")
    aps, found = observation.ap_positions[:, :2], detected[0].cpu().numpy()
    title = literal(label)
    if scene.device_positions is not None:
        devices = scene.device_positions[0].cpu().numpy()
    else:
        strength = next(
            each for each in (observation.normalized().gains, result.gamma, result.ap_scores) if each is not None
        )
        devices, title = (
            _guessed_positions(aps, strength[0].cpu().numpy()),
            f"{title}; devices are drawn near the APs that hear them",
        )
    figure, axes = new_axes("x (m)", "y (m)", "")
    figure.set_figheight(3.5)
    axes.set_aspect("equal")
    axes.set_title(title, wrap=True)
    axes.grid(visible=False, which="both")
    links = aps[graph.pairs()]
    if observation.wrap_m:
        links = links[(abs(links[:, 0] - links[:, 1]) <= observation.wrap_m / 2).all(1)]
    axes.add_collection(LineCollection(list(links), colors="0.8", linewidths=0.7, zorder=0))
    groups = [("silent", ~found, ".", "0.75", 8), ("detected", found, "o", "#009E73", 14)]
    if scene.active is not None:
        active = scene.active[0].cpu().numpy()
        groups = [
            ("silent", ~found & ~active, ".", "0.75", 8),
            ("hit", found & active, "o", "#009E73", 14),
            ("miss", ~found & active, "X", "#D55E00", 40),
            ("false alarm", found & ~active, "D", "#E69F00", 22),
        ]
    for name, chosen, marker, color, size in groups:
        axes.scatter(
            devices[chosen, 0],
            devices[chosen, 1],
            marker=marker,
            color=color,
            s=size / 2,
            linewidths=0,
            label=f"{name} ({chosen.sum()})",
        )
    alive = result.alive[0].cpu().numpy()
    axes.scatter(aps[alive, 0], aps[alive, 1], marker="^", color="k", s=22, label="AP")
    if not alive.all():
        axes.scatter(
            aps[~alive, 0], aps[~alive, 1], marker="^", facecolors="none", edgecolors="k", s=22, label="dead AP"
        )
    return finish(figure, axes)
