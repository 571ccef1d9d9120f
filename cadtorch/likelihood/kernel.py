"""a and q of every column of an operator, from the power on every column.

`Kernel` chooses its path and its precision from the data, AP by AP. `PureKernel` never reads a value.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.utils._pytree import tree_leaves

from cadtorch.core.clipping import clip
from cadtorch.core.linalg import eigh
from cadtorch.core.observation import Observation
from cadtorch.core.precision import full_precision
from cadtorch.core.pytree import pytree
from cadtorch.functional import covariance_statistics
from cadtorch.likelihood.fourier import FourierTable, fourier_table
from cadtorch.likelihood.packed import Products, Workspace, packed_statistics, rough_statistics, white_statistics
from cadtorch.likelihood.statistics import Statistics
from cadtorch.likelihood.table import Table, table_of
from cadtorch.likelihood.whitened import whitened_statistics
from cadtorch.operators import Operator

# The packed form cancels: its relative error is about epsilon times Σ's condition number, which ‖Σ̂‖_F bounds.
PACKED_FLOAT32_RANGE = 5e4
PACKED_FLOAT64_RANGE = 1e12
PACKED_BYTES = 2**30
"""The largest table of outer products; larger pilots are whitened."""
_TRIED_SHARE = 0.1
_TINY = 1e-30

Root = Complex[Tensor, "*batch samples rank"]
"""R with R Rᴴ = Σ̂."""


def root_of(y: Complex[Tensor, "*batch aps samples antennas"], antennas: Float[Tensor, " aps"]) -> Root:
    """With no more columns than rows, unless a gradient is to reach y."""
    root = y * antennas.rsqrt()[..., None, None]
    if root.shape[-1] <= root.shape[-2] or root.requires_grad:
        return root
    root = root.to(torch.complex128)
    covariance = root @ root.mH
    diagonal = covariance.diagonal(0, -1, -2)
    diagonal += 1e-14 * diagonal.real.sum(-1, keepdim=True) + _TINY  # padding or silence can make Σ̂ singular
    return torch.linalg.cholesky_ex(covariance).L


def covariance_root(observation: Observation) -> Root:
    if observation.y is not None:
        return root_of(observation.y, observation.antennas)
    assert observation.covariance is not None
    values, vectors = eigh(observation.covariance.to(torch.complex128))
    return vectors * values.clamp_min(0).sqrt()[..., None, :]


def _under_torch_func() -> bool:
    """Its transforms wrap every tensor, and can follow neither kept buffers nor a hand-written backward pass."""
    return torch._C._are_functorch_transforms_active()


def is_followed(*values: Tensor | Operator) -> bool:
    """Whether a gradient may be asked for in any of these, which the packed path gives only for γ."""
    return _under_torch_func() or any(each.requires_grad for each in tree_leaves(values))


@pytree()
@dataclass(frozen=True, eq=False)
class PureKernel:
    """Plain operators in float64, which every transform of PyTorch can follow."""

    root: Root
    operator: Operator

    def __call__(self, powers: Float[Tensor, "*batch columns"], aps: np.ndarray | None = None) -> Statistics:
        root = self.root.to(torch.complex128)
        a, q = covariance_statistics(powers, self.operator, root @ root.mH, 1.0)
        if aps is not None:
            computes = torch.as_tensor(aps, device=a.device)[:, None]
            a, q = torch.where(computes, a, 1.0), torch.where(computes, q, 1.0)
        return Statistics(a.clamp_min(_TINY), q.clamp_min(_TINY))

    def rough(self, powers: Float[Tensor, "*batch columns"], at_start: bool = False) -> Statistics:
        return self(powers)

    @property
    def paths(self) -> dict[str, int]:
        return {"pure float64": self.root.shape[:-2].numel()}


class _Group:
    """The (scene, AP) rows that share a path: packed, given the columns' products; whitened, given the columns."""

    def __init__(self, rows: np.ndarray, columns: Products | Tensor, root: Tensor) -> None:
        self.rows, self.columns, self.root = rows, columns, root
        path = "whitened" if isinstance(columns, Tensor) else "packed" if isinstance(columns, Table) else "fourier"
        self.path = f"{path} float{8 * root.real.element_size()}"
        self._space = None if isinstance(columns, Tensor) or is_followed(root) else Workspace(root)

    def __call__(self, gamma: Tensor, chosen: Tensor | None, packed: Callable[..., Any]) -> tuple[Tensor, Tensor]:
        columns, root = self.columns, self.root if chosen is None else self.root[chosen]
        powers = gamma.to(root.real.dtype)
        if isinstance(columns, Tensor):
            columns = columns if chosen is None or columns.ndim == 3 else columns[chosen]
            a, q = whitened_statistics(powers, columns, root)
        elif self._space is None or _under_torch_func():
            a, q = columns.differentiable_statistics(powers, root)
        else:
            a, q = packed(powers, columns, root, self._space)
        return a.to(gamma.dtype), q.to(gamma.dtype)


