"""Scenes or antennas? In a file without labels or gains, no other variable confirms the size of either axis."""

import math
from collections.abc import Mapping

import numpy as np

from cadtorch.io.containers.variables import Variable
from cadtorch.io.signals.arrange import arranged
from cadtorch.io.signals.axes import DOCUMENTED, JOINED_BY_AP, Facts, Reading, Sizes, Stated, show
from cadtorch.io.signals.resolve import fits, resolve

_SWAP = {"scene": "antenna", "antenna": "scene"}
_SAMPLE = 16
"""Of scenes, APs and antennas."""
_SAMPLE_BYTES = 2**28
_CLEAR, _BEYOND_CHANCE = 2, 4
"""In standard errors: to choose between two usual orders, and to doubt the only usual one."""


def _likeness(y: np.ndarray) -> np.ndarray:
    """The squared cosine between each two columns of [..., pilot_length, columns]."""
    columns = y / np.linalg.norm(y, axis=-2, keepdims=True).clip(np.finfo(float).tiny)
    first, second = np.triu_indices(y.shape[-1], 1)
    return abs(columns.conj().swapaxes(-1, -2) @ columns)[..., first, second].ravel() ** 2


def _lead(y: Variable, reading: Reading) -> float:
    """By how many standard errors a scene's antennas, which hear the same devices, are more alike than scenes are."""
    scene_bytes = np.dtype(complex).itemsize * math.prod(y.shape) // reading.sizes["scene"]
    scenes = min(_SAMPLE, reading.sizes["scene"], _SAMPLE_BYTES // scene_bytes)
    if scenes < 2:
        return 0.0
    sample = arranged("y", y, reading, slice(0, scenes))[:, :_SAMPLE, :, :_SAMPLE].astype(complex)
    within, across = _likeness(sample), _likeness(sample.swapaxes(0, 3))
    error = math.sqrt(within.var() / within.size + across.var() / across.size)
    return float((within.mean() - across.mean()) / error) if error else 0.0


def _by_likeness(
    variables: Mapping[str, Variable], reading: Reading, stated: Stated, facts: Facts
) -> tuple[list[str], str] | None:
    """The order of y that its signal bears out, with a note; None if there is no doubt."""
    y, order = variables["y"], [axis for axis in reading.axes if axis]
    swapped = [_SWAP.get(axis, axis) for axis in order]
    if stated.get("y") or reading.rank == DOCUMENTED or reading.sub_slots > 1 or not _SWAP.keys() <= set(order):
        return None
    if not fits(variables, {**stated, "y": swapped}, facts):
        return None
    lead = _lead(y, reading)
    if tuple(swapped) in JOINED_BY_AP:
        order, clear = order if lead > 1 else swapped, abs(lead) > _CLEAR
    elif lead < -_BEYOND_CHANCE:
        clear = False
    else:
        return None
    read_as = f"{y.source} {list(y.shape)} is read as {show(order)}"
    doubt = f"Warning: {read_as}, but its signal does not bear out which axis has the scenes. State it with axes.y."
    return order, f"{read_as}." if clear else doubt


def resolve_scene_axis(
    variables: Mapping[str, Variable], stated: Stated, facts: Facts, notes: list[str]
) -> tuple[dict[str, Reading], Sizes]:
    """As `resolve`, but the signal decides where the sizes cannot."""
    by_size: list[str] = []
    readings, sizes = resolve(variables, stated, facts, by_size)
    found = _by_likeness(variables, readings["y"], stated, facts) if "y" in readings else None
    if found is None:
        notes += by_size
        return readings, sizes
    notes.append(found[1])
    return resolve(variables, {**stated, "y": found[0]}, facts, notes)
