"""A signal with five axes: frames of sub-slots, or a resource grid. Their sizes can fit each other by chance."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cadtorch._core.errors import InputError
from cadtorch.io.containers.stored import OnDisk
from cadtorch.io.containers.variables import Variable
from cadtorch.io.signals.arrange import scenes_of_frames
from cadtorch.io.signals.axes import GRID, Facts, Reading, Sizes, Stated, show
from cadtorch.io.signals.order import resolve_by_signal
from cadtorch.io.signals.resolve import Misfit, fits, resolve

_GRID_ORDERS = (("scene", "ap", "antenna", *GRID), (*GRID[::-1], "antenna", "ap", "scene"))
"""Sionna's and MATLAB's."""


def _merge_frames(variable: Variable) -> Variable:
    """[frames, sub-slots, ...] as [scenes, ...]."""
    frames, slots, *rest = variable.shape

    def read(slices: tuple[slice, ...]) -> np.ndarray:
        return scenes_of_frames(
            lambda some: np.asarray(variable.array[(some, slice(None), *slices[1:])]),
            range(frames * slots)[slices[0]],
            slots,
        )

    return replace(variable, array=OnDisk((frames * slots, *rest), variable.array.dtype, read))


def _question(y: Variable, orders: Sequence[Sequence[str]], frames_fit: bool) -> InputError:
    grids = " or ".join(f"axes.y={show(order)}" for order in orders)
    question = f"{y.source} has shape {list(y.shape)}. If it is a resource grid, state its order: {grids}."
    if frames_fit:
        question += " For [frames, sub-slots, ...], name four axes, such as axes.y=[scene,ap,pilot,antenna]."
    return InputError(question)


def resolve_frames(
    variables: dict[str, Variable], signal: str, stated: Stated, facts: Facts, notes: list[str]
) -> tuple[dict[str, Variable], dict[str, Reading], Sizes]:
    """As `resolve`, with the variables too, in which [frames, sub-slots] have become one axis of scenes."""
    y, axes = variables[signal], stated.get(signal)
    if len(y.shape) != 5 or not y.is_complex or set(axes or ()) & set(GRID):
        return variables, *resolve_by_signal(variables, stated, facts, notes)
    merged = variables | {signal: _merge_frames(y)}
    surely_frames = y.shape[1] == facts.sub_slots and y.shape[3] in variables["pilots"].shape
    if signal == "y" and not axes and not surely_frames:
        frames_fit = fits(merged, stated, facts)
        orders = [order for order in _GRID_ORDERS if fits(variables, {**stated, "y": order}, facts)]
        if orders:
            raise _question(y, orders, frames_fit)
        if frames_fit and resolve(merged, stated, facts, [])[0]["y"].axes[0] not in ("scene", None):
            raise _question(y, _GRID_ORDERS, frames_fit=False)
    notes.append(f"The first two axes of {y} are read as frames and their sub-slots.")
    try:
        return merged, *resolve(merged, stated, facts, notes)
    except Misfit as error:
        raise InputError(f"With the first two axes of {y} as its scenes: {error}") from None
