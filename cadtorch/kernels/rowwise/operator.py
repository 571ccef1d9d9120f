"""The decorator, which chooses between a function and its program, and gives the program its backward pass."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor

from cadtorch.kernels import native
from cadtorch.kernels.rowwise.expression import DEVICES, ShapeError
from cadtorch.kernels.rowwise.launch import CODE, Launch, Signature, Sizes, signatures
from cadtorch.kernels.rowwise.nesting import Gathered, leaves, made_whole, rejoined, split
from cadtorch.kernels.rowwise.trace import Kind, Trace

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")
_PLAIN_TYPES = (Tensor, torch.nn.Parameter)
_MANY_DEVICES = 48
"""From this many on, one program serves any number."""
_KEPT = 512
_trace = functools.lru_cache(_KEPT)(Trace)


class _Call(NamedTuple):
    trace: Trace
    sizes: Sizes
    launch: Launch


def rowwise(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Run `function` as one call of C where that is possible, and as it is written everywhere else.

    Its arguments are positional: tensors, floats, hashable values, and tuples of those. The first tensor is
    [scenes, aps, devices]. Every other one, and every result, broadcasts against [scenes, aps, length] or
    [scenes, aps, height, length]. The function may use the operations of `Symbol`, and may not change its arguments.
    """

    @functools.wraps(function)
    def dispatch(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
        results = None if keywords or not native.is_wanted() else _in_c(function, arguments)
        return function(*made_whole(arguments), **keywords) if results is None else results

    return dispatch


def runs_in_c(device: torch.device, dtype: torch.dtype) -> bool:
    """Whether row-wise functions on such tensors do. They then hold no tensors but their arguments and results."""
    return device.type == "cpu" and native.is_wanted() and native.is_built(CODE, dtype)


def _in_c(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """None if the C code cannot serve."""
    tensors: list[Tensor] = []
    numbers: list[float] = []
    layout = split(arguments, tensors, numbers)
    if not (
        all(type(each) in _PLAIN_TYPES and each.is_cpu for each in tensors) and native.is_built(CODE, tensors[0].dtype)
    ):
        return None
    is_followed = torch.is_grad_enabled() and any(each.requires_grad for each in tensors)
    if (call := _call(function, layout, signatures(tensors), len(numbers))) is None:
        return None
    results = _Differentiable.apply(call, numbers, *tensors) if is_followed else call.launch(tensors, numbers)
    return rejoined(call.trace.result_layout, iter(results), iter(()))


def _kind(signature: Signature, is_gathered: bool, first: Signature, any_devices: bool) -> Kind:
    """Raises unless the C code would treat the tensor as PyTorch does."""
    (shape, _, dtype), ((scenes, aps, devices), _, precision) = signature, first
    *batch, height, length = shape if len(shape) == 4 else (*(1, 1, *shape[:-1])[-2:], 1, *(1, *shape)[-1:])
    if is_gathered and dtype == torch.int64 and batch == [1, aps] and length:
        return Kind((1, length), 2)
    fits = batch[0] in (1, scenes) and (is_gathered or batch[1] in (1, aps)) and len(shape) <= 4 and all(shape)
    if not fits or not (dtype in (precision, torch.bool) or (not shape and dtype.is_floating_point)):
        raise ShapeError
    length = DEVICES if any_devices and length == devices else length
    return Kind((height, length), len(shape), batch == [1, 1] and aps > 1 and not is_gathered, is_gathered)


@functools.lru_cache(_KEPT)
def _call(function: Callable[..., Any], layout: Any, given: tuple[Signature, ...], floats: int) -> _Call | None:
    if len(given[0][0]) != 3:
        return None
    sizes, gathered = Sizes(*given[0][0]), [each is Gathered for each in leaves(layout)]
    for any_devices in (sizes.devices >= _MANY_DEVICES, False):  # another axis may be as long by chance
        try:
            kinds = tuple(_kind(*each, given[0], any_devices) for each in zip(given, gathered, strict=True))
            trace = _trace(function, layout, kinds, floats)
        except ShapeError:
            continue
        return _Call(trace, sizes, Launch(trace.forward.program, kinds, given, trace.forward.results, sizes))
    return None


@functools.lru_cache(_KEPT)
def _backward(
    call: _Call, tensors: tuple[Signature, ...], given: tuple[int, ...], wanted: tuple[int, ...]
) -> tuple[Launch, list[int]]:
    trace = call.trace
    (program, results), reached = trace.backward(given, wanted)
    kinds = [*trace.kinds, *(trace.forward.results[each] for each in given)]
    return Launch(program, kinds, tensors, results, call.sizes), reached


class _Differentiable(torch.autograd.Function):
    """Only the inputs are kept for the backward pass, whose program computes the rest again."""

    @staticmethod
    def forward(ctx: Any, call: _Call, numbers: list[float], *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.call, ctx.numbers = call, numbers
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(call.launch(inputs, numbers))

    @staticmethod
    def backward(ctx: Any, *incoming: Any) -> tuple[Tensor | None, ...]:
        inputs, given = ctx.saved_tensors, tuple(index for index, each in enumerate(incoming) if each is not None)
        wanted = tuple(index for index, needed in enumerate(ctx.needs_input_grad[2:]) if needed)
        if torch.is_grad_enabled() or not native.is_wanted():
            found = dict(zip(wanted, _by_autograd(ctx.call.trace, inputs, ctx.numbers, incoming, wanted), strict=True))
        else:
            tensors, kinds = [*inputs, *(incoming[index] for index in given)], ctx.call.trace.kinds
            launch, reached = _backward(ctx.call, signatures(tensors), given, wanted)
            found = {
                index: Gathered(*inputs[index : index + 2]).added_up(each) if kinds[index].is_table else each
                for index, each in zip(reached, launch(tensors, ctx.numbers), strict=True)
            }
        return None, None, *map(found.get, range(len(inputs)))


def _by_autograd(
    trace: Trace, inputs: Sequence[Tensor], numbers: list[float], incoming: Sequence[Any], wanted: Sequence[int]
) -> Sequence[Tensor | None]:
    """The same gradients from the function itself, so that they can be differentiated again."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        own = [each.view_as(each) for each in inputs]  # since one input may have been computed from another
        results: list[Tensor] = []
        split(trace.function(*rejoined(trace.layout, iter(own), iter(numbers))), results, [])
        followed = [index for index, each in enumerate(results) if each.requires_grad and incoming[index] is not None]
        if not followed:
            return [None] * len(wanted)
        return torch.autograd.grad(
            [results[index].expand_as(incoming[index]) for index in followed],
            [own[index] for index in wanted],
            [incoming[index] for index in followed],
            create_graph=again,
            allow_unused=True,
        )
