"""Sets of signatures side by side."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from cadtorch._core.errors import InputError
from cadtorch._core.pytree import pytree
from cadtorch.operators.base import Operator, check_size


@pytree()
@dataclass(frozen=True, eq=False)
class Stacked(Operator):
    """[S_1, S_2, ...], such as the devices' signatures and then those of an interferer. Each keeps its structure.

    Args:
        parts: a tuple of operators with the same number of rows.
    """

    parts: tuple[Operator, ...]

    def __post_init__(self) -> None:
        if any(part.shape[-2] != self.parts[0].shape[-2] for part in self.parts):
            raise InputError(f"Stacked operators need as many rows each, not {[part.shape for part in self.parts]}.")

    @property
    def _widths(self) -> list[int]:
        return [part.shape[-1] for part in self.parts]

    @property
    def shape(self) -> tuple[int, ...]:
        scenes = torch.broadcast_shapes(*[part.shape[:-2] for part in self.parts])
        return (*scenes, self.parts[0].shape[-2], sum(self._widths))

    def matrix(self, dtype: torch.dtype = torch.complex64) -> Tensor:
        return torch.cat([part.matrix(dtype).expand(*self.shape[:-1], -1) for part in self.parts], -1)

    def components(self, dtype: torch.dtype = torch.complex64) -> Tensor:
        parts = [part.components(dtype) for part in self.parts]
        count = max(part.shape[-3] for part in parts)
        padded = [pad(part, (0, 0, 0, 0, 0, count - part.shape[-3])) for part in parts]
        return torch.cat([part.expand(*self.shape[:-2], -1, -1, -1) for part in padded], -1)

    def columns(self, indices: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        chosen, start = [], 0
        for part, width in zip(self.parts, self._widths, strict=True):
            inside = (start <= indices) & (indices < start + width)
            chosen.append(part.columns((indices - start).clamp(0, width - 1), dtype) * inside[..., None, :])
            start += width
        return torch.stack(chosen).sum(0)

    def apply(self, x: Tensor) -> Tensor:
        check_size(self, -1, x.shape[-2])
        pairs = zip(self.parts, x.split(self._widths, -2), strict=True)
        return torch.stack([part.apply(own) for part, own in pairs]).sum(0)

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.cat([part.adjoint(y) for part in self.parts], -2)

    def covariance(self, powers: Tensor) -> Tensor:
        check_size(self, -1, powers.shape[-1])
        pairs = zip(self.parts, powers.split(self._widths, -1), strict=True)
        return torch.stack([part.covariance(own) for part, own in pairs]).sum(0)

    def quadratic_forms(self, matrix: Tensor) -> Tensor:
        return torch.cat([part.quadratic_forms(matrix) for part in self.parts], -1)
