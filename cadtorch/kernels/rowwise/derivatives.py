"""Reverse-mode differentiation of an expression."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate

from cadtorch.kernels.rowwise.expression import Node, broadcast, in_order, joined

Shares = Sequence[Node | None]


def _of_choice(test: str, first: Node, second: Node, gradient: Node) -> tuple[Node, Node]:
    """The gradient where `first` passes the test against `second`, and where it does not."""
    return first.each(test, second, gradient, 0), first.each(test, second, 0, gradient)


def _test(result: Node) -> str:
    """An open limit passes no gradient on to a value that lies exactly at it."""
    return "if_at_most" if result.detail == "open" else "if_less"


def _of_dot(gradient: Node, result: Node, a: Node, b: Node) -> Shares:
    gradient = gradient.expanded(broadcast([a, b]))
    return gradient if b.detail == 1.0 and b.operation == "constant" else gradient * b, gradient * a


def _of_product(gradient: Node, result: Node, weights: Node, values: Node, addend: Node, floor: Node) -> Shares:
    gradient = gradient.solid() if floor.detail == -math.inf else result.each("if_at_most", floor, 0, gradient)
    in_weights = result.graph.node("product_transposed", weights.shape, gradient, values)
    return in_weights, weights.product("transposed_product", weights.shape[1], gradient), gradient, None


def _of_join(gradient: Node, result: Node, *parts: Node) -> Shares:
    firsts = accumulate((part.shape[0] for part in parts), initial=0)
    return [gradient.rows(first, part.shape[0]) for first, part in zip(firsts, parts, strict=False)]


_DERIVATIVES: dict[str, Callable[..., Shares]] = {
    "copy": lambda gradient, result, a: (gradient,),
    "expand": lambda gradient, result, a: (gradient,),
    "transpose": lambda gradient, result, a: (gradient.transposed(),),
    "add": lambda gradient, result, a, b: (gradient, gradient),
    "subtract": lambda gradient, result, a, b: (gradient, -gradient),
    "multiply": lambda gradient, result, a, b: (gradient * b, gradient * a),
    "multiply_add": lambda gradient, result, a, b, c: (gradient * b, gradient * a, gradient),
    "divide": lambda gradient, result, a, b: (gradient / b, -(gradient / b) * result),
    "abs": lambda gradient, result, a: (a.each("if_less", 0, -gradient, gradient),),
    "exp": lambda gradient, result, a: (gradient * result,),
    "log": lambda gradient, result, a: (gradient / a,),
    "log1p": lambda gradient, result, a: (gradient / (a + 1),),
    "sqrt": lambda gradient, result, a: (gradient / (result * 2),),
    "sigmoid": lambda gradient, result, a: (gradient * (result - result * result),),
    "at_least": lambda gradient, result, a, low: _of_choice(_test(result), a, low, gradient)[::-1],
    "at_most": lambda gradient, result, a, high: _of_choice(_test(result), high, a, gradient)[::-1],
    "maximum": lambda gradient, result, a, b: _of_choice("if_less", a, b, gradient)[::-1],
    "max_along": lambda gradient, result, a: _of_choice("if_less", a, result, gradient)[1:],
    "if_less": lambda gradient, result, a, b, *_: (None, None, *_of_choice("if_less", a, b, gradient)),
    "if_at_most": lambda gradient, result, a, b, *_: (None, None, *_of_choice("if_at_most", a, b, gradient)),
    "dot_along": _of_dot,
    "dot_down": _of_dot,
    "product": _of_product,
    "join": _of_join,
}
"""The gradient in each operand, from the gradient in the result. Other operations pass none on."""


def _summed_to(share: Node, operand: Node) -> Node:
    for axis in (1, 0):
        share = share.total(axis) if operand.shape[axis] == 1 else share
    return share


def _of_parts(whole: Node, parts: list[tuple[int, Node]]) -> list[Node]:
    """Terms of the gradient in a matrix, from those in some of its rows, each with its first row."""

    def zeros(height: int) -> list[Node]:
        return [whole.graph.node_of(0).expanded((height, whole.shape[1]))] * (height > 0)

    terms, waiting = [], sorted(parts, key=lambda part: part[0])
    while waiting:
        pieces: list[Node] = []
        overlapping, end = [], 0
        for first, gradient in waiting:
            if first < end:
                overlapping.append((first, gradient))
            else:
                pieces, end = [*pieces, *zeros(first - end), gradient], first + gradient.shape[0]
        terms.append(joined(pieces + zeros(whole.shape[0] - end)))
        waiting = overlapping
    return terms


def gradients(seeds: list[tuple[Node, Node]], inputs: list[Node]) -> list[Node | None]:
    """`seeds` pairs each result with the gradient in it. An input that no result depends on gets None."""
    terms: dict[Node, list[Node]] = defaultdict(list)
    parts: dict[Node, list[tuple[int, Node]]] = defaultdict(list)
    for result, gradient in seeds:
        terms[result].append(gradient)
    found: dict[Node, Node] = {}
    for node in reversed(in_order(result for result, _ in seeds)):
        if not (own := terms[node] + _of_parts(node, parts[node])):
            continue
        found[node] = gradient = reduce(Node.__add__, own)
        if node.operation == "rows":
            parts[node.operands[0]].append((node.detail, gradient))
        elif node.operation in _DERIVATIVES:
            shares = _DERIVATIVES[node.operation](gradient, node, *node.operands)
            for operand, share in zip(node.operands, shares, strict=True):
                if share is not None and operand.operation != "constant":
                    terms[operand].append(_summed_to(share, operand))
    return [found.get(each) for each in inputs]
