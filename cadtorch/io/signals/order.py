"""Which of y's axes are the antennas, the APs and the scenes, from what the signals along each have in common.

An AP's antennas hear the same devices at the same powers. APs hear the same devices at other powers. Scenes have other
devices. So two columns of y lie closest together along the antennas, and furthest apart along the scenes.
"""

from collections.abc import Sequence

import torch
from jaxtyping import Complex
from torch import Tensor
from torch.nn.functional import normalize

_BY_CLOSENESS = {"scene": 0, "ap": 1, "antenna": 3}
"""With each one's axis in y as it was read."""
_MOST_ALONG_AN_AXIS = 32
_DEVIATIONS, _LEAST_RATIO = 5, 1.02


def _closeness(columns: Tensor, axis: int) -> tuple[float, float]:
    """The mean of |uᴴ v|² over pairs of unit columns along this axis, and its standard error."""
    lines = columns.movedim((axis, 2), (-2, -1)).flatten(0, 1)
    first, second = torch.triu_indices(lines.shape[1], lines.shape[1], 1)
    overlaps = (lines @ lines.mH)[:, first, second].abs().square()
    return float(overlaps.mean()), float(overlaps.std(correction=0)) / overlaps.numel() ** 0.5


def better_order(y: Complex[Tensor, "scenes aps rows antennas"], axes: Sequence[str | None]) -> list[str] | None:
    """Another naming of the file's `axes`, if the signals clearly speak against this one."""
    most = _MOST_ALONG_AN_AXIS
    columns = normalize(y[:most, :most, :, :most], dim=2)
    names = [name for name, axis in _BY_CLOSENESS.items() if name in axes and columns.shape[axis] > 1]
    found = {name: _closeness(columns, _BY_CLOSENESS[name]) for name in names}
    ranked = list(names)
    for _ in names:  # a bubble sort that swaps only where the difference is clear
        for place in range(len(ranked) - 1):
            (lower, lower_error), (upper, upper_error) = found[ranked[place]], found[ranked[place + 1]]
            if lower > _LEAST_RATIO * upper + _DEVIATIONS * (lower_error**2 + upper_error**2) ** 0.5:
                ranked[place : place + 2] = ranked[place + 1], ranked[place]
    renamed = dict(zip(ranked, names, strict=True))
    return None if ranked == names else [renamed.get(axis, axis) for axis in axes if axis]
