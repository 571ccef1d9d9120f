"""The protocol."""

from abc import ABC, abstractmethod

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from cadtorch._core.errors import InputError


class Operator(ABC):
    """A matrix S of `samples` rows, whose columns s_n are signatures.

    Every method takes any leading batch axes, and works in the precision of its argument. An operator that differs
    between scenes pairs its scenes with the argument's *first* axis, so they cannot be mistaken for the APs.
    """

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """[samples, columns], with the scenes in front if S differs between them."""

    @abstractmethod
    def apply(self, x: Complex[Tensor, "*batch columns antennas"]) -> Complex[Tensor, "*batch samples antennas"]:
        """S x."""

    @abstractmethod
    def adjoint(self, y: Complex[Tensor, "*batch samples antennas"]) -> Complex[Tensor, "*batch columns antennas"]:
        """Sᴴ y."""

    @abstractmethod
    def covariance(self, powers: Float[Tensor, "*batch columns"]) -> Complex[Tensor, "*batch samples samples"]:
        """S diag(powers) Sᴴ."""

    @abstractmethod
    def quadratic_forms(self, matrix: Complex[Tensor, "*batch samples samples"]) -> Float[Tensor, "*batch columns"]:
        """s_nᴴ H s_n for every column, where H is the Hermitian `matrix`."""

    @abstractmethod
    def matrix(self, dtype: torch.dtype = torch.complex64) -> Complex[Tensor, "*scenes samples columns"]:
        """S itself. The other methods do without it, and may need far less memory."""

    def components(self, dtype: torch.dtype = torch.complex64) -> Complex[Tensor, "*scenes count samples columns"]:
        """Matrices whose columns n have outer products that add up to what signature n adds to the covariance."""
        return self.matrix(dtype).unsqueeze(-3)

    def columns(
        self, indices: Int[Tensor, "*batch count"], dtype: torch.dtype = torch.complex64
    ) -> Complex[Tensor, "*batch samples count"]:
        """The chosen columns of S."""
        matrix = aligned(self.matrix(dtype), indices.shape[:-1]).expand(*indices.shape[:-1], -1, -1)
        return matrix.gather(-1, indices[..., None, :].expand(*matrix.shape[:-1], -1))


def aligned(matrix: Tensor, batch: tuple[int, ...]) -> Tensor:
    """`matrix` with axes added, so that its leading axes broadcast against the first axes of `batch`."""
    own = tuple(matrix.shape[:-2])
    if not own:
        return matrix
    if len(own) > len(batch) or any(size != 1 and size != other for size, other in zip(own, batch, strict=False)):
        raise InputError(
            f"The pilots have shape {list(matrix.shape)}, so they differ between scenes. What they act on must then "
            f"have {list(own)} as its first axes, but its batch axes are {list(batch)}."
        )
    return matrix.reshape(*own, *[1] * (len(batch) - len(own)), *matrix.shape[-2:])


def check_size(operator: Operator, axis: int, size: int) -> None:
    """Raise unless `size` is the operator's number of samples (`axis` = -2) or of columns (-1)."""
    if size != operator.shape[axis]:
        what = "columns" if axis == -1 else "samples"
        raise InputError(f"The pilots have {operator.shape[axis]} {what}, but what they act on has {size}.")
