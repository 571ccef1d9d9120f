"""Which of y's axes are the antennas, the APs and the scenes, where their sizes cannot tell.

An AP's antennas hear the same devices at the same powers. APs hear the same devices at other powers. Scenes have other
devices. So two columns of y are most alike along the antennas, and least alike along the scenes.
"""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from cadtorch._core.errors import InputError
from cadtorch.io.containers.variables import Variable
from cadtorch.io.signals.arrange import arranged
from cadtorch.io.signals.axes import DOCUMENTED, JOINED_BY_AP, LAYOUTS, Facts, Reading, Sizes, Stated, show
from cadtorch.io.signals.resolve import fits, resolve

_BY_LIKENESS = ("scene", "ap", "antenna")
_SWAP = {"scene": "antenna", "antenna": "scene"}
_MOST_ALONG_AN_AXIS = 32
_SAMPLE_BYTES = 2**28
_CLEAR, _DOUBTFUL, _BEYOND_DOUBT = 2, 4, 5
"""In standard errors: to choose between two usual orders, to warn of the only usual one, and to refuse it."""
_LEAST_RATIO = 1.02


def _likeness(y: Variable, reading: Reading) -> dict[str, tuple[float, float]]:
    """Along each axis longer than 1, the mean squared cosine between two columns of y, and its standard error."""
    most, scenes = _MOST_ALONG_AN_AXIS, reading.sizes["scene"]
    affordable = _SAMPLE_BYTES * scenes // (np.dtype(complex).itemsize * math.prod(y.shape))
    if min(scenes, 2) > affordable:
        return {}
    sample = arranged("y", y, reading, slice(0, min(most, affordable)))[:, :most, :, :most].astype(complex)
    columns = sample / np.linalg.norm(sample, axis=2, keepdims=True).clip(np.finfo(float).tiny)
    found = {}
    for axis in filter(reading.axes.__contains__, _BY_LIKENESS):
        lines = np.moveaxis(columns, (LAYOUTS["y"].index(axis), 2), (-2, -1))
        first, second = np.triu_indices(lines.shape[-2], 1)
        cosines = abs(lines @ lines.conj().mT)[..., first, second] ** 2
        found[axis] = cosines.mean(), cosines.std() / math.sqrt(cosines.size)
    return found


def _lead(one: tuple[float, float], other: tuple[float, float], ratio: float = 1.0) -> float:
    """By how many standard errors one likeness is above `ratio` times the other."""
    return (one[0] - ratio * other[0]) / max(math.hypot(one[1], other[1]), np.finfo(float).eps)


def resolve_by_signal(
    variables: Mapping[str, Variable], stated: Stated, facts: Facts, notes: list[str]
) -> tuple[dict[str, Reading], Sizes]:
    """As `resolve`. But where y is not in the documented order, its signal must bear out which axis has the scenes."""
    reading = resolve(variables, stated, facts, [])[0].get("y")
    if reading and not stated.get("y") and reading.rank != DOCUMENTED and reading.sub_slots == 1:
        order = [axis for axis in reading.axes if axis]
        swapped = [_SWAP.get(axis, axis) for axis in order]
        if _SWAP.keys() <= set(order) and fits(variables, {**stated, "y": swapped}, facts):
            likeness = _likeness(variables["y"], reading)
            lead = _lead(likeness["antenna"], likeness["scene"]) if likeness else 0.0
            both_usual = tuple(swapped) in JOINED_BY_AP
            if both_usual or lead < -_DOUBTFUL:
                order = swapped if both_usual and lead <= 1 else order
                stated, note = {**stated, "y": order}, f"{variables['y']} is read as {show(order)}"
                doubt = "but its signal does not bear out which axis has the scenes. State it with axes.y."
                notes.append(f"{note}." if both_usual and abs(lead) > _CLEAR else f"Warning: {note}, {doubt}")
    return resolve(variables, stated, facts, notes)


def check_order(variables: Mapping[str, Variable], reading: Reading, facts: Facts, notes: list[str]) -> None:
    """Refuse a reading of y that its signal clearly speaks against. If only scenes and APs are in doubt, warn."""
    likeness = _likeness(variables["y"], reading)
    ranked = list(likeness)
    for _, place in itertools.product(likeness, range(len(ranked) - 1)):  # sort, but swap only what clearly differs
        if _lead(likeness[ranked[place]], likeness[ranked[place + 1]], _LEAST_RATIO) > _BEYOND_DOUBT:
            ranked[place], ranked[place + 1] = ranked[place + 1], ranked[place]
    renamed = dict(zip(ranked, likeness, strict=True))
    order = [renamed.get(axis, axis) for axis in reading.axes if axis]
    if ranked == list(likeness) or not fits(variables, {"y": order}, facts):
        return
    found = f"By what its signals share, {variables['y']} looks like {show(order)}, not {show(reading.axes)}."
    cure = f"State the order: axes.y={show(order)} or axes.y={show(reading.axes)}."
    if renamed.get("antenna", "antenna") != "antenna":
        raise InputError(f"{found} {cure}")
    notes.append(f"Warning: {found} Devices that stand still can look so too. {cure}")
