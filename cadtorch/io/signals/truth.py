"""What was really sent, as people store it: masks, lists of indices, and messages with their code."""

from collections.abc import Sequence

import numpy as np

from cadtorch._core.errors import InputError
from cadtorch.io.containers.variables import Finder
from cadtorch.unsourced import CodedScheme, TreeCode
from cadtorch.unsourced.bits import as_bits, as_bytes


def is_mask(finder: Finder, pilots_shape: tuple[int, ...]) -> bool:
    """Whether `active` holds a 0 or 1 per device, and is not a list of indices."""
    value = finder.raw("active")
    if value is None or 0 in value.shape:
        return False
    cells = list(value.flat) if value.dtype == object else [value]
    return all(
        np.isin(cell, (0, 1)).all() and (cell.size > 2 or cell.dtype == bool or cell.size == max(pilots_shape))
        for cell in cells
    )


def active_from_indices(
    finder: Finder, scenes: int, devices: int, base: int, axes: Sequence[str] | None
) -> list[np.ndarray] | None:
    """Each scene's active devices, from 0."""
    value = finder.raw("active")
    if value is None:
        return None
    if value.dtype == object:
        lists = [np.ravel(cell) for cell in value.flat]
    elif scenes == 1 and sum(size > 1 for size in value.shape) <= 1:
        lists = [np.ravel(value)]
    else:
        table = value.reshape(len(value), -1) if value.ndim else value.reshape(1, 1)
        if not axes and table.shape == (scenes, scenes):
            raise InputError(
                "active is a square table of indices. State axes.active=[scene,device] or axes.active=[device,scene]."
            )
        lists = list(table if (axes[0] == "scene" if axes else len(table) == scenes) else table.T)
    if len(lists) != scenes:
        raise InputError(
            f"active has shape {list(value.shape)}, which is neither a mask nor a list for each of {scenes} scene(s)."
        )
    for each in lists:
        if (
            each.dtype.kind not in "biuf"
            or not np.isin(each, np.arange(devices) + base).all()
            or len(set(each)) < len(each)
        ):
            raise InputError(
                f"active must be 0/1 for each device, or list distinct devices from {base} to {devices - 1 + base}. "
                "index_base=0 or index_base=1 says where indices start."
            )
    finder.notes.append(f"active is read as indices of devices, counted from {base}.")
    return [each.astype(int) - base for each in lists]


def code_in(finder: Finder, codewords: int) -> TreeCode | None:
    """The tree code of a file of frames; None for a file without `parity_bits`."""
    parity = finder.vector("parity_bits")
    if parity is None:
        return None
    checks, seed, block_bits = (
        finder.numbers("parity_checks"),
        finder.whole_number("code_seed"),
        codewords.bit_length() - 1,
    )
    if checks is None and seed is None:
        raise InputError("The file has parity_bits, but neither parity_checks nor code_seed.")
    if codewords != 2**block_bits or (parity % 1).any():
        raise InputError(f"The codebook needs a power of 2 of columns, not {codewords}, and parity_bits whole numbers.")
    bits = [int(each) for each in parity]
    message_bits = block_bits * len(bits) - sum(bits)
    return TreeCode(message_bits, block_bits, bits, seed or 0, checks and checks.read())


def messages_in(finder: Finder, code: TreeCode | CodedScheme, frames: int) -> list[list[bytes]] | None:
    """What was sent in each frame, if the file has it."""
    variable = finder.numbers("messages")
    if variable is None:
        return None
    bits = variable.read()
    bits = bits[None] if bits.ndim == 2 else bits
    if bits.ndim != 3 or len(bits) != frames or bits.shape[2] != code.message_bits:
        raise InputError(
            f"messages has shape {list(variable.shape)}, but it must be "
            f"[{frames} frames, devices, {code.message_bits} bits]."
        )
    return [as_bytes(frame) for frame in as_bits(bits, code.message_bits)]
