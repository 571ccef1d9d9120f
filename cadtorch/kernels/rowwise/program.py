"""Turns an expression into the instructions of rowwise.c, and gives each value a place in memory."""

from array import array
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

from cadtorch.kernels.rowwise.expression import DEVICES, VIEWS, Node, broadcast, in_order

OPERATIONS = (
    *("copy", "add", "subtract", "multiply", "divide", "multiply_add", "at_least", "at_most", "maximum", "abs", "sqrt"),
    *("exp", "log", "log1p", "sigmoid", "if_less", "if_at_most", "dot_along", "dot_down", "max_along", "product"),
    *("transposed_product", "product_transposed", "gather", "accumulate"),
)
_ELEMENTWISE = OPERATIONS[: OPERATIONS.index("dot_along")]
_SOURCES = ("read", "number", "constant")
_LONG_ROWS, _SHORT_ROWS, _NUMBERS, _TENSORS = range(4)
_MOST_OPERANDS = 4


class Place(NamedTuple):
    """Where a matrix lies. `first` and `row` count rows of devices, or for shorter matrices single values."""

    array: int
    first: int = 0
    row: int = 0
    column: int = 0

    @classmethod
    def of(cls, node: Node, array: int, first: int = 0) -> "Place":
        """With no gaps."""
        return cls(array, first, abs(node.shape[1]), 1)

    def below(self, rows: int) -> "Place":
        return self._replace(first=self.first + rows * self.row)

    def repeated(self, node: Node) -> "Place":
        """An axis of size 1 stands for any size."""
        return self._replace(row=self.row * (node.shape[0] != 1), column=self.column * (node.shape[1] != 1))


class Output(NamedTuple):
    node: Node
    is_total: bool = False
    """Whether its tensor gets the sum over all scenes and APs. It must then start at zero."""


def _size(node: Node) -> int:
    return node.shape[0] * abs(node.shape[1])


def _stored(node: Node) -> Node:
    """The node whose values a view shows."""
    while node.operation in VIEWS:
        node = node.operands[0]
    return node


class _Arena:
    """Gives out the lowest stretch that is free, so that few cache lines are in use."""

    def __init__(self) -> None:
        self.size = 0
        self._taken: list[tuple[int, int, float]] = []

    def take(self, size: int, now: int, until: float) -> int:
        self._taken, first = sorted(each for each in self._taken if each[2] >= now), 0
        for start, end, _ in self._taken:
            if first + size <= start:
                break
            first = end
        self._taken.append((first, first + size, until))
        self.size = max(self.size, first + size)
        return first


class Program:
    """Its tensors are `inputs` in number, and then one for each output. Its numbers are `floats`, and then `constants`.

    A value that goes into an output or a `join` is computed right there, and is not copied.
    """

    def __init__(self, outputs: Sequence[Output], inputs: int, floats: int) -> None:
        self.constants: list[float] = []
        self._floats, self._arenas = floats, (_Arena(), _Arena())
        self._steps: list[tuple[int, ...]] = []
        self._nodes = in_order(each.node for each in outputs)
        self._places: dict[Node, Place] = {}
        self._within: dict[Node, tuple[Node, int]] = {}
        targets = [Place.of(each.node, tensor) for tensor, each in enumerate(outputs, _TENSORS + inputs)]
        totals = {index: self._take(each.node, 0, float("inf")) for index, each in enumerate(outputs) if each.is_total}
        for (node, is_total), target in zip(outputs, targets, strict=True):
            if not is_total and self._is_free(node):
                self._places[node] = target
        self._nest()
        self._last_use = self._last_uses()
        for now, node in enumerate(self._nodes):
            self._compute(node, now)
            for index in (index for index, each in enumerate(outputs) if each.node is node):
                if index in totals:
                    self._emit("accumulate", node.shape, totals[index], [self._places[node]])
                else:
                    self._copy(node, targets[index])
        steps = len(self._steps)
        for index, total in totals.items():
            self._emit("accumulate", outputs[index].node.shape, targets[index], [total])
        self.instructions = array("q", chain.from_iterable(self._steps))
        self.sizes = (steps, len(totals), *(each.size for each in self._arenas), floats + len(self.constants))

    def _is_free(self, node: Node) -> bool:
        """Whether its place can still be chosen."""
        return node.operation not in VIEWS + _SOURCES and node not in self._places and node not in self._within

    def _nest(self) -> None:
        for node in reversed(self._nodes):
            first = 0
            for part in node.operands if node.operation == "join" else ():
                if self._is_free(part):
                    self._within[part] = node, first
                first += part.shape[0]

    def _outermost(self, node: Node) -> Node:
        node = _stored(node)
        return self._outermost(self._within[node][0]) if node in self._within else node

    def _last_uses(self) -> dict[Node, int]:
        return {self._outermost(each): now for now, node in enumerate(self._nodes) for each in (node, *node.operands)}

    def _take(self, node: Node, now: int, until: float) -> Place:
        arena = _LONG_ROWS if node.shape[1] == DEVICES else _SHORT_ROWS
        return Place.of(node, arena, self._arenas[arena].take(_size(node), now, until))

    def _place(self, node: Node, now: int) -> Place:
        if node not in self._places:
            self._places[node] = self._new_place(node, now)
        return self._places[node]

    def _new_place(self, node: Node, now: int) -> Place:
        shown = self._places[node.operands[0]] if node.operation in VIEWS else Place(_NUMBERS)
        match node.operation:
            case "read":
                return Place.of(node, _TENSORS + node.detail)
            case "number":
                return Place(_NUMBERS, node.detail)
            case "constant":
                self.constants.append(node.detail)
                return Place(_NUMBERS, self._floats + len(self.constants) - 1)
            case "rows":
                return shown.below(node.detail)
            case "transpose":
                return shown._replace(row=shown.column, column=shown.row)
            case "expand" | "detach":
                return shown.repeated(node.operands[0])
        if node in self._within:
            whole, first = self._within[node]
            return self._place(whole, now).below(first)
        return self._take(node, now, self._last_use[node])

    def _compute(self, node: Node, now: int) -> None:
        out, operation = self._place(node, now), node.operation
        operands = [self._places[each].repeated(each) for each in node.operands]
        if operation == "join":
            for part in node.operands:
                self._copy(part, out)
                out = out.below(part.shape[0])
        elif operation in ("product", "transposed_product"):
            self._emit(operation, node.shape, out, operands, node.operands[1].shape[0])
        elif operation == "product_transposed":
            self._emit(operation, node.shape, out, operands, node.operands[1].shape[1])
        elif operation == "gather":
            self._emit(operation, node.shape, out, [self._places[each] for each in node.operands])
        elif operation in OPERATIONS:
            self._emit(operation, broadcast(node.operands), out, operands)

    def _copy(self, node: Node, target: Place) -> None:
        if self._places[node] != target:
            self._emit("copy", node.shape, target, [self._places[node].repeated(node)])

    def _emit(self, operation: str, shape: tuple[int, int], out: Place, operands: list[Place], inner: int = 0) -> None:
        height, length = shape
        flat = [(0, 0), (1, 0) if length == 1 else (length, 1)]
        if operation in _ELEMENTWISE and length != DEVICES and all(each[2:] in flat for each in operands):
            operands = [each._replace(row=0, column=int(each.row > 0)) for each in operands]  # as one long row
            height, length = 1, height * length
        unused = [Place(_NUMBERS)] * (_MOST_OPERANDS - len(operands))
        self._steps.append((OPERATIONS.index(operation), height, length, inner, *chain(out, *operands, *unused)))
