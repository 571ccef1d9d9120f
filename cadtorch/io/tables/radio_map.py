"""A radio map on a grid, as a table with a row per cell."""

from collections.abc import Callable

import numpy as np

from cadtorch.core.errors import InputError

_CLEARLY_ROUGHER = 1.5
_LAYOUTS = ("[aps, y, x]", "[y, aps, x]", "[y, x, aps]")


def _roughness(levels: np.ndarray, axis: int) -> float:
    """The mean step between neighbours along an axis. It is small from cell to cell, and large from AP to AP."""
    with np.errstate(invalid="ignore"):
        steps = abs(np.diff(levels, axis=axis))
    steps = steps[np.isfinite(steps)]
    return float(steps.mean()) if steps.size else np.nan


def _ap_axis(levels: np.ndarray, aps: int | None, name: str, notes: list[str]) -> int:
    """By the APs' count, and else by roughness. The first axis is the documented one."""
    shape = levels.shape
    fitting = [axis for axis in (0, 2) if aps in (None, shape[axis])] or [1] * (shape[1] == aps)
    if not fitting:
        raise InputError(f"{name} has shape {list(shape)}, but a radio map is [aps, y, x], and there are {aps} APs.")
    if len(fitting) == 1 or shape[0] == 1:
        return fitting[0]
    first, middle, last = (_roughness(levels, axis) for axis in range(3))
    if last > _CLEARLY_ROUGHER * max(first, middle):
        return 2
    if aps is None and shape[2] < min(shape[:2]) and not first > _CLEARLY_ROUGHER * np.fmax(middle, last):
        notes.append(
            f"Warning: {name} has shape {list(shape)}, and does not show which axis has the APs. "
            f"State their number, with scenario.aps={shape[0]} or scenario.aps={shape[2]}."
        )
    return 0


def cells_of(
    values: np.ndarray, linear: bool, aps: int | None, name: str, notes: list[str]
) -> tuple[np.ndarray, str, Callable[[int, int], str]]:
    """[cells, aps], the layout that was read, and a call that says where a row and column lie in the file."""
    with np.errstate(divide="ignore", invalid="ignore"):
        axis = _ap_axis(np.log(values) if linear else values, aps, name, notes)
    by_ap = np.moveaxis(values, axis, 0)

    def where(cell: int, ap: int) -> str:
        index = list(divmod(cell, by_ap.shape[2]))
        index.insert(axis, ap)
        return f"{_LAYOUTS[axis]} = {index}, counting from 0"

    return by_ap.reshape(len(by_ap), -1).T, _LAYOUTS[axis], where
