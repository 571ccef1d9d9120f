"""Finding a variable in a file under the name that its author gave it, and making one array of it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from cadtorch._core.errors import InputError
from cadtorch.io.containers.archive import open_container, reading, split_name
from cadtorch.io.containers.iq import PART_NAMES, joined, part_fields, zero_level
from cadtorch.io.containers.stored import OnDisk, is_cell, opaque_in, whole

_PARTS = [
    (f"{{}}{joint}{real}", f"{{}}{joint}{imaginary}") for real, imaginary in PART_NAMES for joint in ("_", ".", "")
] + [("real_{}", "imag_{}"), ("re_{}", "im_{}")]
_LISTED_NAMES = 40
_PROBED_VALUES = 2**16


@dataclass(frozen=True)
class Variable:
    """An array of numbers in a file."""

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

    @property
    def is_complex(self) -> bool:
        return self.array.dtype.kind == "c"

    @cached_property
    def zero(self) -> float:
        """The value that stands for no signal, if this variable holds I, Q or both."""
        return zero_level(self.probe()) if self.array.dtype.kind == "u" else 0.0

    def __str__(self) -> str:
        return f"{self.source} {list(self.shape)}"

    def probe(self) -> np.ndarray:
        """A sample of its values: one corner, cut short along the longest axes."""
        kept = list(self.shape)
        while math.prod(kept) > _PROBED_VALUES:
            kept[int(np.argmax(kept))] //= 2
        return self.array[tuple(slice(size) for size in kept)]

    def read(self) -> np.ndarray:
        return whole(self.array, self.source)


def _first(value: Any) -> Any:
    """The first element, through any depth of cells."""
    while isinstance(value, np.ndarray):
        value = value.flat[0] if value.size else ""
    return value.item() if isinstance(value, np.generic) else value


def _stacked(source: str, cells: list[Variable], shape: tuple[int, ...]) -> Variable:
    """A cell array as one array. Matrices may differ in their number of columns, which are antennas."""
    grid, shapes = tuple(size for size in shape if size > 1) or (1,), {cell.shape for cell in cells}
    items, columns = [cell.read() for cell in cells], cells[0].columns
    if len(shapes) > 1:
        if cells[0].cell_axes or any(len(each) != 2 for each in shapes) or len({each[0] for each in shapes}) > 1:
            raise InputError(
                f"The cells of {source} differ in shape, {sorted(shapes)[:3]}. Only the antenna count may differ, "
                "as the columns of a [pilot_length, antennas] matrix."
            )
        columns = np.reshape([item.shape[1] for item in items], grid)
        items = [np.pad(item, ((0, 0), (0, columns.max() - item.shape[1]))) for item in items]
    return Variable(source, np.stack(items).reshape(*grid, *items[0].shape), len(grid) + cells[0].cell_axes, columns)


def _field(records: Any, name: str) -> OnDisk:
    return OnDisk(records.shape, records.dtype[name], lambda slices: records[slices][name])


class Finder:
    """The variables of an open file, which `stack` closes.

    Args:
        mapping: the file's name for each of ours, or its two names for the real and the imaginary part.
        notes: gains a line for everything that is inferred.
    """

    def __init__(self, file: str | Path, stack: ExitStack, mapping: Mapping[str, Any], notes: list[str]) -> None:
        self.path, self.mapping, self.notes = Path(file).expanduser(), dict(mapping), notes
        self._values, self.matlab = open_container(self.path, stack)
        self.names = [name for name in self._values if not name.startswith("__")]

    def listing(self) -> str:
        """A sentence that names what the file holds."""
        more = ", ..." if len(self.names) > _LISTED_NAMES else ""
        return f"{self.path.name} holds: {', '.join(self.names[:_LISTED_NAMES]) or 'nothing'}{more}."

    def note(self, line: str) -> None:
        """Add a line to the notes, once."""
        if line not in self.notes:
            self.notes.append(line)

    def matches(self, wanted: str, taken: Sequence[Any] = ()) -> list[str]:
        """The file's names that fit: the exact one, or else one in another letter case, or else one inside a struct."""
        wanted = wanted.strip("/").replace("/", ".")
        names = [each for each in self._values if each not in taken]
        found = (
            [each for each in names if each == wanted]
            or [each for each in names if each.lower() == wanted.lower()]
            or [each for each in names if each.lower().endswith(f".{wanted.lower()}")]
        )
        return list({self._values[each]: each for each in found}.values())  # links give a value several names

    def _match(self, wanted: str, name: str) -> str | None:
        found = self.matches(wanted, [each for other, each in self.mapping.items() if other != name])
        if len(found) > 1:
            raise InputError(f"{name} could be any of {', '.join(found)}. Choose one with variables.{name}={found[0]}.")
        return found[0] if found else None

    def sources(self, name: str) -> list[str]:
        """The file's names for one of our variables: one, two for its real and imaginary parts, or none."""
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

    def choose(self, stated: str | None, usual: Sequence[str], or_only_array: bool = False) -> str:
        """The name after `FILE:`; or else the file's only variable, or its only one with a usual name."""
        found = self.names
        if stated:
            found = self.matches(stated) or ([stated] if self.sources(stated) else [])
        elif len(found) > 1:
            found = [name for name in self.names if name.lower().split(".")[-1] in usual]
            found = found or [name for name in usual if len(self.sources(name)) == 2]
            found = found or [name for name in self.names if or_only_array and self._is_array(name)]
        if len(found) != 1:
            wanted = f"{'several variables' if found else 'no variable'} that could be {stated or usual[0]}"
            raise InputError(f"{self.path} has {wanted}. Name yours, as {self.path.name}:NAME. {self.listing()}")
        return found[0]

    def _is_array(self, source: str) -> bool:
        with suppress(InputError):
            return math.prod(self._variable(source, self._load(source), True).shape) > 1
        return False

    def stored(self, name: str) -> Any:
        """The value as its format's reader gives it; None if absent."""
        sources = self.sources(name)
        return self._values[sources[0]]() if sources else None

    def _load(self, source: str) -> Any:
        value = self._values[source]()
        if opaque := opaque_in(value):
            raise InputError(f"{source} holds a MATLAB {opaque.kind}. Save it as an array of numbers or text.")
        return value

    def raw(self, name: str) -> Any:
        """The value in memory, with its cells and its text; None if absent."""
        sources = self.sources(name)
        return whole(self._load(sources[0]), sources[0]) if sources else None

    def _variable(self, source: str, value: Any, is_signal: bool) -> Variable:
        if is_cell(value) and value.size:
            return _stacked(source, [self._variable(source, item, is_signal) for item in value.flat], value.shape)
        if len(fields := value.dtype.names or ()) == 2:
            if not part_fields(value.dtype):
                self.note(
                    f"Warning: the fields {' and '.join(fields)} of {source} are read as real and imaginary part."
                )
            parts = [Variable(source, _field(value, field)) for field in part_fields(value.dtype) or fields]
            return self._joined(source, *parts, is_signal=is_signal)
        if value.dtype.kind not in "biufc" or 0 in value.shape:
            raise InputError(
                f"{source} must hold numbers, but it {'is empty' if 0 in value.shape else 'holds text or objects'}."
            )
        return Variable(source, whole(value, source) if scipy.sparse.issparse(value) else value)

    def _joined(self, source: str, real: Variable, imaginary: Variable, *, is_signal: bool) -> Variable:
        if real.shape != imaginary.shape:
            raise InputError(f"The parts {real} and {imaginary} differ in shape.")
        zero = 0.0
        if is_signal and real.zero and imaginary.zero:
            zero = zero_level(np.stack([real.probe(), imaginary.probe()]))
            self.note(f"{source} is unsigned, and its zero is taken to be {zero:g}.")
        dtype = np.result_type(real.array.dtype, imaginary.array.dtype, np.complex64)
        array = OnDisk(real.shape, dtype, lambda slices: joined(real.array[slices], imaginary.array[slices], zero))
        return Variable(source, array, real.cell_axes, real.columns)

    def numbers(self, name: str, is_signal: bool = False) -> Variable | None:
        """One array, from cells, records or two parts. Unsigned I and Q of a signal are centred on their zero."""
        parts = [self._variable(source, self._load(source), is_signal) for source in self.sources(name)]
        source = " + j ".join(part.source for part in parts)
        if parts and source != name and self.mapping.get(name) is None:
            self.note(f"{name or 'The signal'} is read from {source}.")
        return self._joined(source, *parts, is_signal=is_signal) if len(parts) == 2 else next(iter(parts), None)

    def needed(self, name: str, is_signal: bool = False) -> Variable:
        """As `numbers`, for a variable that must be there."""
        variable = self.numbers(name, is_signal)
        if variable is None:
            raise InputError(f"The variable {name} is missing. {self.listing()} Name yours with variables.{name}=NAME.")
        return variable

    def vector(self, name: str) -> np.ndarray | None:
        """A number or a vector, flattened. Like the readers below, it gives None if the file lacks the variable."""
        variable = self.numbers(name)
        if variable is not None and sum(size > 1 for size in variable.shape) > 1:
            raise InputError(f"{variable} must be a number or a vector.")
        return None if variable is None else variable.read().reshape(-1)

    def number(self, name: str) -> int | float | None:
        """One real number, as an int if it is whole."""
        values = self.vector(name)
        if values is None:
            return None
        if len(values) > 1 or values.dtype.kind == "c":
            raise InputError(f"{name} must be one real number, but it holds {len(values):,} of type {values.dtype}.")
        return int(values[0]) if float(values[0]).is_integer() else float(values[0])

    def whole_number(self, name: str) -> int | None:
        if isinstance(value := self.number(name), float):
            raise InputError(f"{name} must be one whole number, not {value}.")
        return value

    def texts(self, name: str) -> list[str] | None:
        value = self.raw(name)
        if value is None:
            return None
        words = [_first(item) for item in value.reshape(-1)]
        words = [f"{word:.15g}" if isinstance(word, float) else word for word in words]
        texts = [word.decode("utf-8", "backslashreplace") if isinstance(word, bytes) else str(word) for word in words]
        return [text.rstrip() for text in texts] if self.matlab and value.dtype != object else texts

    def word(self, name: str) -> str | None:
        """None unless the variable is one piece of text."""
        value = self.raw(name)
        is_word = value is not None and value.size == 1 and isinstance(_first(value), str | bytes)
        return (self.texts(name) or [])[0] if is_word else None


@contextmanager
def opened(path: Path, notes: list[str]) -> Iterator[Finder]:
    """The variables of a file, for as long as the block lasts."""
    with ExitStack() as stack, reading(path):
        yield Finder(path, stack, {}, notes)


def read_array(file: str | Path, *usual_names: str) -> np.ndarray:
    """The one array that `FILE:NAME` picks; or else the file's only array, or the only one with a usual name."""
    path, name = split_name(file)
    with opened(path, []) as finder:
        return finder.needed(finder.choose(name, usual_names), is_signal=True).read()
