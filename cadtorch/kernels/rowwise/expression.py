"""What one AP computes, as a graph of operations on matrices. A matrix's rows usually run along the devices."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Union

DEVICES = -1
"""In place of a length: the number of devices, whatever it is."""
VIEWS = ("rows", "transpose", "expand", "detach")
"""Operations that move no values."""

Operand = Union["Node", float]
Shape = tuple[int, int]


class ShapeError(ValueError):
    """The operands do not fit each other."""


def _common(sizes: Iterable[int]) -> int:
    if len(others := set(sizes) - {1}) > 1:
        raise ShapeError
    return max(others, default=1)


def broadcast(nodes: Sequence["Node"]) -> Shape:
    return _common(each.shape[0] for each in nodes), _common(each.shape[1] for each in nodes)


class Graph:
    """The nodes of one function. Equal operations on equal operands are one node."""

    def __init__(self) -> None:
        self._nodes: dict[tuple[Any, ...], Node] = {}

    def node(self, operation: str, shape: Shape, *operands: "Node", detail: Any = None) -> "Node":
        key = (operation, shape, operands, detail)
        if key not in self._nodes:
            self._nodes[key] = Node(self, len(self._nodes), operation, shape, operands, detail)
        return self._nodes[key]

    def node_of(self, value: Operand) -> "Node":
        return value if isinstance(value, Node) else self.node("constant", (1, 1), detail=float(value))


@dataclass(frozen=True, eq=False)
class Node:
    """One operation. Where two operations can run as one, the methods give that one."""

    graph: Graph
    number: int
    """Higher than that of any operand."""
    operation: str
    shape: Shape
    operands: tuple["Node", ...]
    detail: Any

    def each(self, operation: str, *others: Operand, detail: Any = None) -> "Node":
        """An element-wise operation on this node and the others."""
        operands = [self, *map(self.graph.node_of, others)]
        return self.graph.node(operation, broadcast(operands), *operands, detail=detail)

    def _is_plain_product(self) -> bool:
        return self.operation == "product" and [each.detail for each in self.operands[2:]] == [0.0, -math.inf]

    def __add__(self, other: Operand) -> "Node":
        pair = (self, self.graph.node_of(other))
        for first, second in (pair, pair[::-1]):
            if first.shape == broadcast(pair) and first._is_plain_product():
                weights, values, _, floor = first.operands
                return self.graph.node("product", first.shape, weights, values, second, floor)
            if first.shape == broadcast(pair) and first.operation == "multiply":
                return first.operands[0].each("multiply_add", first.operands[1], second)
        return self.each("add", other)

    def __sub__(self, other: Operand) -> "Node":
        return self.each("subtract", other)

    def __mul__(self, other: Operand) -> "Node":
        return self.each("multiply", other)

    def __truediv__(self, other: Operand) -> "Node":
        return self.each("divide", other)

    def __neg__(self) -> "Node":
        return self * -1

    def __matmul__(self, values: "Node") -> "Node":
        if self.shape[1] != values.shape[0]:
            raise ShapeError
        if values.shape[1] == 1:
            return (self * values.transposed()).total(1)
        return self.product("product", self.shape[0], values)

    def product(self, operation: str, height: int, values: "Node") -> "Node":
        """Its last two operands are what it adds, and the least that it gives."""
        rest = map(self.graph.node_of, (0, -math.inf))
        return self.graph.node(operation, (height, values.shape[1]), self.solid(), values.solid(), *rest)

    def relu(self) -> "Node":
        if self.operation == "product" and self.operands[3].detail == -math.inf:
            return self.graph.node("product", self.shape, *self.operands[:3], self.graph.node_of(0))
        return self.each("at_least", 0, detail="open")

    def where(self, then: Operand, otherwise: Operand) -> "Node":
        """This node is 1 or 0."""
        if self.operation.startswith("if_") and [each.detail for each in self.operands[2:]] == [1.0, 0.0]:
            return self.operands[0].each(self.operation, self.operands[1], then, otherwise)
        return self.each("if_at_most", 0, otherwise, then)

    def total(self, axis: int) -> "Node":
        """The sum down the columns, for axis 0, or along the rows."""
        if self.shape[axis] == 1:
            return self
        factors = self.operands if self.operation == "multiply" else (self, self.graph.node_of(1))
        shape = (self.shape[0], 1) if axis else (1, self.shape[1])
        return self.graph.node("dot_along" if axis else "dot_down", shape, *factors)

    def rows(self, first: int, count: int) -> "Node":
        if first + count > self.shape[0]:
            raise ShapeError
        return self if count == self.shape[0] else self.graph.node("rows", (count, self.shape[1]), self, detail=first)

    def transposed(self) -> "Node":
        """Of a single row or column."""
        if 1 not in self.shape or DEVICES in self.shape:
            raise ShapeError
        return self.graph.node("transpose", self.shape[::-1], self)

    def gathered(self, rows: "Node") -> "Node":
        """These rows of a table."""
        return self.graph.node("gather", (rows.shape[1], self.shape[1]), self, rows)

    def expanded(self, shape: Shape) -> "Node":
        return self if shape == self.shape else self.graph.node("expand", shape, self)

    def solid(self) -> "Node":
        """With every entry in a place of its own."""
        node = self
        while node.operation in VIEWS and node.operation != "expand":
            node = node.operands[0]
        return self.each("copy") if node.operation == "expand" else self


def joined(nodes: Sequence[Node]) -> Node:
    """The rows of all, one below the other."""
    if len({each.shape[1] for each in nodes}) > 1:
        raise ShapeError
    shape = (sum(each.shape[0] for each in nodes), nodes[0].shape[1])
    return nodes[0] if len(nodes) == 1 else nodes[0].graph.node("join", shape, *nodes)


def in_order(results: Iterable[Node]) -> list[Node]:
    """These nodes and all that they depend on, each after its operands."""
    found, waiting = set(), list(results)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += node.operands
    return sorted(found, key=lambda node: node.number)
