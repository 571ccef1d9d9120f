"""The fast path: Σ, a and q as real GEMMs against one table that all scenes and APs share, or as FFTs."""

from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch.core.precision import full_precision
from cadtorch.kernels import inverse as kernel
from cadtorch.likelihood.factor import inverse_factor
from cadtorch.likelihood.fourier import FourierTable
from cadtorch.likelihood.table import Table, pack_gram

Products = Table | FourierTable
_UNTURN = 0.5 - 0.5j


def _turned(packed: Float[Tensor, "*batch size size"], out: Tensor | None = None) -> Tensor:
    """(1 + j) times the Hermitian matrix, in one pass. Callers fold `_UNTURN` into something smaller."""
    return torch.complex(packed.mT, packed, out=out)


class Workspace:
    """Buffers that one iteration leaves to the next. Fresh ones would cost more in page faults than in arithmetic."""

    def __init__(self, root: Complex[Tensor, "rows pilot_length rank"]) -> None:
        rows, size, _ = root.shape
        self.matrix, self.factor = root.new_empty(rows, size, size), root.new_zeros(rows, size, size)
        self.scratch, self.filtered = torch.empty_like(root), torch.empty_like(root)
        self.packed = root.real.new_empty(2 * rows, size, size)


def _packed_inverses(gamma: Tensor, table: Products, root: Tensor, space: Workspace, keep: bool = False) -> Tensor:
    """P = Σ⁻¹ for every row, and then Q = P Σ̂ P. Unless told to `keep` them, the next call may overwrite them."""
    rows, size, _ = root.shape
    covariance = table.combine(gamma).view(rows, size, size)
    if kernel.serves(covariance):
        return kernel.inverses(covariance, root).flatten(0, 1)
    matrix, packed = space.matrix[:rows], space.packed[: 2 * rows]
    packed = torch.empty_like(packed) if keep else packed
    covariance.diagonal(0, 1, 2).add_(1)
    factor = inverse_factor(_turned(covariance, matrix), space.factor[:rows], _UNTURN)
    inverse = pack_gram(factor, packed[:rows], matrix)
    filtered = torch.bmm(_turned(inverse, matrix), root, out=space.filtered[:rows])
    pack_gram(filtered, packed[rows:], space.scratch[:rows], abs(_UNTURN) ** 2)
    return packed


class _Statistics(torch.autograd.Function):
    """γ → (a, q). With G_a and G_q the sums of s sᴴ weighted by the incoming gradients, the gradient in γ_n is
    -s_nᴴ (P G_a P + P G_q Q + Q G_q P) s_n: the same three GEMMs as the forward pass. Autograd cannot follow
    those, so a gradient that is to be differentiated again comes from `differentiable_statistics`."""

    @staticmethod
    def forward(ctx: Any, gamma: Tensor, table: Products, root: Tensor, space: Workspace) -> tuple[Tensor, Tensor]:
        packed = _packed_inverses(gamma, table, root, space, keep=ctx.needs_input_grad[0])
        ctx.table = table
        ctx.save_for_backward(packed, gamma, root)
        a, q = table.quadratic_forms(packed.flatten(1)).chunk(2)
        return a, q

    @staticmethod
    @full_precision
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None, None]:
        packed, gamma, root = ctx.saved_tensors
        if torch.is_grad_enabled():
            statistics = ctx.table.differentiable_statistics(gamma, root)
            return torch.autograd.grad(statistics, gamma, gradients, create_graph=True)[0], None, None, None
        values = packed.unflatten(0, (2, -1))
        total = kernel.packed_gradient(values, ctx.table.combine(torch.cat(gradients)).view_as(values))
        return ctx.table.quadratic_forms(total.flatten(1)), None, None, None


def packed_statistics(
    gamma: Float[Tensor, "rows devices"],
    table: Products,
    root: Complex[Tensor, "rows pilot_length rank"],
    space: Workspace,
) -> tuple[Tensor, Tensor]:
    if gamma.requires_grad or torch.autograd.forward_ad._current_level >= 0:
        return _Statistics.apply(gamma.clone(), table, root, space)  # the caller may go on to change γ in place
    a, q = table.quadratic_forms(_packed_inverses(gamma, table, root, space).flatten(1)).chunk(2)
    return a, q


def rough_statistics(gamma: Tensor, table: Products, root: Tensor, space: Workspace) -> tuple[Tensor, Tensor]:
    """The exact gradient a - q from one GEMM in place of two, with a as random pilots give it: 1/a ≈ γ + 1/tr P."""
    inverse, filtered = _packed_inverses(gamma, table, root, space).chunk(2)
    a = (gamma + inverse.diagonal(0, 1, 2).sum(1, keepdim=True).reciprocal()).reciprocal_()
    return a, table.quadratic_forms(filtered.sub_(inverse).flatten(1)).add_(a)


def white_statistics(gamma: Tensor, table: Products, root: Tensor, space: Workspace) -> tuple[Tensor, Tensor]:
    """The same for γ equal on all devices, with P taken as a multiple of I: one GEMM and no factorisation."""
    rows, size, _ = root.shape
    level = 1 + gamma.sum(1, keepdim=True)
    misfit = pack_gram(root, space.packed[:rows], space.scratch[:rows]).flatten(1)
    misfit.addcmul_(gamma[:, :1], table.combine(torch.ones_like(gamma[:1])), value=-1)
    a = size / level
    return a.expand_as(gamma), table.quadratic_forms(misfit).sub_(size).div_(level.square()).add_(a)
