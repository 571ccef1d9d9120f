"""Pilots that are rows of a DFT, held as the rows' numbers in place of an L x N matrix."""

import copy
import math
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Complex, Int
from torch import Tensor

from cadtorch._core.errors import InputError, check_count
from cadtorch._core.limits import require_memory
from cadtorch._core.pytree import pytree

_LARGEST_SIZE = 2**31
"""A row's number times a column's must fit in 64 bits."""
_PEAK_BYTES_PER_ENTRY = 64
"""While the matrix is built, or a detector works on copies of it."""


@pytree("devices", "size")
class DFTPilots:
    """S[l, n] = exp(-2πj rows[l] n / size), as in `scipy.linalg.dft(size)[rows, :devices]`. Give it as `pilots`.

    Args:
        rows: [pilot_length] whole numbers, from 0. Negate them for rows of the inverse DFT.
        devices: N, the number of columns.
        size: the DFT's length, where that is more than `devices`.
    """

    ndim = 2

    def __init__(self, rows: Any, devices: int, size: int | None = None) -> None:
        check_count("The DFT's number of devices", devices, 1, _LARGEST_SIZE)
        self.devices, self.size = int(devices), devices if size is None else size
        check_count("The DFT's size", self.size, devices, _LARGEST_SIZE)
        self.size = int(self.size)
        if not (isinstance(rows, Tensor) and rows.is_meta):
            rows = torch.tensor(
                _whole_numbers(rows, self.size), device=rows.device if isinstance(rows, Tensor) else None
            )
        self.rows: Int[Tensor, " pilot_length"] = rows % self.size

    def __repr__(self) -> str:
        return f"DFTPilots(pilot_length={len(self.rows)}, devices={self.devices}, size={self.size})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DFTPilots) and repr(self) == repr(other) and torch.equal(self.rows, other.rows)

    def __hash__(self) -> int:
        return hash(repr(self))

    @property
    def shape(self) -> tuple[int, int]:
        """That of the matrix."""
        return len(self.rows), self.devices

    def to(self, device: torch.device | str | None) -> Self:
        """The same pilots on `device`."""
        moved = copy.copy(self)
        moved.rows = self.rows.to(device)
        return moved

    def columns(
        self, indices: Int[Tensor, "*batch count"], dtype: torch.dtype = torch.complex64
    ) -> Complex[Tensor, "*batch pilot_length count"]:
        """The pilots of these devices."""
        return self._entries(self.rows, indices[..., None], dtype).mT

    def _entries(self, rows: Tensor, columns: Tensor, dtype: torch.dtype) -> Tensor:
        turns = (-rows * columns % self.size).to(dtype.to_real()) / self.size
        return torch.polar(torch.ones_like(turns), 2 * math.pi * turns)

    def matrix(self, dtype: torch.dtype = torch.complex64) -> Complex[Tensor, "pilot_length devices"]:
        """S itself, if it fits in memory."""
        require_memory(
            _PEAK_BYTES_PER_ENTRY * math.prod(self.shape),
            f"The whole {len(self.rows)} x {self.devices:,} matrix of these DFT pilots",
            "Detectors such as cad and ml_local do without it.",
        )
        return self._entries(self.rows[:, None], torch.arange(self.devices, device=self.rows.device), dtype)


def _whole_numbers(rows: Any, size: int) -> np.ndarray:
    values = np.asarray(rows.tolist() if isinstance(rows, Tensor) else rows)
    if values.dtype.kind not in "iuf" or values.ndim != 1 or not values.size:
        raise InputError(f"A DFT's rows must be a list of row numbers, not {values.dtype} of {list(values.shape)}.")
    if not ((np.abs(values) < size) & (values == np.round(values))).all():
        raise InputError(f"A DFT's rows must be whole numbers below its size, {size:,}, counting from 0.")
    return values.astype(np.int64)


def columns_of(
    pilots: Complex[Tensor, "pilot_length devices"] | DFTPilots, indices: Int[Tensor, "*batch count"]
) -> Complex[Tensor, "*batch pilot_length count"]:
    """The pilots of these devices, from either form."""
    return pilots.columns(indices) if isinstance(pilots, DFTPilots) else pilots.T[indices].mT
