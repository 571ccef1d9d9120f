"""A variable's scenes in the documented order, once it is known which axis is which."""

from collections.abc import Callable

import numpy as np

from cadtorch._core.errors import InputError
from cadtorch.io.containers.iq import joined
from cadtorch.io.containers.variables import Variable
from cadtorch.io.signals.axes import GRID, LAYOUTS, Reading


def scenes_of_frames(read: Callable[[slice], np.ndarray], scenes: range, sub_slots: int) -> np.ndarray:
    """These scenes, where `read` gives whole frames as [frames, sub-slots, ...]."""
    block = read(slice(scenes.start // sub_slots, -(-scenes.stop // sub_slots)))
    return block.reshape(-1, *block.shape[2:])[scenes.start % sub_slots :][: len(scenes)]


def _in_order(name: str, variable: Variable, reading: Reading, scenes: slice) -> np.ndarray:
    array = np.asarray(variable.array[tuple(scenes if axis == "scene" else slice(None) for axis in reading.axes)])
    axes = [axis.removeprefix("ap_") for axis in reading.axes if axis]
    array = array.reshape([size for axis, size in zip(reading.axes, array.shape, strict=True) if axis])
    if "part" in axes:
        array = joined(array.take(0, axes.index("part")), array.take(1, axes.index("part")), variable.zero)
        axes.remove("part")
    layout = list(LAYOUTS[name])
    rows = layout.index("pilot") if set(axes) & set(GRID) else None
    if rows is not None:
        layout[rows : rows + 1] = GRID
    array = array.transpose(np.argsort([layout.index(axis) for axis in axes], kind="stable"))
    array = np.expand_dims(array, [index for index, axis in enumerate(layout) if axis not in axes])
    return array if rows is None else array.reshape(*array.shape[:rows], -1, *array.shape[rows + len(GRID) :])


def arranged(name: str, variable: Variable, reading: Reading, scenes: slice) -> np.ndarray:
    """These scenes of the variable, with every documented axis in its place. `ap_antenna` takes the antenna's."""
    if reading.sub_slots == 1:
        return _in_order(name, variable, reading, scenes)

    def read(frames: slice) -> np.ndarray:
        block = _in_order(name, variable, reading, frames)
        return block.reshape(*block.shape[:2], reading.sub_slots, -1, block.shape[-1]).swapaxes(1, 2)

    return scenes_of_frames(read, range(scenes.start, scenes.stop), reading.sub_slots)


def split_aps(y: np.ndarray, aps: int, antennas: np.ndarray | None) -> np.ndarray:
    """[scenes, 1, pilot_length, every antenna] to one block per AP, padded with zeros."""
    total = y.shape[-1]
    counts = np.broadcast_to(total // aps if antennas is None else antennas, aps).astype(int)
    if counts.sum() != total:
        raise InputError(f"y has {total} antennas in all, but {aps} APs with these antenna counts have {counts.sum()}.")
    own = np.arange(counts.max()) < counts[:, None]
    columns = ((counts.cumsum() - counts)[:, None] + np.arange(counts.max())) * own
    return np.where(own[:, None], y[:, 0][..., columns].transpose(0, 2, 1, 3), 0)


def antenna_counts(signal: Variable, reading: Reading, aps: int) -> np.ndarray | None:
    """Each AP's, where the signal's cells differ in width."""
    columns, axes = signal.columns, reading.axes
    if columns is None:
        return None
    by_ap = (
        np.moveaxis(columns, axes.index("ap") - len(axes) + 2, 0).reshape(aps, -1) if "ap" in axes else columns[None]
    )
    if (by_ap != by_ap[:, :1]).any():
        raise InputError("An AP's antenna count differs from scene to scene.")
    return by_ap[:, 0]
