"""Σ⁻¹ and Σ⁻¹ Σ̂ Σ⁻¹ for many small matrices, as the operator `torch.ops.cadtorch.inverses`.

A Hermitian matrix H comes in and goes out packed, as the real matrix Re H + Im H.
"""

from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch.kernels import native

_CODE = native.source("inverse.c")
_LARGEST_SIZE = 128
"""Larger matrices leave the cache when several fill a vector's lanes, and batched products are then as fast."""
_SIZE_PER_ROW = 8
"""With fewer than one matrix for each 8 of their size, so many lanes idle that LAPACK is the faster."""

_operators = torch.library.Library("cadtorch", "FRAGMENT")
_operators.define("inverses(Tensor signal, Tensor root) -> Tensor")
_operators.define("inverses_backward(Tensor values, Tensor gradients) -> Tensor")


def serves(signal: Tensor) -> bool:
    """Whether the kernel can take these [rows, size, size] matrices, and is the faster way to."""
    rows, size, _ = signal.shape
    return size <= min(_LARGEST_SIZE, _SIZE_PER_ROW * (rows + 2)) and native.serves(_CODE, signal)


def inverses(
    signal: Float[Tensor, "rows size size"], root: Complex[Tensor, "rows size rank"]
) -> Float[Tensor, "2 rows size size"]:
    """The packed P = Σ⁻¹ and Q = P R Rᴴ P, from the packed Σ - I and R. NaN where Σ is not positive definite.

    It has derivatives of any order in `signal`, and none in `root`.
    """
    if signal.requires_grad or root.requires_grad:
        return torch.ops.cadtorch.inverses.default(signal, root)
    with torch._C._AutoDispatchBelowAutograd():  # whose wrapper takes as long as a scene's inverses
        return torch.ops.cadtorch.inverses.default(signal, root)


def packed_gradient(
    values: Float[Tensor, "2 rows size size"], gradients: Float[Tensor, "2 rows size size"]
) -> Float[Tensor, "rows size size"]:
    """The packed gradient in Σ, -(P G_p P + P G_q Q + Q G_q P), from P and Q and the gradients G in them."""
    if not torch.is_grad_enabled() and serves(values[0]):
        return torch.ops.cadtorch.inverses_backward.default(values, gradients)
    (inverse, filtered), (in_inverse, in_filtered) = _unpacked(values), _unpacked(gradients)
    half = inverse @ torch.baddbmm(in_inverse @ inverse, in_filtered, filtered, beta=0.5)
    return -(half.real + half.imag) - (half.real - half.imag).mT


def _unpacked(packed: Tensor) -> Tensor:
    return torch.complex(packed + packed.mT, packed - packed.mT) / 2


def _require(holds: bool) -> None:
    """`torch._check` would take most of a second to import SymPy."""
    if not holds:
        raise RuntimeError("The shapes or the types of the operator's arguments do not match.")


def _empty_inverses(signal: Tensor, root: Tensor) -> Tensor:
    rows, size, _ = root.shape
    _require(signal.shape == (rows, size, size) and root.dtype == signal.dtype.to_complex())
    return signal.new_empty(2, rows, size, size)


def _inverses(signal: Tensor, root: Tensor) -> Tensor:
    out = _empty_inverses(signal, root)
    native.call(_CODE, "inverses", out.dtype, signal.contiguous(), root.resolve_conj().contiguous(), out, *root.shape)
    return out


def _empty_gradient(values: Tensor, gradients: Tensor) -> Tensor:
    _, rows, size, _ = values.shape
    _require(values.shape == gradients.shape == (2, rows, size, size) and values.dtype == gradients.dtype)
    return values.new_empty(rows, size, size)


def _gradient(values: Tensor, gradients: Tensor) -> Tensor:
    out = _empty_gradient(values, gradients)
    native.call(_CODE, "inverses_backward", out.dtype, values.contiguous(), gradients.contiguous(), out, *out.shape[:2])
    return out


def _remember(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    if inputs[1].requires_grad:
        raise RuntimeError("inverses has no derivative in root; covariance_statistics has.")
    ctx.save_for_backward(output)


def _backward(ctx: Any, gradients: Tensor) -> tuple[Tensor, None]:
    return packed_gradient(ctx.saved_tensors[0], gradients), None


_operators.impl("inverses", _inverses, "CPU")
_operators.impl("inverses_backward", _gradient, "CPU")
torch.library.register_fake("cadtorch::inverses", _empty_inverses, lib=_operators)
torch.library.register_fake("cadtorch::inverses_backward", _empty_gradient, lib=_operators)
torch.library.register_autograd("cadtorch::inverses", _backward, setup_context=_remember, lib=_operators)
