"""Finding a variable in a file under the name that its author gave it, and making one array of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from cadtorch.core.errors import InputError
from cadtorch.io.containers.archive import Container
from cadtorch.io.containers.stored import OnDisk, is_cell, opaque_in, whole

_PARTS = [
    (f"{{}}{joint}{real}", f"{{}}{joint}{imaginary}")
    for real, imaginary in (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))
    for joint in ("_", ".", "")
] + [("real_{}", "imag_{}"), ("re_{}", "im_{}")]


@dataclass(frozen=True)
class Variable:
    source: str
    """Its name in the file."""
    array: Any
    cell_axes: int = 0
    """How many leading axes come from a cell array."""
    columns: np.ndarray | None = None
    """Each cell's own width, where the cells were padded to the widest."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape)

    def read(self) -> Any:
        return whole(self.array, self.source)


def _first(value: Any) -> Any:
    """The first element, through any depth of cells."""
    while isinstance(value, np.ndarray):
        value = value.flat[0] if value.size else ""
    return value.item() if isinstance(value, np.generic) else value


def _stack_cells(source: str, cells: np.ndarray) -> Variable:
    grid = tuple(size for size in cells.shape if size > 1) or (1,)
    items = [item.toarray() if scipy.sparse.issparse(item) else np.asarray(item) for item in cells.flat]
    if any(item.dtype == object for item in items):
        inner = [_stack_cells(source, item) for item in items]
        if len({each.shape for each in inner}) > 1:
            raise InputError(f"The cells of {source} hold cell arrays of different sizes.")
        array = np.stack([each.array for each in inner]).reshape(*grid, *inner[0].shape)
        return Variable(source, array, len(grid) + inner[0].cell_axes, inner[0].columns)
    shapes = {item.shape for item in items}
    if len(shapes) > 1:
        if any(len(shape) != 2 for shape in shapes) or len({shape[0] for shape in shapes}) > 1:
            raise InputError(
                f"The cells of {source} differ in shape, {sorted(shapes)[:3]}. Only the antenna count may differ, "
                "as the columns of a [pilot_length, antennas] matrix."
            )
        columns = np.array([item.shape[1] for item in items])
        items = [np.pad(item, ((0, 0), (0, columns.max() - item.shape[1]))) for item in items]
        return Variable(source, np.stack(items).reshape(*grid, *items[0].shape), len(grid), columns.reshape(grid))
    return Variable(source, np.stack(items).reshape(*grid, *items[0].shape), len(grid))


class Finder:
    """`mapping` takes our names to the file's, or to a pair of names for the real and imaginary parts."""

    def __init__(
        self, container: Container, mapping: Mapping[str, str | Sequence[str] | None], notes: list[str]
    ) -> None:
        self.container, self.mapping, self.notes = container, mapping, notes

    def listing(self) -> str:
        return self.container.listing()

    def _match(self, wanted: str, name: str) -> str | None:
        taken = {each for other, each in self.mapping.items() if other != name and isinstance(each, str)}
        found = self.container.matches(wanted, taken)
        if len(found) > 1:
            raise InputError(f"{name} could be any of {', '.join(found)}. Choose one with variables.{name}={found[0]}.")
        return found[0] if found else None

    def sources(self, name: str) -> list[str]:
        """One name in the file, two for real and imaginary parts, or none."""
        stated = self.mapping.get(name)
        if isinstance(stated, str) or stated is None:
            wanted = stated or name
            choices = [[wanted], *([part.format(wanted) for part in pair] for pair in _PARTS)]
        elif len(stated) == 2:
            choices = [list(stated)]
        else:
            raise InputError(f"variables.{name} must be a name, or [real,imaginary].")
        for choice in choices:
            found = [each for wanted in choice if (each := self._match(wanted, name))]
            if len(found) == len(choice):
                return found
        if stated is not None:
            raise InputError(f"variables.{name} is {stated}, which is not in the file. {self.listing()}")
        return []

    def raw(self, name: str) -> Any:
        """The value as it is stored, cells and text included; None if absent."""
        sources = self.sources(name)
        return whole(self._load(sources[0]), sources[0]) if sources else None

    def _load(self, source: str) -> Any:
        value = self.container.values[source]()
        if opaque := opaque_in(value):
            raise InputError(f"{source} holds a MATLAB {opaque.kind}. Save it as an array of numbers or text.")
        return value

    def _one(self, source: str) -> Variable:
        value = self._load(source)
        variable = _stack_cells(source, value) if is_cell(value) and value.size else Variable(source, value)
        if variable.array.dtype.kind not in "biufc" or 0 in variable.shape:
            raise InputError(
                f"{source} must hold numbers, but it {'is empty' if 0 in variable.shape else 'holds text or objects'}."
            )
        return variable

    def numbers(self, name: str) -> Variable | None:
        parts = [self._one(source) for source in self.sources(name)]
        if not parts:
            return None
        source = " + j ".join(part.source for part in parts)
        if source != name and self.mapping.get(name) is None:
            self.notes.append(f"{name} is read from {source}.")
        if len(parts) == 1:
            return parts[0]
        real, imaginary = parts
        if real.shape != imaginary.shape:
            raise InputError(
                f"{real.source} has shape {list(real.shape)}, but {imaginary.source} has {list(imaginary.shape)}."
            )
        joined = OnDisk(real.shape, np.dtype(complex), lambda slices: real.array[slices] + 1j * imaginary.array[slices])
        return Variable(source, joined, real.cell_axes, real.columns)

    def vector(self, name: str) -> np.ndarray | None:
        variable = self.numbers(name)
        if variable is not None and sum(size > 1 for size in variable.shape) > 1:
            raise InputError(
                f"{variable.source} must be a number or a vector, but its shape is {list(variable.shape)}."
            )
        return None if variable is None else np.asarray(variable.read()).reshape(-1)

    def word(self, name: str) -> str | None:
        """None unless the variable is one piece of text."""
        sources = self.sources(name)
        value = self._load(sources[0]) if sources else None
        if isinstance(value, np.ndarray) and is_cell(value) and value.size == 1:
            value = value.item()
        is_word = value is not None and value.dtype.kind in "SU" and value.size == 1
        return (self.texts(name) or [])[0] if is_word else None

    def texts(self, name: str) -> list[str] | None:
        value = self.raw(name)
        if value is None:
            return None
        words = [_first(item) for item in np.asarray(value).reshape(-1)]
        words = [f"{word:.15g}" if isinstance(word, float) else word for word in words]
        texts = [word.decode("utf-8", "backslashreplace") if isinstance(word, bytes) else str(word) for word in words]
        return [text.rstrip() for text in texts] if self.container.matlab and value.dtype != object else texts
