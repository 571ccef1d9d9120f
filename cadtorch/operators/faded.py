"""Signatures whose channel fades while they are sent."""

from dataclasses import dataclass

import torch
from jaxtyping import Complex
from torch import Tensor

from cadtorch._core.pytree import pytree
from cadtorch.operators.base import Operator


@pytree()
@dataclass(frozen=True, eq=False)
class Faded(Operator):
    """Signature s adds s sᴴ ∘ T to the covariance, entry by entry, where T is its channel's correlation in time.

    Such a signal is no multiple of one column. `apply`, `adjoint` and `matrix` therefore stand for its mean, given the
    channel at the first sample.

    Args:
        base: S.
        rays: [rays, samples]. The channel is a sum of these with independent gains of power 1, so T = Σ ray rayᴴ.
    """

    base: Operator
    rays: Complex[Tensor, "rays samples"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    def _correlation(self, dtype: torch.dtype) -> Complex[Tensor, "samples samples"]:
        return (self.rays.T @ self.rays.conj()).to(torch.promote_types(dtype, torch.complex64))

    def matrix(self, dtype: torch.dtype = torch.complex64) -> Tensor:
        return self._correlation(dtype)[:, :1] * self.base.matrix(dtype)

    def components(self, dtype: torch.dtype = torch.complex64) -> Tensor:
        return (self.rays.to(dtype)[:, None, :, None] * self.base.components(dtype).unsqueeze(-4)).flatten(-4, -3)

    def columns(self, indices: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        return self._correlation(dtype)[:, :1] * self.base.columns(indices, dtype)

    def apply(self, x: Tensor) -> Tensor:
        return self._correlation(x.dtype)[:, :1] * self.base.apply(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.base.adjoint(self._correlation(y.dtype)[:, :1].conj() * y)

    def covariance(self, powers: Tensor) -> Tensor:
        return self._correlation(powers.dtype) * self.base.covariance(powers)

    def quadratic_forms(self, matrix: Tensor) -> Tensor:
        return self.base.quadratic_forms(self._correlation(matrix.dtype).conj() * matrix)
