"""A stand-in for a tensor, which notes what is done to it.

It holds one AP's part: a row for a tensor [scenes, aps, length], and a matrix for one [scenes, aps, height, length].
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate
from typing import Any

from cadtorch.kernels.rowwise.expression import DEVICES, Node, joined

_ALL = slice(None)


def _apply(function: Callable[..., Node], *operands: Any) -> "Symbol":
    symbols = [each for each in operands if isinstance(each, Symbol)]
    graph = symbols[0].node.graph
    nodes = [each.node if isinstance(each, Symbol) else graph.node_of(each) for each in operands]
    return Symbol(function(*nodes), max(each.ndim for each in symbols))


def _method(function: Callable[..., Node]) -> Callable[..., "Symbol"]:
    return lambda *operands: _apply(function, *operands)


def _reflected(function: Callable[..., Node]) -> Callable[..., "Symbol"]:
    return lambda first, second: _apply(function, second, first)


def _each(operation: str, *constants: float, detail: Any = None) -> Callable[..., Node]:
    return lambda first, *others: first.each(operation, *others, *constants, detail=detail)


_ARITHMETIC = (Node.__add__, Node.__sub__, Node.__mul__, Node.__truediv__)
_COMPARISONS = (_each("if_less", 1, 0), _each("if_at_most", 1, 0))


class Symbol:
    """Its methods mean what those of `torch.Tensor` mean, and the functions of `torch` lead to them by name."""

    def __init__(self, node: Node, ndim: int) -> None:
        self.node, self.ndim = node, ndim

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        keywords = {name: value for name, value in (keywords or {}).items() if name != "inplace"}
        return getattr(cls, function.__name__)(*arguments, **keywords)

    def __bool__(self) -> bool:
        raise TypeError("A row-wise function cannot branch on a tensor or a float. Use torch.where.")

    __add__, __sub__, __mul__, __truediv__ = map(_method, _ARITHMETIC)
    __radd__, __rsub__, __rmul__, __rtruediv__ = map(_reflected, _ARITHMETIC)
    __lt__, __le__ = map(_method, _COMPARISONS)
    __gt__, __ge__ = map(_reflected, _COMPARISONS)
    __neg__, __matmul__ = _method(Node.__neg__), _method(Node.__matmul__)
    relu, where = _method(Node.relu), _method(Node.where)
    exp, log, log1p, sqrt, sigmoid = (_method(_each(name)) for name in ("exp", "log", "log1p", "sqrt", "sigmoid"))
    abs, detach, maximum = (_method(_each(name)) for name in ("abs", "detach", "maximum"))
    clamp_min, clamp_max = _method(_each("at_least")), _method(_each("at_most"))
    add_, relu_ = __add__, relu

    def reciprocal(self) -> "Symbol":
        return 1 / self

    def rsqrt(self) -> "Symbol":
        return 1 / self.sqrt()

    def square(self) -> "Symbol":
        return self * self

    def tanh(self) -> "Symbol":
        return 2 * (2 * self).sigmoid() - 1

    def asinh(self) -> "Symbol":
        size = (self.abs() + (self * self + 1).sqrt()).log()
        return (self < 0).where(-size, size)

    def log_sigmoid(self) -> "Symbol":
        return (self < 0).where(self, 0) - (-self.abs()).exp().log1p()

    def clamp(self, low: Any, high: Any) -> "Symbol":
        return self.clamp_min(low).clamp_max(high)

    def hardtanh(self, min_val: float, max_val: float) -> "Symbol":
        raised = _apply(_each("at_least", detail="open"), self, min_val)
        return raised if max_val == math.inf else _apply(_each("at_most", detail="open"), raised, max_val)

    def minimum(self, other: "Symbol") -> "Symbol":
        return -(-self).maximum(-other)

    def addcmul(self, first: "Symbol", second: "Symbol") -> "Symbol":
        return self + first * second

    def lerp(self, end: "Symbol", weight: Any) -> "Symbol":
        return (weight < 0.5).where(self + weight * (end - self), end - (1 - weight) * (end - self))

    def _axis(self, dim: int) -> int:
        """0 for the height and 1 for the length."""
        axis = dim % self.ndim - self.ndim + 2
        assert axis == 1 or (axis == 0 and self.ndim == 4), "A row-wise function cannot work across scenes or APs."
        return axis

    def __getitem__(self, index: tuple[Any, ...]) -> "Symbol":
        """Only adds or takes away an axis of size 1."""
        if index in ((..., None, _ALL), (_ALL, _ALL, None)):
            return Symbol(self.node, 4)
        assert index == (..., None) or (index == (..., 0) and self.node.shape[1] == 1)
        return Symbol(self.node.transposed(), 4 if index[1] is None else 3)

    @property
    def mT(self) -> "Symbol":
        return Symbol(self.node.transposed(), 4)

    def expand_as(self, other: "Symbol") -> "Symbol":
        return Symbol(self.node.expanded(other.node.shape), other.ndim)

    def narrow(self, dim: int, start: int, length: int) -> "Symbol":
        assert self._axis(dim) == 0
        return Symbol(self.node.rows(start, length), 4)

    def split(self, sizes: Sequence[int], dim: int) -> tuple["Symbol", ...]:
        firsts = accumulate(sizes, initial=0)
        return tuple(self.narrow(dim, first, size) for first, size in zip(firsts, sizes, strict=False))

    def size(self, dim: int) -> int:
        assert self._axis(dim) == 0
        return self.node.shape[0]

    def unbind(self, dim: int) -> tuple["Symbol", ...]:
        return tuple(Symbol(each.node, 3) for each in self.split([1] * self.size(dim), dim))

    @staticmethod
    def cat(tensors: Sequence["Symbol"], dim: int) -> "Symbol":
        assert dim in (2, -2)
        return Symbol(joined([each.node for each in tensors]), 4)

    stack = cat

    def _reduced(self, node: Node, axis: int, keepdim: bool) -> "Symbol":
        assert keepdim or axis == 0
        return Symbol(node, self.ndim if keepdim else 3)

    def sum(self, dim: int, keepdim: bool = False) -> "Symbol":
        return self._reduced(self.node.total(self._axis(dim)), self._axis(dim), keepdim)

    def mean(self, dim: int, keepdim: bool = False) -> "Symbol":
        count = self.node.shape[self._axis(dim)]
        devices = Symbol(self.node.graph.node("number", (1, 1), detail=0), 0)
        return self.sum(dim, keepdim) / (devices if count == DEVICES else count)

    def amax(self, dim: int, keepdim: bool = False) -> "Symbol":
        if self._axis(dim) == 0:
            return self._reduced(reduce(Symbol.maximum, self.unbind(dim)).node, 0, keepdim)
        return self._reduced(self.node.graph.node("max_along", (self.node.shape[0], 1), self.node), 1, keepdim)
