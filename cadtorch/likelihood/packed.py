"""The fast path: Σ, a and q as real GEMMs against one matrix that all scenes and APs share.

A Hermitian matrix H packs into the real matrix Re H + Im H, which preserves inner products. With row n of A holding the
packed s_n s_nᴴ, the packed Σ is γ A + I, and s_nᴴ H s_n is row n of A times the packed H.
"""

import threading
from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch.likelihood.factor import inverse_factor

_kept = threading.local()


def _interleaved(matrix: Tensor) -> Tensor:
    return torch.view_as_real(matrix).flatten(-2)


def pack_gram(root: Complex[Tensor, "batch size rank"], out: Tensor | None = None) -> Float[Tensor, "batch size size"]:
    """The packed root rootᴴ. It is the real part of (1 - j) root rootᴴ, which takes half the flops of the product."""
    return torch.bmm(_interleaved(root * (1 - 1j)), _interleaved(root).mT, out=out)


def unpack(packed: Float[Tensor, "batch size size"]) -> Complex[Tensor, "batch size size"]:
    """Twice the Hermitian matrix. Callers fold the half into something smaller."""
    return torch.complex(packed + packed.mT, packed - packed.mT)


def outer_products(pilots: Complex[Tensor, "pilot_length devices"]) -> Float[Tensor, "devices packed"]:
    """A. The last one of each dtype is kept, since call after call brings the same pilots."""
    known = vars(_kept).get(str(pilots.dtype))
    if known and known[0].device == pilots.device and known[1].is_inference() == torch.is_inference_mode_enabled():
        if torch.equal(known[0], pilots):
            return known[1]
    products = pack_gram(pilots.T.contiguous()[..., None]).flatten(1)
    if not pilots.is_meta:
        vars(_kept)[str(pilots.dtype)] = (pilots.clone(), products)
    return products


class _Statistics(torch.autograd.Function):
    """γ → (a, q). With P = Σ⁻¹, Q = P Σ̂ P, and G_a, G_q the sums of s sᴴ weighted by the incoming gradients,
    the gradient in γ_n is -s_nᴴ (P G_a P + P G_q Q + Q G_q P) s_n: the same three GEMMs as the forward pass."""

    @staticmethod
    def forward(ctx: Any, gamma: Tensor, products: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        rows, size, _ = root.shape
        covariance = (gamma @ products).view(rows, size, size)
        covariance.diagonal(0, 1, 2).add_(1)
        factor = inverse_factor(unpack(covariance))
        adjoint = factor.mH.contiguous().resolve_conj()
        packed = gamma.new_empty(2, rows, size, size)
        pack_gram(adjoint, out=packed[0])
        pack_gram(adjoint @ (factor @ root), out=packed[1])
        ctx.save_for_backward(products, packed)
        a, q = (packed.view(2 * rows, -1) @ products.T).view(2, rows, -1)
        return 2 * a, 4 * q

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        products, packed = ctx.saved_tensors
        weighted = (torch.cat(gradients) @ products).view_as(packed)
        inverse, half_q = unpack(packed)
        twice_a, twice_q = unpack(weighted)
        half = inverse @ torch.baddbmm(twice_a @ inverse, twice_q, half_q, beta=0.25)
        total = half.real + half.real.mT + half.imag - half.imag.mT
        return -(total.flatten(1) @ products.T), None, None


def packed_statistics(
    gamma: Float[Tensor, "rows devices"],
    products: Float[Tensor, "devices packed"],
    root: Complex[Tensor, "rows pilot_length rank"],
) -> tuple[Tensor, Tensor]:
    return _Statistics.apply(gamma, products, root)
