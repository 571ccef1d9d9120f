"""Signatures that are stored as a matrix."""

from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch._core.pytree import pytree
from cadtorch.operators.base import Operator, aligned, check_size

_LARGEST_TABLE = 2**22
"""Entries of the table of outer products s_n s_nᴴ, with which a whole batch takes one real matrix product."""


@pytree()
@dataclass(frozen=True, eq=False)
class Dense(Operator):
    """Any matrix. Gradients reach its entries.

    Args:
        entries: S, [samples, columns] or [scenes, samples, columns].
    """

    entries: Complex[Tensor, "*scenes samples columns"]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.entries.shape)

    def matrix(self, dtype: torch.dtype = torch.complex64) -> Tensor:
        return self.entries.to(dtype)

    def _for(self, argument: Tensor, axes: int) -> Tensor:
        """S, ready to broadcast against an argument whose last `axes` are no batch axes."""
        return aligned(self.matrix(torch.promote_types(argument.dtype, torch.complex64)), argument.shape[:-axes])

    def apply(self, x: Tensor) -> Tensor:
        check_size(self, -1, x.shape[-2])
        matrix = self._for(x, 2)
        return matrix @ x.to(matrix.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        check_size(self, -2, y.shape[-2])
        matrix = self._for(y, 2)
        return (y.to(matrix.dtype).mT.contiguous() @ matrix.conj().resolve_conj()).mT  # shared pilots: one product

    def covariance(self, powers: Tensor) -> Tensor:
        check_size(self, -1, powers.shape[-1])
        matrix = self._for(powers, 1)
        if not self.has_table:
            return (matrix * powers[..., None, :]) @ matrix.mH
        packed = (powers @ self._table(matrix)).unflatten(-1, (len(matrix), len(matrix)))
        return unpack(packed)

    def quadratic_forms(self, matrix: Tensor) -> Tensor:
        check_size(self, -2, matrix.shape[-1])
        columns = self._for(matrix, 2)
        matrix = matrix.to(columns.dtype)
        if not self.has_table:
            return (columns.conj() * (matrix @ columns)).real.sum(-2)
        return (
            pack(matrix + matrix.mH).flatten(-2) @ self._table(columns).T / 2
        )  # rounding leaves H not quite Hermitian

    @property
    def has_table(self) -> bool:
        return self.entries.ndim == 2 and self.shape[0] ** 2 * self.shape[1] <= _LARGEST_TABLE

    def _table(self, matrix: Complex[Tensor, "samples columns"]) -> Float[Tensor, "columns packed"]:
        return pack(matrix.T[:, :, None] * matrix.T[:, None, :].conj()).flatten(1)


def pack(hermitian: Complex[Tensor, "*batch size size"]) -> Float[Tensor, "*batch size size"]:
    """Re H + Im H, a real matrix that holds all of a Hermitian H and keeps inner products."""
    hermitian = hermitian.resolve_conj()
    return hermitian.real + hermitian.imag


def unpack(packed: Float[Tensor, "*batch size size"]) -> Complex[Tensor, "*batch size size"]:
    """The inverse of `pack`."""
    return torch.complex(packed + packed.mT, packed - packed.mT) / 2