class Kernel:
    """The fast paths, for signals [scenes, aps, ...]. Only construction reads from the device.

    Args:
        root: of each AP's covariance.
        operator: the columns.
        precision: the least that the arithmetic may use.
        by_fft: columns with the same outer products that are built on a DFT, where FFTs are the faster.
        gains: where known. A detector then tries them, though a silent device's may lie far above the signal.
    """

    def __init__(
        self,
        root: Root,
        operator: Operator,
        precision: torch.dtype,
        by_fft: Operator | None = None,
        gains: Tensor | None = None,
    ) -> None:
        self.root, self.operator, self._gains = root, operator, gains
        self._groups = self._split_rows(precision, None if by_fft is None else fourier_table(by_fft))

    def _send(self, rows: np.ndarray) -> Tensor:
        return torch.from_numpy(rows).to(self.root.device, non_blocking=True)

    def _split_rows(self, precision: torch.dtype, fourier: FourierTable | None) -> list[_Group]:
        root, (*own_pilots, samples, columns) = self.root.flatten(0, 1), self.operator.shape
        if root.is_meta:
            spread = np.zeros(len(root))
        else:
            plain = root.detach().to(precision.to_complex())
            gram = torch.view_as_real(plain.mH @ plain)
            norms = torch.linalg.vector_norm(gram, dim=(1, 2, 3), dtype=torch.float64)
            if self._gains is not None:
                tried = _TRIED_SHARE * samples * self._gains.detach().amax(-1).flatten()
                norms = norms.maximum(tried.repeat_interleave(len(norms) // len(tried)))
            spread = np.array(norms.tolist())
        double = (spread > PACKED_FLOAT32_RANGE) | (precision == torch.float64)
        packed = spread <= PACKED_FLOAT64_RANGE
        if fourier is None:
            table_bytes = samples**2 * columns * np.where(double, 8, 4)
            packed &= (table_bytes <= PACKED_BYTES) & (not own_pilots and not is_followed(self.operator, root))
        groups = []
        for kind in np.unique(2 * double + packed):
            rows = np.flatnonzero(2 * double + packed == kind)
            dtype = torch.complex128 if kind // 2 else torch.complex64
            own = (fourier or table_of(self._matrix(dtype, rows))) if kind % 2 else self._matrix(dtype, rows)
            groups.append(_Group(rows, own, root[self._send(rows)].to(dtype).contiguous()))
        return groups

    def _matrix(self, dtype: torch.dtype, rows: np.ndarray) -> Tensor:
        """The columns' components; where they change between scenes, those of each of `rows`."""
        matrix = self.operator.components(dtype)
        return matrix[self._send(rows // self.root.shape[1])] if matrix.ndim == 4 else matrix

    @property
    def paths(self) -> dict[str, int]:
        """How many (scene, AP) pairs take each path."""
        return {group.path: len(group.rows) for group in self._groups}

    def __call__(self, powers: Float[Tensor, "scenes aps columns"], aps: np.ndarray | None = None) -> Statistics:
        """`aps` is a host mask of the APs to compute. The others cost nothing and get a = q = 1, a zero gradient."""
        a, q = self._by_group(powers, aps, packed_statistics)
        return Statistics(a, clip(q, _TINY, in_place=True))

    def rough(self, powers: Float[Tensor, "scenes aps columns"], at_start: bool = False) -> Statistics:
        """Cheaper statistics for a solver's first steps, with long pilots. `at_start` means equal powers."""
        return self._by_group(powers, None, white_statistics if at_start else rough_statistics)

    @full_precision
    def _by_group(self, gamma: Tensor, aps: np.ndarray | None, packed: Callable[..., Any]) -> Statistics:
        flat = gamma.flatten(0, 1).to(torch.promote_types(gamma.dtype, torch.float32))  # autocast layers give 16 bits
        if aps is None and len(self._groups) == 1:
            a, q = self._groups[0](flat, None, packed)
        else:
            a, q = torch.ones_like(flat), torch.ones_like(flat)
            for group in self._groups:
                chosen = np.arange(len(group.rows)) if aps is None else np.flatnonzero(aps[group.rows % len(aps)])
                if len(chosen):
                    rows = self._send(group.rows[chosen])
                    a[rows], q[rows] = group(flat[rows], None if aps is None else self._send(chosen), packed)
        return Statistics(clip(a, _TINY, in_place=True).view_as(gamma), q.view_as(gamma))


class NoisierKernel(Kernel):
    """The same where each row's white noise has the power `level`, [scenes, rows, 1], in place of 1."""

    def __init__(self, level: Tensor, root: Root, *arguments: Any) -> None:
        super().__init__(root * level.rsqrt()[..., None], *arguments)
        self.root, self._level = root, level

    def _by_group(self, gamma: Tensor, aps: np.ndarray | None, packed: Callable[..., Any]) -> Statistics:
        a, q = super()._by_group(gamma / self._level, aps, packed)
        return Statistics(a / self._level, q / self._level)
