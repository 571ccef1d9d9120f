"""Several versions of every signature, each under a phase ramp: off frequency in time, or late on subcarriers."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch._core.pytree import pytree
from cadtorch.operators.base import Operator, check_size


def ramps(cycles: Float[Tensor, "*batch"], length: int) -> Complex[Tensor, "*batch length"]:
    """exp(2πj cycles l / length) for each l below `length`."""
    angles = 2 * math.pi / length * cycles[..., None] * torch.arange(length, device=cycles.device)
    return torch.complex(angles.cos(), angles.sin())


@pytree()
@dataclass(frozen=True, eq=False)
class Ramped(Operator):
    """Column q N + n is signature n, multiplied row by row with `turns[q]`. The structure of S is kept.

    Args:
        base: S, of L rows and N columns.
        turns: [Q, L], such as those of `ramps`.
    """

    base: Operator
    turns: Complex[Tensor, "ramps length"]

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.base.shape[:-1], self.turns.shape[0] * self.base.shape[-1])

    def _ramps(self, dtype: torch.dtype) -> Complex[Tensor, "ramps length 1"]:
        return self.turns[..., None].to(torch.promote_types(dtype, torch.complex64))

    def matrix(self, dtype: torch.dtype = torch.complex64) -> Tensor:
        return (self._ramps(dtype).transpose(0, 1) * self.base.matrix(dtype)[..., None, :]).flatten(-2)

    def columns(self, indices: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        count = self.base.shape[-1]
        return self._ramps(dtype)[indices // count, :, 0].mT * self.base.columns(indices % count, dtype)

    def apply(self, x: Tensor) -> Tensor:
        check_size(self, -1, x.shape[-2])
        return (self._ramps(x.dtype) * self.base.apply(x.unflatten(-2, (self.turns.shape[0], -1)))).sum(-3)

    def adjoint(self, y: Tensor) -> Tensor:
        check_size(self, -2, y.shape[-2])
        turned = self._ramps(y.dtype)[..., 0].conj().resolve_conj() * y.mT.contiguous()[..., None, :]
        return self.base.adjoint(turned.mT).mT.flatten(-2).mT  # the ramps stand in for antennas

    def covariance(self, powers: Tensor) -> Tensor:
        check_size(self, -1, powers.shape[-1])
        turns = self._ramps(powers.dtype)
        return (turns * turns.mH * self.base.covariance(powers.unflatten(-1, (self.turns.shape[0], -1)))).sum(-3)

    def quadratic_forms(self, matrix: Tensor) -> Tensor:
        check_size(self, -2, matrix.shape[-1])
        turns = self._ramps(matrix.dtype)
        return self.base.quadratic_forms(turns.conj() * turns.mT * matrix[..., None, :, :]).flatten(-2)
