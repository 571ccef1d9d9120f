"""Pilots that a file gives as the rows of a DFT, in place of their matrix."""

import math
from typing import Any

import numpy as np

from cadtorch.core.dft import DFTPilots
from cadtorch.core.errors import InputError
from cadtorch.core.observation import Observation
from cadtorch.io.containers.variables import Finder

VARIABLES = ("dft_rows", "dft_size", "dft_columns")
_LARGEST_MATRIX = 2**24
"""DFT pilots with more entries are written as their rows. Smaller ones are of more use as a matrix."""


def _count(finder: Finder, name: str) -> int | None:
    values = finder.vector(name)
    if values is not None and (len(values) > 1 or values.dtype.kind == "c" or values[0] % 1):
        raise InputError(f"{name} must be one whole number.")
    return None if values is None else int(values[0])


def dft_in(finder: Finder, index_base: int) -> DFTPilots | None:
    """None for a file without `dft_rows`. A matrix of pilots comes first, unless the user has named the rows."""
    has_matrix = finder.sources("pilots") or finder.sources("codebook")
    rows = None if has_matrix and not finder.mapping.get("dft_rows") else finder.vector("dft_rows")
    if rows is None:
        return None
    size, columns = _count(finder, "dft_size"), _count(finder, "dft_columns")
    if size is None:
        raise InputError(f"dft_rows needs dft_size, the length of the DFT. {finder.listing()}")
    if rows.dtype.kind not in "iuf":
        raise InputError("dft_rows must list the numbers of the rows, and not mark them or hold their entries.")
    try:
        pilots = DFTPilots(rows.astype(float) - index_base, size if columns is None else columns, size)
    except InputError as error:
        raise InputError(f"dft_rows, counted from {index_base}, dft_size or dft_columns: {error}") from None
    finder.notes.append(f"The pilots are exp(-2πj row device / {size}). For the other sign, negate dft_rows.")
    return pilots


def pilot_arrays(observation: Observation, index_base: int) -> dict[str, Any]:
    """The variables that a file holds these pilots in."""
    pilots = observation.compact_pilots
    if not isinstance(pilots, DFTPilots) or math.prod(pilots.shape) <= _LARGEST_MATRIX:
        return {"pilots": observation.replace().pilots.numpy(force=True)}  # only the copy keeps the matrix
    rows = pilots.rows.numpy(force=True) + index_base
    return dict(zip(VARIABLES, map(np.float64, (rows, pilots.size, pilots.devices)), strict=True))
