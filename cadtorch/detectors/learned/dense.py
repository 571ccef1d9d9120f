"""A dense layer over channels, whose weights may differ from AP to AP.

BLAS is slow on so many small products, above all on AMD processors. So on the CPU the layer is the operator
`torch.ops.cadtorch.dense`, which runs dense.c. Elsewhere it is plain PyTorch.
"""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch._core.fusion import is_transformed
from cadtorch._engine import native
from cadtorch._engine.likelihood.table import is_counted

Channels = Float[Tensor, "#scenes #aps channels columns"]
"""The columns are an AP's devices or its links, or there is one for the AP as a whole."""
Weights = Float[Tensor, "#scenes #aps outputs channels"]

_LEAST_COLUMNS = 48
"""The widest block of dense.c."""


def dense(
    weights: Weights, values: Channels, bias: Channels, gates: Channels | None = None, *, relu: bool = False
) -> Channels:
    """weights @ (gates · values) + bias. The gates are applied to the weights, which costs next to nothing."""
    weights = weights if gates is None else weights * gates.mT
    # Transforms follow only plain operators. A counter of flops gets those too, so it counts as it would on a GPU.
    is_watched = is_transformed() or (not torch.compiler.is_compiling() and is_counted())
    if is_watched or not values.is_cpu or values.shape[-1] < _LEAST_COLUMNS:
        return _plain(weights, values, bias, relu)
    batch = (*values.shape[:2], -1, -1)
    return torch.ops.cadtorch.dense.default(weights.expand(batch), values, bias.expand(batch), relu)


def _plain(weights: Weights, values: Channels, bias: Channels, relu: bool) -> Channels:
    result = (weights @ values).add_(bias)
    return result.relu_() if relu else result


def _empty(weights: Weights, values: Channels, bias: Channels, relu: bool) -> Channels:
    return values.new_empty(*weights.shape[:3], values.shape[3])


def _suits_c(weights: Weights, values: Channels, bias: Channels) -> bool:
    """The C code checks nothing itself."""
    (*batch, outputs, inputs), columns = weights.shape, values.shape[-1]
    shapes_match = values.shape == (*batch, inputs, columns) and bias.shape[:-1] == (*batch, outputs)
    columns_match = columns >= _LEAST_COLUMNS and bias.shape[-1] in (1, columns)
    return shapes_match and columns_match and weights.dtype == values.dtype == bias.dtype and native.serves(values)


def _dense(weights: Weights, values: Channels, bias: Channels, relu: bool) -> Channels:
    if not _suits_c(weights, values, bias):
        return _plain(weights, values, bias, relu)
    out = _empty(weights, values, bias, relu)
    sizes = (weights.shape[:2].numel(), *weights.shape[2:], values.shape[3], bias.shape[3])
    native.call("dense", weights.contiguous(), values.contiguous(), bias.contiguous(), out, *sizes, relu)
    return out


def _remember(ctx: Any, inputs: tuple[Tensor, Tensor, Tensor, bool], output: Tensor) -> None:
    weights, values, bias, relu = inputs
    ctx.bias_shape = bias.shape
    ctx.save_for_backward(weights, values, output if relu else None)


def _backward(ctx: Any, gradient: Channels) -> tuple[Tensor | None, ...]:
    weights, values, rectified = ctx.saved_tensors
    if rectified is not None:
        gradient = torch.ops.aten.threshold_backward(gradient, rectified, 0)
    in_weights, in_values, in_bias, _ = ctx.needs_input_grad
    return (
        gradient @ values.mT if in_weights else None,
        dense(weights.mT, gradient, weights.new_zeros(1, 1, weights.shape[3], 1)) if in_values else None,
        gradient.sum_to_size(ctx.bias_shape) if in_bias else None,
        None,
    )


_operators = torch.library.Library("cadtorch", "FRAGMENT")
_operators.define("dense(Tensor weights, Tensor values, Tensor bias, bool relu) -> Tensor")
_operators.impl("dense", _dense, "CompositeExplicitAutograd")
torch.library.register_fake("cadtorch::dense", _empty, lib=_operators)
torch.library.register_autograd("cadtorch::dense", _backward, setup_context=_remember, lib=_operators)
