"""Values as files store them: arrays that stay on disk, cell arrays, and structs at any depth."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from cadtorch._core.limits import require_memory

Loaders = dict[str, Callable[[], Any]]
"""By dotted name. A loader gives an array, an `OnDisk`, a sparse matrix, an object array for a cell array, or an
`Opaque`."""


@dataclass(frozen=True)
class OnDisk:
    """An array that is read a slice at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple[slice, ...]], np.ndarray]

    def __getitem__(self, slices: tuple[slice, ...]) -> np.ndarray:
        return self.read(slices)


@dataclass(frozen=True)
class Opaque:
    """A MATLAB object that is no array of numbers or of text."""

    kind: str
    as_csv: Callable[[], str] | None = None
    """For a table."""


def whole(value: Any, name: str) -> Any:
    """`value` in memory, and dense."""
    if isinstance(value, OnDisk) or scipy.sparse.issparse(value):
        size = math.prod(value.shape) * value.dtype.itemsize
        require_memory(2 * size, f"{name}, of shape {list(value.shape)},", "Use less data.")
        return value[(slice(None),) * len(value.shape)] if isinstance(value, OnDisk) else value.toarray()
    return value


def is_cell(value: Any) -> bool:
    """Whether `value` is a cell array."""
    return isinstance(value, np.ndarray) and value.dtype == object


def opaque_in(value: Any) -> Opaque | None:
    """The first object in `value`, through any depth of cells."""
    if is_cell(value):
        return next(filter(None, map(opaque_in, value.flat)), None)
    return Opaque("struct") if isinstance(value, dict) else value if isinstance(value, Opaque) else None


def cells(items: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    """A cell array of these items, whatever their own shapes."""
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array.reshape(shape)


def _fields(value: Any) -> Mapping[str, Any] | None:
    """None unless `value` is a struct. A cell array of structs has a cell array for each field that they share."""
    if isinstance(value, dict):
        return value
    if not is_cell(value) or not value.size:
        return None
    structs = []
    for item in value.flat:
        if (struct := _fields(item)) is None:
            return None
        structs.append(struct)
    shared = [key for key in structs[0] if all(key in struct for struct in structs)]
    return {key: cells([struct[key] for struct in structs], value.shape) for key in shared}


def flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The values in structs and dictionaries, under dotted names."""
    fields = _fields(value)
    if fields is None:
        yield name, value
    for key, item in (fields or {}).items():
        yield from flatten(f"{name}.{key}".lstrip("."), item)
