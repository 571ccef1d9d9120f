"""The decorator, and the operators `torch.ops.cadtorch.elementwise` and `elementwise_backward` that it calls."""

import functools
from array import array
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from cadtorch.kernels import native
from cadtorch.kernels.elementwise.loop import Kind, Loop
from cadtorch.kernels.elementwise.nesting import joined, split

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")

FEWEST_DEVICES = 200
"""Smaller problems take less time than building their loop would."""
_LONGEST_AXIS = 24
"""Of those that are written out."""

_loop = functools.cache(Loop)


def elementwise(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Run `function` as one C loop where that is possible, and as it is written everywhere else.

    Its arguments are positional: tensors, floats, hashable values, and tuples of those. The first tensor is
    [scenes, aps, devices]. Every other one, and every result, broadcasts against that, or has one more axis before the
    devices'. The function may use the operations of `Symbol`, and may not change its arguments.
    """

    @functools.wraps(function)
    def dispatch(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
        if keywords or not native.is_wanted():
            return function(*arguments, **keywords)
        tensors: list[Tensor] = []
        numbers: list[float] = []
        layout = split(arguments, tensors, numbers)
        if not _suits(tensors):
            return function(*arguments, **keywords)
        loop = _loop(function, layout, tuple(Kind.of(each.shape) for each in tensors), len(numbers))
        if not native.serves(loop.forward, tensors[0]):
            return function(*arguments, **keywords)
        if torch.is_grad_enabled() and any(each.requires_grad for each in tensors):
            results = _Differentiable.apply(loop, numbers, *tensors)
        else:
            results = torch.ops.cadtorch.elementwise.default(loop.position, tensors, numbers)
        return joined(loop.result_layout, iter(results), iter(()))

    return dispatch


def _suits(tensors: list[Tensor]) -> bool:
    """Whether the C loop would give what PyTorch gives: all broadcast against the first, and take its precision."""
    first = tensors[0]
    if not isinstance(first, Tensor) or first.ndim != 3 or first.shape[2] < FEWEST_DEVICES or not first.numel():
        return False
    return all(
        type(each) in (Tensor, torch.nn.Parameter)
        and each.is_cpu
        and (each.dtype in (first.dtype, torch.bool) or (each.ndim == 0 and each.is_floating_point()))
        and _broadcasts(each.shape, first.shape)
        for each in tensors
    )


@functools.lru_cache(maxsize=1024)
def _broadcasts(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    if len(shape) == 4 and 0 < shape[2] <= _LONGEST_AXIS:
        shape = (*shape[:2], shape[3])
    return len(shape) <= 3 and all(size in (1, full) for size, full in zip(shape[::-1], whole[::-1], strict=False))


def _launch(code: str, inputs: list[Tensor], numbers: list[float], kinds: list[Kind]) -> list[Tensor]:
    """Run C code on the inputs and on new tensors of these kinds, which it fills."""
    dtype, sizes = inputs[0].dtype, inputs[0].shape
    inputs = [each if each.dtype == dtype else each.to(dtype) for each in inputs]
    inputs = [each if each.stride()[-1:] == (1,) else each.contiguous() for each in inputs]
    results = [torch.empty(kind.shape(*sizes), dtype=dtype, device="cpu") for kind in kinds]
    arrays = array("q")
    for tensor in inputs + results:
        arrays.append(tensor.data_ptr())
        arrays.extend(_strides(tensor.shape, tensor.stride()))
    native.call(code, "run", dtype, arrays, array("d", numbers), *sizes)
    return results


@functools.lru_cache(maxsize=1024)
def _strides(shape: tuple[int, ...], strides: tuple[int, ...]) -> list[int]:
    """Over scenes, APs and the written-out axis; 0 where the tensor is broadcast."""
    own = [stride if size > 1 else 0 for size, stride in zip(shape[:-1], strides, strict=False)]
    return own if len(shape) == 4 else [0, 0, *own, 0][-3:]


def _forward(position: int, inputs: list[Tensor], numbers: list[float]) -> list[Tensor]:
    loop = Loop.known[position]
    return _launch(loop.forward, inputs, numbers, loop.result_kinds)


def _backward(position: int, inputs: list[Tensor], numbers: list[float], wanted: list[int]) -> list[Tensor]:
    loop = Loop.known[position]
    return _launch(loop.backward(tuple(wanted)), inputs, numbers, [loop.kinds[each] for each in wanted])


_operators = torch.library.Library("cadtorch", "FRAGMENT")
_operators.define("elementwise(int loop, Tensor[] inputs, float[] numbers) -> Tensor[]")
_operators.define("elementwise_backward(int loop, Tensor[] inputs, float[] numbers, int[] wanted) -> Tensor[]")
_operators.impl("elementwise", _forward, "CPU")
_operators.impl("elementwise_backward", _backward, "CPU")


class _Differentiable(torch.autograd.Function):
    """Only the inputs are kept for the backward pass, whose loop computes the rest again."""

    @staticmethod
    def forward(ctx: Any, loop: Loop, numbers: list[float], *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.loop, ctx.numbers = loop, numbers
        ctx.save_for_backward(*inputs)
        return tuple(torch.ops.cadtorch.elementwise.default(loop.position, inputs, numbers))

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        loop, numbers, inputs = ctx.loop, ctx.numbers, ctx.saved_tensors
        wanted = [index for index, needed in enumerate(ctx.needs_input_grad[2:]) if needed]
        if torch.is_grad_enabled() or not native.serves(loop.backward(tuple(wanted)), inputs[0]):
            found = _by_autograd(loop, inputs, numbers, incoming, wanted)
        else:
            found = torch.ops.cadtorch.elementwise_backward.default(loop.position, inputs + incoming, numbers, wanted)
        by_input = dict(zip(wanted, found, strict=True))
        return None, None, *(by_input.get(index) for index in range(len(inputs)))


def _by_autograd(
    loop: Loop, inputs: Sequence[Tensor], numbers: list[float], incoming: Sequence[Tensor], wanted: list[int]
) -> tuple[Tensor, ...]:
    """The same gradients from the function itself, so that they can be differentiated again."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        own = [each.view_as(each) for each in inputs]  # since one input may have been computed from another
        results: list[Tensor] = []
        split(loop.function(*joined(loop.layout, iter(own), iter(numbers))), results, [])
        followed = [index for index, each in enumerate(results) if each.requires_grad]
        return torch.autograd.grad(
            [results[index].expand_as(incoming[index]) for index in followed],
            [own[index] for index in wanted],
            [incoming[index] for index in followed],
            create_graph=again,
            allow_unused=True,
        )
