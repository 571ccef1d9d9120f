"""A linear layer with weights of its own for each row, as the operator `torch.ops.cadtorch.dense`."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch.kernels import native
from cadtorch.kernels.elementwise.operator import FEWEST_DEVICES

_CODE = native.source("dense.c")
Weights = Float[Tensor, "rows outputs inputs"]
Values = Float[Tensor, "rows channels devices"]

_operators = torch.library.Library("cadtorch", "FRAGMENT")
_operators.define(
    "dense(Tensor weights, Tensor values, Tensor? more_weights, Tensor? more_values, Tensor? bias, "
    "bool rectified) -> Tensor"
)


def dense(
    weights: Weights,
    values: Values,
    bias: Float[Tensor, "#rows outputs #devices"] | None = None,
    more: tuple[Weights, Values] | tuple[None, None] = (None, None),
    rectified: bool = False,
) -> Values:
    """weights @ values + bias, plus the product of `more`; and if `rectified`, through a ReLU."""
    tensors = [each for each in (weights, values, bias, *more) if each is not None]
    suits = values.shape[-1] >= FEWEST_DEVICES and all(each.dtype == values.dtype for each in tensors)
    suits &= bias is None or bias.shape[-1] == 1  # the kernel takes no bias for each device
    if suits and native.serves(_CODE, values):
        if torch.is_grad_enabled() and any(each.requires_grad for each in tensors):
            return _Differentiable.apply(weights, values, *more, bias, rectified)
        return torch.ops.cadtorch.dense.default(weights, values, *more, bias, rectified)
    total = torch.bmm(weights, values) if bias is None else torch.baddbmm(bias, weights, values)
    total = total if more[0] is None else total.baddbmm(more[0], more[1])
    return total.relu_() if rectified else total


def _forward(
    weights: Tensor, values: Tensor, more_weights: Any, more_values: Any, bias: Any, rectified: bool
) -> Tensor:
    (rows, outputs, inputs), devices = weights.shape, values.shape[-1]
    bias = None if bias is None else bias.expand(rows, outputs, 1)
    arrays = [
        None if each is None else each.contiguous() for each in (weights, values, more_weights, more_values, bias)
    ]
    out, more_inputs = values.new_empty(rows, outputs, devices), 0 if more_values is None else more_values.shape[1]
    native.call(_CODE, "dense", values.dtype, *arrays, out, rows, outputs, inputs, more_inputs, devices, int(rectified))
    return out


_operators.impl("dense", _forward, "CPU")


class _Differentiable(torch.autograd.Function):
    """The backward pass is made of differentiable operators, so it can be differentiated again."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        out, ctx.rectified = torch.ops.cadtorch.dense.default(*arguments), arguments[-1]
        ctx.save_for_backward(*arguments[:4], out if ctx.rectified else None)
        return out

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        (*inputs, out), wanted = ctx.saved_tensors, ctx.needs_input_grad
        incoming = torch.ops.aten.threshold_backward(incoming, out, 0) if ctx.rectified else incoming
        gradients = []
        for first in (0, 2):
            weights, values = inputs[first : first + 2]
            gradients.append(torch.bmm(incoming, values.mT) if wanted[first] else None)
            gradients.append(dense(weights.mT, incoming) if wanted[first + 1] else None)
        return *gradients, incoming.sum(-1, keepdim=True) if wanted[4] else None, None
