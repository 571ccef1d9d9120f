"""Proximal maps. The prox of a penalty f at v is the x that minimises f(x) + ‖x - v‖² / 2."""

import torch
from jaxtyping import Float, Inexact
from torch import Tensor

from cadtorch._core.linalg import clip

_TINY = 1e-30


def soft_threshold(gamma: Float[Tensor, "*batch"], threshold: Tensor | float) -> Float[Tensor, "*batch"]:
    """The prox of threshold · Σ γ over γ ≥ 0: max(γ - threshold, 0)."""
    return (gamma - threshold).relu()


def group_soft_threshold(rows: Inexact[Tensor, "*batch size"], threshold: Tensor | float) -> Tensor:
    """The prox of threshold · Σ ‖row‖: each row, along the last axis, shrinks by `threshold` in norm or becomes 0.

    Args:
        rows: [..., size], real or complex, such as each device's channel at all antennas.
        threshold: a number, or a tensor that broadcasts against [..., 1].
    """
    energy = (rows * rows.conj()).real.sum(-1, keepdim=True)
    return rows * (1 - threshold * (energy + _TINY).rsqrt()).relu()


def log_sum_threshold(gamma: Tensor, norm: Tensor, threshold: Tensor | float, scale: Tensor | float) -> Tensor:
    """To first order, the prox of CAD's sparsity term, threshold · (‖R‖ - scale · ln(1 + ‖R‖ / scale)).

    Args:
        gamma: one AP's estimate.
        norm: ‖R‖, the norm of each device's estimates over the AP and its neighbours.
        threshold: the step size times β.
        scale: 1/θ.
    """
    return gamma * torch.relu(1 - threshold / (norm + scale))


def similarity_prox(offset: Tensor, weight: Tensor, subgradient: Tensor) -> Tensor:
    """The next subgradient x⁺ of CAD's similarity term λ |γ - γ_l|, from z - γ_l, λ and the last subgradient x.

    Then z + λ (x - x⁺) is the prox of that term at z + λ x.
    """
    return clip(subgradient.addcmul(offset, clip(weight, 1e-10).reciprocal()), -1, 1, in_place=True)
