"""Several versions of every signature, each under a linear map such as a delay."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch._core.pytree import pytree
from cadtorch.operators.base import Operator, check_size


@pytree()
@dataclass(frozen=True, eq=False)
class Shifted(Operator):
    """[T_1 S, ..., T_Q S]: column q N + n is signature n under shift q. The structure of S is kept.

    Args:
        base: S, of L rows and N columns.
        shifts: the linear maps T_q, [Q, samples, L]. `in_time` builds those of delays.
    """

    base: Operator
    shifts: Complex[Tensor, "shifts samples length"]

    @classmethod
    def in_time(
        cls,
        base: Operator,
        delays: Float[Tensor, " shifts"],
        samples: int,
        pulse: Callable[[Tensor], Tensor] = torch.sinc,
    ) -> Self:
        """Each signature `delays` symbols late, in a window of `samples`: row k is Σ_l s[l] pulse(k - l - delay)."""
        times = torch.arange(samples, dtype=torch.float64, device=delays.device)
        lags = times[:, None] - torch.arange(base.shape[-2], device=delays.device) - delays[:, None, None]
        return cls(base, pulse(lags).to(torch.complex128))

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.base.shape[:-2], self.shifts.shape[1], self.shifts.shape[0] * self.base.shape[-1])

    def _shifts_for(self, argument: Tensor) -> Tensor:
        return self.shifts.to(torch.promote_types(argument.dtype, torch.complex64))

    def matrix(self, dtype: torch.dtype = torch.complex64) -> Tensor:
        return torch.einsum("qkl,...ln->...kqn", self.shifts.to(dtype), self.base.matrix(dtype)).flatten(-2)

    def columns(self, indices: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        count = self.base.shape[-1]
        every_shift = self.shifts.to(dtype) @ self.base.columns(indices % count, dtype)[..., None, :, :]
        chosen = (indices // count)[..., None, None, :].expand_as(every_shift[..., :1, :, :])
        return every_shift.gather(-3, chosen).squeeze(-3)

    def apply(self, x: Tensor) -> Tensor:
        check_size(self, -1, x.shape[-2])
        return (self._shifts_for(x) @ self.base.apply(x.unflatten(-2, (self.shifts.shape[0], -1)))).sum(-3)

    def adjoint(self, y: Tensor) -> Tensor:
        check_size(self, -2, y.shape[-2])
        shifts = self._shifts_for(y)
        return self.base.adjoint(shifts.mH @ y[..., None, :, :].to(shifts.dtype)).flatten(-3, -2)

    def covariance(self, powers: Tensor) -> Tensor:
        check_size(self, -1, powers.shape[-1])
        shifts = self._shifts_for(powers)
        return (shifts @ self.base.covariance(powers.unflatten(-1, (shifts.shape[0], -1))) @ shifts.mH).sum(-3)

    def quadratic_forms(self, matrix: Tensor) -> Tensor:
        check_size(self, -2, matrix.shape[-1])
        shifts = self._shifts_for(matrix)
        return self.base.quadratic_forms(shifts.mH @ matrix[..., None, :, :].to(shifts.dtype) @ shifts).flatten(-2)
