"""A program on tensors of given shapes and strides, as the operator `torch.ops.cadtorch.rowwise`."""

from array import array
from collections.abc import Sequence
from typing import ClassVar, NamedTuple
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from cadtorch.kernels import native
from cadtorch.kernels.rowwise.expression import DEVICES
from cadtorch.kernels.rowwise.program import Program
from cadtorch.kernels.rowwise.trace import Kind

CODE = native.source("rowwise.c")
Signature = tuple[torch.Size, tuple[int, ...], torch.dtype]


class Sizes(NamedTuple):
    scenes: int
    aps: int
    devices: int


def signatures(tensors: Sequence[Tensor]) -> tuple[Signature, ...]:
    return tuple([(each.shape, each.stride(), each.dtype) for each in tensors])


def _contiguous_strides(shape: Sequence[int]) -> tuple[int, ...]:
    return torch.empty(tuple(shape), device="meta").stride()


def _layout(kind: Kind, shape: Sequence[int], strides: Sequence[int], itemsize: int) -> list[int] | None:
    """As rowwise.c takes it; None if the tensor must be made contiguous."""
    steps = [stride if size > 1 else 0 for size, stride in zip(shape, strides, strict=True)]
    scene, ap, row, column = steps if len(shape) == 4 else [*[0, 0, *steps[:-1]][-2:], 0, *[0, *steps][-1:]]
    height, length = kind.shape
    if kind.is_table:
        ap, row, height = 0, ap, shape[1]
    if (length != 1 and column != 1) or (length != DEVICES and height > 1 and row != length):
        return None
    return [scene * itemsize, ap * itemsize, row if length == DEVICES else 1]


class Launch:
    """All that can be settled before the tensors' addresses are known."""

    known: ClassVar[WeakValueDictionary[int, "Launch"]] = WeakValueDictionary()
    """An operator's arguments cannot be objects, so it is told a launch's `id`."""

    def __init__(
        self, program: Program, kinds: Sequence[Kind], given: Sequence[Signature], results: list[Kind], sizes: Sizes
    ) -> None:
        self._program, self._dtype, self._layouts = program, given[0][2], array("q")
        self._results = [(kind.whole_shape(*sizes), torch.zeros if kind.is_shared else torch.empty) for kind in results]
        self._converted: dict[int, torch.dtype] = {}
        made = [(shape, _contiguous_strides(shape), self._dtype) for shape, _ in self._results]
        for index, (kind, (shape, strides, dtype)) in enumerate(zip([*kinds, *results], [*given, *made], strict=True)):
            wanted = dtype if dtype == torch.int64 else self._dtype
            layout = _layout(kind, shape, strides, wanted.itemsize) if dtype == wanted else None
            if layout is None:
                self._converted[index] = wanted
            self._layouts.extend(layout or _layout(kind, shape, _contiguous_strides(shape), wanted.itemsize) or ())
        self._sizes, self._devices = array("q", (*program.sizes, len(kinds) + len(results), *sizes)), sizes.devices
        Launch.known[id(self)] = self

    def __call__(self, inputs: Sequence[Tensor], numbers: list[float]) -> list[Tensor]:
        return torch.ops.cadtorch.rowwise.default(id(self), inputs, numbers)

    def run(self, inputs: list[Tensor], numbers: list[float]) -> list[Tensor]:
        for index, dtype in self._converted.items():
            inputs[index] = inputs[index].to(dtype).contiguous()
        results = [new(shape, dtype=self._dtype, device="cpu") for shape, new in self._results]
        addresses = array("q", [each.data_ptr() for each in inputs + results])
        values = array("d", [self._devices, *numbers, *self._program.constants])
        native.call(CODE, "run", self._dtype, self._program.instructions, self._sizes, self._layouts, addresses, values)
        return results


_operators = torch.library.Library("cadtorch", "FRAGMENT")
_operators.define("rowwise(int launch, Tensor[] inputs, float[] numbers) -> Tensor[]")
_operators.impl("rowwise", lambda launch, inputs, numbers: Launch.known[launch].run(inputs, numbers), "CPU")
