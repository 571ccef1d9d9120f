"""Scenes or antennas? Arrays that were joined AP by AP have both on axes whose sizes nothing else confirms."""

from collections.abc import Mapping

import numpy as np

from cadtorch.io.arrange import arranged
from cadtorch.io.axes import JOINED_BY_AP, Facts, Reading, Sizes, Stated, show
from cadtorch.io.resolve import fits, resolve
from cadtorch.io.variables import Variable

_SWAP = {"scene": "antenna", "antenna": "scene"}
_SAMPLE = 16
"""Of scenes, APs and antennas."""
_STANDARD_ERRORS = 2


def _likeness(y: np.ndarray) -> np.ndarray:
    """The squared cosine between each two columns of [..., pilot_length, columns]."""
    columns = y / np.linalg.norm(y, axis=-2, keepdims=True).clip(np.finfo(float).tiny)
    first, second = np.triu_indices(y.shape[-1], 1)
    return abs(columns.conj().swapaxes(-1, -2) @ columns)[..., first, second].ravel() ** 2


def _by_likeness(
    variables: Mapping[str, Variable], reading: Reading, stated: Stated, facts: Facts
) -> tuple[list[str], str] | None:
    """The order of y that its signal bears out, with a note; None if the sizes leave no doubt.

    The antennas of a scene hear the same devices, and so are more alike than the scenes at an antenna.
    """
    order = [axis for axis in reading.axes if axis]
    swapped = [_SWAP.get(axis, axis) for axis in order]
    if stated.get("y") or tuple(swapped) not in JOINED_BY_AP or not fits(variables, {**stated, "y": swapped}, facts):
        return None
    scenes = slice(0, min(_SAMPLE, reading.sizes["scene"]))
    y = arranged("y", variables["y"], reading, scenes)[:, :_SAMPLE, :, :_SAMPLE].astype(complex)
    within, across = _likeness(y), _likeness(y.swapaxes(0, 3))
    lead, error = within.mean() - across.mean(), np.sqrt(within.var() / within.size + across.var() / across.size)
    chosen = order if lead > error else swapped
    read_as = f"{variables['y'].source} {list(variables['y'].shape)} is read as {show(chosen)}"
    if abs(lead) > _STANDARD_ERRORS * error:
        return chosen, f"{read_as}."
    return chosen, f"Warning: {read_as}, but does not clearly tell scenes from antennas. State the order with axes.y."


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
