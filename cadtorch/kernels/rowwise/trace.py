"""Follows a function on symbols, and holds the programs for its values and for its gradients."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from cadtorch.kernels.rowwise.derivatives import gradients
from cadtorch.kernels.rowwise.expression import DEVICES, Graph, Node, Shape
from cadtorch.kernels.rowwise.nesting import rejoined, split
from cadtorch.kernels.rowwise.program import Output, Program
from cadtorch.kernels.rowwise.symbols import Symbol


class Kind(NamedTuple):
    """What a program needs to know of a tensor."""

    shape: Shape
    """Of one AP's part."""
    ndim: int
    is_shared: bool = False
    """Whether all scenes and APs have the same part."""
    is_table: bool = False
    """Whether it is the table of a `Gathered`, whose rows are not an AP's own. Its `rows` are the next tensor."""

    def whole_shape(self, scenes: int, aps: int, devices: int) -> tuple[int, ...]:
        height, length = self.shape
        own = (height,) * (self.ndim == 4) + (devices if length == DEVICES else length,)
        return (1, 1, *own)[len(own) + 2 - self.ndim :] if self.is_shared else (scenes, aps, *own)


class Pass(NamedTuple):
    program: Program
    results: list[Kind]


class Trace:
    """One function, on one layout of arguments with tensors of these `kinds` and this many floats.

    A program's first number is that of the devices.
    """

    def __init__(self, function: Callable[..., Any], layout: Any, kinds: tuple[Kind, ...], floats: int) -> None:
        self.function, self.layout, self.kinds, self._floats, self._graph = function, layout, kinds, floats + 1, Graph()
        self._inputs = [self._read(kind, index) for index, kind in enumerate(kinds)]
        tensors = (Symbol(node, kind.ndim) for node, kind in zip(self._inputs, kinds, strict=True))
        numbers = (Symbol(self._graph.node("number", (1, 1), detail=index), 0) for index in range(1, self._floats))
        self._results: list[Symbol] = []
        self.result_layout = split(function(*rejoined(layout, tensors, numbers)), self._results, [])
        program = Program([Output(each.node) for each in self._results], len(kinds), self._floats)
        self.forward = Pass(program, [Kind(each.node.shape, each.ndim) for each in self._results])
        self.backward = functools.cache(self._backward)

    def _read(self, kind: Kind, index: int) -> Node:
        return self._graph.node("read", kind.shape, detail=index)

    def _backward(self, given: tuple[int, ...], wanted: tuple[int, ...]) -> tuple[Pass, list[int]]:
        """It takes the inputs, and the gradients in the `given` results. Also returns whose gradients it gives."""
        seeds = [
            (self._results[result].node, self._read(self.forward.results[result], index))
            for index, result in enumerate(given, len(self.kinds))
        ]
        inputs = [self._input_or_gathered(each) for each in wanted]
        outputs, kinds, reached = [], [], []
        for index, node in zip(wanted, gradients(seeds, inputs), strict=True):
            if node is not None:
                kind = self.kinds[index]
                is_total = kind.is_shared and node.shape[1] != DEVICES
                outputs.append(Output(node.solid(), is_total))
                kinds.append(Kind(node.shape, 4 if kind.is_table else kind.ndim, is_total))
                reached.append(index)
        return Pass(Program(outputs, len(self.kinds) + len(given), self._floats), kinds), reached

    def _input_or_gathered(self, index: int) -> Node:
        """Several APs read each row of a table, so its gradient is given for each link."""
        return (
            self._inputs[index].gathered(self._inputs[index + 1]) if self.kinds[index].is_table else self._inputs[index]
        )
