"""The value of one device at one AP, as a graph of scalar operations, and its derivatives."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, Union

Operand = Union["Node", float]


class Node:
    """One operation. `read`, `number` and `constant` have no operands, and say in `source` where their value is.

    Attributes:
        varies: whether it differs between devices. A `sum` over the devices does not.
        stage: how many passes over the devices must end before it is known.
    """

    def __init__(self, operation: str, *operands: Operand, source: Any = None, varies: bool = False) -> None:
        self.operation, self.source = operation, source
        self.operands: list[Node] = [node_of(each) for each in operands]
        self.varies: bool = operation != "sum" and (varies or any(each.varies for each in self.operands))
        self.stage: int = max((each.stage for each in self.operands), default=0) + (operation == "sum")

    def __add__(self, other: Operand) -> "Node":
        return Node("add", self, other)

    def __sub__(self, other: Operand) -> "Node":
        return Node("subtract", self, other)

    def __mul__(self, other: Operand) -> "Node":
        return Node("multiply", self, other)

    def __truediv__(self, other: Operand) -> "Node":
        return Node("divide", self, other)

    def __neg__(self) -> "Node":
        return Node("negate", self)


def node_of(value: Operand) -> Node:
    return value if isinstance(value, Node) else Node("constant", source=float(value))


def in_order(results: Iterable[Node]) -> list[Node]:
    """These nodes and all that they depend on, each after its operands."""
    ordered: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if node not in ordered:
            for operand in node.operands:
                visit(operand)
            ordered[node] = None

    for result in results:
        visit(result)
    return list(ordered)


_DERIVATIVES: dict[str, Callable[..., tuple[Node | None, ...]]] = {
    "add": lambda gradient, result, a, b: (gradient, gradient),
    "subtract": lambda gradient, result, a, b: (gradient, -gradient),
    "multiply": lambda gradient, result, a, b: (gradient * b, gradient * a),
    "divide": lambda gradient, result, a, b: (gradient / b, -(gradient / b) * result),
    "negate": lambda gradient, result, a: (-gradient,),
    "exp": lambda gradient, result, a: (gradient * result,),
    "log": lambda gradient, result, a: (gradient / a,),
    "log1p": lambda gradient, result, a: (gradient / (a + 1),),
    "sqrt": lambda gradient, result, a: (gradient / (result * 2),),
    "sigmoid": lambda gradient, result, a: (gradient * (result - result * result),),
    "where": lambda gradient, result, test, a, b: (
        None,
        Node("where", test, gradient, 0),
        Node("where", test, 0, gradient),
    ),
    "sum": lambda gradient, result, a: (gradient,),
}
"""The gradient in each operand, from the gradient in the result. Other operations pass none on."""


def gradients(seeds: list[tuple[Node, Node]], inputs: list[Node]) -> list[Node]:
    """Reverse-mode differentiation. `seeds` pairs each result with the gradient in it."""
    terms: dict[Node, list[Node]] = defaultdict(list)
    terms_per_device: dict[Node, list[Node]] = defaultdict(list)  # of a value that all devices share
    for result, gradient in seeds:
        terms[result].append(gradient)
    found: dict[Node, Node] = {}
    for node in reversed(in_order(result for result, _ in seeds)):
        if terms_per_device[node]:
            terms[node].append(Node("sum", reduce(Node.__add__, terms_per_device[node])))
        if not terms[node]:
            continue
        found[node] = reduce(Node.__add__, terms[node])
        if node.operation in _DERIVATIVES:
            shares = _DERIVATIVES[node.operation](found[node], node, *node.operands)
            for operand, share in zip(node.operands, shares, strict=True):
                if share is not None:
                    (terms_per_device if node.varies and not operand.varies else terms)[operand].append(share)
    return [found.get(each) or node_of(0) for each in inputs]
