"""P = Σ⁻¹ and Q = P Σ̂ P for many small matrices, as the operator `torch.ops.cadtorch.inverses`.

A Hermitian matrix H comes in and goes out packed, as the real matrix Re H + Im H. The operator runs inverse.c on the
CPU, and batched factorisations elsewhere. `plain_inverses` does the same in operators that any transform can follow.
"""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.utils.flop_counter import register_flop_formula

from cadtorch._core.precision import full_precision
from cadtorch._engine import native
from cadtorch._engine.likelihood.factor import inverse_factor
from cadtorch._engine.likelihood.table import is_counted, pack_gram
from cadtorch.functional.gaussian import positive_inverse
from cadtorch.operators.dense import pack, unpack

Packed = Float[Tensor, "rows size size"]
Pairs = Float[Tensor, "rows size rank 2"]
"""R, with R Rᴴ = Σ̂. The last axis holds the real and the imaginary part."""
Inverses = Float[Tensor, "2 rows size size"]

_LARGEST_SIZE = 128
"""Larger matrices leave the cache when several fill a vector's lanes, and batched products are then as fast."""
_SIZE_PER_ROW = 8
"""With fewer than one matrix for each 8 of their size, so many lanes idle that LAPACK is the faster."""


def inverses(signal: Packed, root: Pairs) -> Inverses:
    """P and Q, from Σ - I and R. NaN where Σ is not positive definite.

    It has derivatives of any order in `signal`, and none in `root`.
    """
    if signal.requires_grad or root.requires_grad or torch.compiler.is_compiling() or is_counted():
        return torch.ops.cadtorch.inverses.default(signal, root)
    return _inverses(signal, root)


def embedded(real: Tensor, imaginary: Tensor) -> Float[Tensor, "*batch 2*rows 2*columns"]:
    """The real matrix [[A, -B], [B, A]], which acts as the complex matrix A + jB does."""
    return torch.cat([torch.cat([real, -imaginary], -1), torch.cat([imaginary, real], -1)], -2)


def embedded_hermitian(packed: Float[Tensor, "*batch size size"]) -> Float[Tensor, "*batch 2*size 2*size"]:
    return embedded(packed + packed.mT, packed - packed.mT) / 2


def plain_inverses(signal: Packed, root: Pairs, for_onnx: bool = False) -> Inverses:
    """The same in real arithmetic, with derivatives in both arguments."""
    size = signal.shape[-1]
    covariance = embedded_hermitian(signal) + torch.eye(2 * size, dtype=signal.dtype, device=signal.device)
    inverse = _eliminated(covariance) if for_onnx else positive_inverse(covariance)
    filtered = inverse @ torch.cat(root.unbind(-1), -2)
    packed = inverse[:, :size, :size] + inverse[:, size:, :size]
    return torch.stack([packed, pack_gram(torch.stack(filtered.split(size, -2), -1))])


def _eliminated(matrix: Tensor) -> Tensor:
    """The inverse by Gauss-Jordan elimination, since ONNX has no factorisation. An exported graph grows with the size.

    A positive definite matrix needs no pivoting.
    """
    size = matrix.shape[-1]
    identity = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
    both = torch.cat([matrix, identity.expand_as(matrix)], -1)
    for k in range(size):
        row = both[..., k : k + 1, :] / both[..., k : k + 1, k : k + 1]
        both = both - (both[..., k : k + 1] - identity[:, k : k + 1]) * row
    return both[..., size:]


def runs_in_c(signal: Packed) -> bool:
    """Whether inverse.c can take these matrices, and is the faster way to."""
    rows, size, _ = signal.shape
    return size <= min(_LARGEST_SIZE, _SIZE_PER_ROW * (rows + 2)) and native.serves(signal)


def _require(holds: bool) -> None:
    """`torch._check` would take most of a second to import SymPy."""
    if not holds:
        raise RuntimeError("The shapes or the types of the operator's arguments do not match.")


def _empty_inverses(signal: Packed, root: Pairs) -> Inverses:
    rows, size, _, parts = root.shape
    _require(signal.shape == (rows, size, size) and parts == 2 and root.dtype == signal.dtype)
    return signal.new_empty(2, rows, size, size)


def _inverses(signal: Packed, root: Pairs) -> Inverses:
    out = _empty_inverses(signal, root)
    if runs_in_c(signal):
        native.call("inverses", signal.contiguous(), root.contiguous(), out, *root.shape[:3])
    else:
        _factorized(signal, root, out)
    return out


@full_precision
def _factorized(signal: Packed, root: Pairs, out: Inverses) -> None:
    covariance = unpack(signal)
    covariance.diagonal(0, 1, 2).add_(1)
    out[0] = pack_gram(torch.view_as_real(inverse_factor(covariance)))
    del covariance
    out[1] = pack_gram(torch.view_as_real(unpack(out[0]) @ torch.view_as_complex(root.contiguous())))


def _empty_gradient(values: Inverses, gradients: Inverses) -> Packed:
    _, rows, size, _ = values.shape
    _require(values.shape == gradients.shape == (2, rows, size, size) and values.dtype == gradients.dtype)
    return values.new_empty(rows, size, size)


def _gradient(values: Inverses, gradients: Inverses) -> Packed:
    if not runs_in_c(values[0]):
        return _plain_gradient(values, gradients).contiguous()
    out = _empty_gradient(values, gradients)
    native.call("inverses_backward", values.contiguous(), gradients.contiguous(), out, *out.shape[:2])
    return out


@full_precision
def _plain_gradient(values: Inverses, gradients: Inverses) -> Packed:
    """The gradient in Σ, -(P G_p P + P G_q Q + Q G_q P), from P and Q and the gradients G in them."""
    (inverse, filtered), (in_inverse, in_filtered) = unpack(values), unpack(gradients)
    half = inverse @ torch.baddbmm(in_inverse @ inverse, in_filtered, filtered, beta=0.5)
    return -pack(half + half.mH)


def _remember(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    if inputs[1].requires_grad:
        raise RuntimeError("inverses has no derivative in root; plain_inverses has.")
    ctx.save_for_backward(output)


def _backward(ctx: Any, gradients: Inverses) -> tuple[Packed, None]:
    """A gradient that is to be differentiated again must come from operators that autograd follows."""
    gradient = _plain_gradient if torch.is_grad_enabled() else torch.ops.cadtorch.inverses_backward.default
    return gradient(ctx.saved_tensors[0], gradients), None


_operators = torch.library.Library("cadtorch", "FRAGMENT")
_operators.define("inverses(Tensor signal, Tensor root) -> Tensor")
_operators.define("inverses_backward(Tensor values, Tensor gradients) -> Tensor")
_operators.impl("inverses", _inverses, "CompositeExplicitAutograd")
_operators.impl("inverses_backward", _gradient, "CompositeExplicitAutograd")
torch.library.register_fake("cadtorch::inverses", _empty_inverses, lib=_operators)
torch.library.register_fake("cadtorch::inverses_backward", _empty_gradient, lib=_operators)
torch.library.register_autograd("cadtorch::inverses", _backward, setup_context=_remember, lib=_operators)


@register_flop_formula(torch.ops.cadtorch.inverses)
def _flops(signal: torch.Size, root: torch.Size, **_: Any) -> int:
    """In real operations: the inverse from a Cholesky factor, then P R, and one triangle of its Gram matrix."""
    rows, size, rank, _parts = root
    return rows * (4 * size**3 + 8 * size**2 * rank + 4 * size**2 * rank)
