"""Follows a function on symbols, and holds the C code for its values and for its gradients."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cadtorch.kernels.elementwise.expression import Node, gradients
from cadtorch.kernels.elementwise.nesting import joined, split
from cadtorch.kernels.elementwise.program import Place, source
from cadtorch.kernels.elementwise.symbols import Symbol


class Kind(NamedTuple):
    """What the C code needs to know of a tensor's shape."""

    written_out: int | None
    """The size of the axis between APs and devices, where there is one."""
    varies: bool
    """Whether the last axis is that of the devices, and not of size 1."""

    @classmethod
    def of(cls, shape: Sequence[int]) -> "Kind":
        return cls(shape[2] if len(shape) == 4 else None, len(shape) > 0 and shape[-1] > 1)

    def shape(self, scenes: int, aps: int, devices: int) -> tuple[int, ...]:
        middle = () if self.written_out is None else (self.written_out,)
        return scenes, aps, *middle, devices if self.varies else 1

    def places(self, array: int) -> list[Place]:
        return [Place(array, index, self.varies) for index in range(self.written_out or 1)]

    def reads(self, array: int) -> list[Node]:
        return [Node("read", source=place, varies=self.varies) for place in self.places(array)]


class Loop:
    """One function, on one layout of arguments with tensors of these `kinds` and this many floats."""

    known: ClassVar[list["Loop"]] = []
    """An operator's arguments cannot be objects, so it is told a loop's `position` here."""

    def __init__(self, function: Callable[..., Any], layout: Any, kinds: tuple[Kind, ...], floats: int) -> None:
        self.function, self.layout, self.kinds = function, layout, kinds
        self._inputs = [kind.reads(array) for array, kind in enumerate(kinds)]
        tensors = map(_symbol, self._inputs, kinds)
        numbers = (Symbol(np.array(Node("number", source=index))) for index in range(floats))
        results: list[Symbol] = []
        self.result_layout = split(function(*joined(layout, tensors, numbers)), results, [])
        self._results: list[list[Node]] = [list(each.nodes.flat) for each in results]
        self.result_kinds = [_kind(each) for each in results]
        self.forward = _source(self.result_kinds, [node for each in self._results for node in each], len(kinds))
        """Its arrays are the inputs and then the results."""
        self.backward = functools.cache(self._backward)
        Loop.known.append(self)
        self.position = Loop.known.index(self)

    def _backward(self, wanted: tuple[int, ...]) -> str:
        """Its arrays are the inputs, the gradients in the results, and then those in the `wanted` inputs."""
        seeds: list[tuple[Node, Node]] = []
        for array, (kind, nodes) in enumerate(zip(self.result_kinds, self._results, strict=True), len(self.kinds)):
            for node, gradient in zip(nodes, kind.reads(array), strict=True):
                seeds.append((node, Node("sum", gradient) if kind.varies and not node.varies else gradient))
        found = gradients(seeds, [node for each in wanted for node in self._inputs[each]])
        return _source([self.kinds[each] for each in wanted], found, len(self.kinds) + len(self._results))


def _symbol(nodes: list[Node], kind: Kind) -> Symbol:
    return Symbol(np.array(nodes).reshape(kind.shape(1, 1, 1)))


def _kind(result: Symbol) -> Kind:
    return Kind.of(result.nodes.shape)._replace(varies=any(node.varies for node in result.nodes.flat))


def _source(kinds: list[Kind], nodes: list[Node], first_array: int) -> str:
    places = [place for array, kind in enumerate(kinds, first_array) for place in kind.places(array)]
    return source(dict(zip(places, nodes, strict=True)))
