"""Takes the tensors and floats out of nested tuples, and puts them back. PyTorch's pytrees are too slow per call."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxtyping import Float, Int
from torch import Tensor

from cadtorch.kernels.rowwise.symbols import Symbol


class Gathered(NamedTuple):
    """As an argument of a row-wise function, it stands for `whole()`, which the C code need not build."""

    table: Float[Tensor, "*scenes senders devices"]
    rows: Int[Tensor, "aps slots"]

    def whole(self) -> Float[Tensor, "*scenes aps slots devices"]:
        """For each AP, its rows of the table."""
        return self.table.index_select(-2, self.rows.flatten()).unflatten(-2, self.rows.shape)

    def added_up(self, per_link: Float[Tensor, "scenes aps slots devices"]) -> Float[Tensor, "scenes senders devices"]:
        """The adjoint of `whole`."""
        total = per_link.new_zeros(len(per_link), *self.table.shape[1:])
        return total.index_add_(1, self.rows.flatten(), per_link.flatten(1, 2))


def _like(kind: type, parts: list[Any]) -> Any:
    return tuple(parts) if kind is tuple else kind(*parts)


def made_whole(value: Any) -> Any:
    """With a tensor in place of each `Gathered`."""
    if isinstance(value, Gathered):
        return value.whole()
    return _like(type(value), [made_whole(each) for each in value]) if isinstance(value, tuple) else value


def split(value: Any, tensors: list[Any], numbers: list[float]) -> Any:
    """Appends to the two lists, and returns the layout of `value`, which can key a cache."""
    if isinstance(value, (Tensor, Symbol)):
        tensors.append(value)
        return Tensor
    if isinstance(value, float):
        numbers.append(value)
        return float
    if isinstance(value, tuple):
        return type(value), *[split(each, tensors, numbers) for each in value]
    return value


def leaves(layout: Any, parent: type = tuple) -> Iterator[type]:
    """For each tensor, the type of the tuple that holds it."""
    if layout is Tensor:
        yield parent
    for each in layout[1:] if isinstance(layout, tuple) else ():
        yield from leaves(each, layout[0])


def rejoined(layout: Any, tensors: Iterator[Any], numbers: Iterator[Any]) -> Any:
    """The reverse of `split`. Each `Gathered` is made whole."""
    if layout is Tensor or layout is float:
        return next(tensors if layout is Tensor else numbers)
    if not isinstance(layout, tuple):
        return layout
    parts = [rejoined(each, tensors, numbers) for each in layout[1:]]
    if layout[0] is Gathered:
        table, rows = parts
        return Symbol(table.node.gathered(rows.node), 4) if isinstance(table, Symbol) else Gathered(table, rows).whole()
    return _like(layout[0], parts)
