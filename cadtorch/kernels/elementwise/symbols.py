"""A stand-in for a tensor, which notes what is done to it.

It holds a NumPy array of `Node`s. The axes of scenes, APs and devices have size 1 there, and are left to the C loop.
Any other axis, such as that of an AP's neighbours, is written out, so NumPy does its indexing and broadcasting.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from cadtorch.kernels.elementwise.expression import Node


def _nodes(value: Any) -> Any:
    return value.nodes if isinstance(value, Symbol) else float(value)


def _apply(operation: str, *operands: Any) -> "Symbol":
    each = np.frompyfunc(partial(Node, operation), len(operands), 1)
    return Symbol(np.asarray(each(*map(_nodes, operands)), dtype=object))


def _method(operation: str) -> Callable[..., "Symbol"]:
    return lambda *operands: _apply(operation, *operands)


def _reflected(operation: str) -> Callable[..., "Symbol"]:
    return lambda first, second: _apply(operation, second, first)


def where(test: Any, then: Any, otherwise: Any) -> "Symbol":
    return _apply("where", test, then, otherwise)


class Symbol:
    """Its methods mean what those of `torch.Tensor` mean, and the functions of `torch` lead to them by name."""

    def __init__(self, nodes: np.ndarray) -> None:
        self.nodes = nodes

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        keywords = {name: value for name, value in (keywords or {}).items() if name != "inplace"}
        return getattr(cls, function.__name__)(*arguments, **keywords)

    def __bool__(self) -> bool:
        raise TypeError("An element-wise function cannot branch on a tensor or a float. Use torch.where.")

    __add__, __sub__, __mul__, __truediv__ = map(_method, ("add", "subtract", "multiply", "divide"))
    __radd__, __rsub__, __rmul__, __rtruediv__ = map(_reflected, ("add", "subtract", "multiply", "divide"))
    __lt__, __le__ = map(_method, ("less", "at_most"))
    __gt__, __ge__ = map(_reflected, ("less", "at_most"))
    __neg__, exp, log, log1p, sqrt = map(_method, ("negate", "exp", "log", "log1p", "sqrt"))
    sigmoid, detach = map(_method, ("sigmoid", "detach"))
    where = staticmethod(where)

    def reciprocal(self) -> "Symbol":
        return 1 / self

    def rsqrt(self) -> "Symbol":
        return 1 / self.sqrt()

    def square(self) -> "Symbol":
        return self * self

    def abs(self) -> "Symbol":
        return where(self < 0, -self, self)

    def relu(self) -> "Symbol":
        return where(self <= 0, 0, self)

    def log_sigmoid(self) -> "Symbol":
        return where(self < 0, self, 0) - (-self.abs()).exp().log1p()

    def clamp_min(self, low: Any) -> "Symbol":
        return where(self < low, low, self)

    def clamp_max(self, high: Any) -> "Symbol":
        return where(self > high, high, self)

    def clamp(self, low: Any, high: Any) -> "Symbol":
        return self.clamp_min(low).clamp_max(high)

    def hardtanh(self, min_val: float, max_val: float) -> "Symbol":
        raised = where(self <= min_val, min_val, self)
        return raised if max_val == math.inf else where(raised >= max_val, max_val, raised)

    def maximum(self, other: "Symbol") -> "Symbol":
        return where(other <= other, self.clamp_min(other), other)  # a NaN on either side stays

    def minimum(self, other: "Symbol") -> "Symbol":
        return -(-self).maximum(-other)

    def addcmul(self, first: "Symbol", second: "Symbol") -> "Symbol":
        return self + first * second

    def lerp(self, end: "Symbol", weight: Any) -> "Symbol":
        return where(weight < 0.5, self + weight * (end - self), end - (1 - weight) * (end - self))

    def __getitem__(self, index: Any) -> "Symbol":
        return Symbol(self.nodes[index])

    def unbind(self, dim: int) -> tuple["Symbol", ...]:
        return tuple(Symbol(each) for each in np.moveaxis(self.nodes, dim, 0))

    @staticmethod
    def stack(tensors: Sequence["Symbol"], dim: int) -> "Symbol":
        return Symbol(np.stack([each.nodes for each in tensors], dim))

    def sum(self, dim: int, keepdim: bool = False) -> "Symbol":
        """Over the devices, which needs `keepdim`, or over an axis that is written out."""
        if dim != -1:
            return Symbol(self.nodes.sum(dim, keepdims=keepdim))
        assert keepdim
        return Symbol(np.frompyfunc(lambda node: Node("sum", node) if node.varies else node, 1, 1)(self.nodes))

    def amax(self, dim: int) -> "Symbol":
        """Over an axis that is written out."""
        assert dim != -1
        return reduce(Symbol.maximum, self.unbind(dim))
