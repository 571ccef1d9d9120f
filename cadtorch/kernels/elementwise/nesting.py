"""Takes the tensors and floats out of nested tuples, and puts them back. PyTorch's pytrees are too slow per call."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from cadtorch.kernels.elementwise.symbols import Symbol


def split(value: Any, tensors: list[Any], numbers: list[float]) -> Any:
    """Appends to the two lists, and returns the layout of `value`, which can key a cache."""
    if isinstance(value, Tensor | Symbol):
        tensors.append(value)
        return Tensor
    if isinstance(value, float):
        numbers.append(value)
        return float
    if isinstance(value, tuple):
        return type(value), *[split(each, tensors, numbers) for each in value]
    return value


def joined(layout: Any, tensors: Iterator[Any], numbers: Iterator[Any]) -> Any:
    """The reverse of `split`."""
    if layout is Tensor or layout is float:
        return next(tensors if layout is Tensor else numbers)
    if not isinstance(layout, tuple):
        return layout
    parts = [joined(each, tensors, numbers) for each in layout[1:]]
    return tuple(parts) if layout[0] is tuple else layout[0](*parts)
