"""a and q of every column of an operator, from the power on every column.

There are two ways. The packed one is fast, and the whitened one takes any pilots and any range of powers. `Kernel`
chooses the way and its precision once, AP by AP, and from then on reads no value.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor
from torch.utils._pytree import tree_leaves

from cadtorch._core.fusion import is_transformed
from cadtorch._core.linalg import clip, eigh
from cadtorch._core.observation import Observation
from cadtorch._core.precision import full_precision
from cadtorch._core.pytree import from_real, pytree, to_real
from cadtorch._engine.likelihood.fourier import FourierTable, fourier_table
from cadtorch._engine.likelihood.inverse import Pairs
from cadtorch._engine.likelihood.packed import Both, Products, packed_statistics, rough_statistics, white_statistics
from cadtorch._engine.likelihood.statistics import Statistics
from cadtorch._engine.likelihood.table import Table, kept_table
from cadtorch._engine.likelihood.whitened import whitened_statistics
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


def is_followed(*values: Tensor | Operator) -> bool:
    """Whether a derivative may be asked for in any of these."""
    return is_transformed() or any(each.requires_grad for each in tree_leaves(values))


def _pairs(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj())


def _send(rows: np.ndarray, device: torch.device) -> Tensor:
    return torch.from_numpy(rows).to(device, non_blocking=True)


@pytree("rows")
@dataclass(frozen=True, eq=False)
class _Group:
    """The (scene, AP) rows that share a path: packed, given the columns' products; whitened, given the columns."""

    columns: Products | Float[Tensor, "*rows components samples columns 2"]
    root: Pairs
    rows: tuple[int, ...] | None = None
    """None means all."""
    index: Int[Tensor, " rows"] | None = None
    """The same on the device."""

    @property
    def path(self) -> str:
        kind = "packed" if isinstance(self.columns, Table) else "whitened"
        kind = "fourier" if isinstance(self.columns, FourierTable) else kind
        return f"{kind} float{8 * self.root.element_size()}"

    def only(self, computes: np.ndarray) -> "_Group":
        """The rows of the APs in this host mask."""
        rows = np.arange(len(self.root)) if self.rows is None else np.array(self.rows)
        kept = np.flatnonzero(computes[rows % len(computes)])
        chosen, columns = _send(kept, self.root.device), self.columns
        if isinstance(columns, Tensor) and columns.ndim == 5:
            columns = columns[chosen]
        return _Group(columns, self.root[chosen], tuple(rows[kept]), _send(rows[kept], self.root.device))

    def __call__(self, gamma: Tensor, packed: Callable[..., Both]) -> Both:
        powers = gamma.to(self.root.dtype)
        if isinstance(self.columns, Tensor):
            found = whitened_statistics(powers, torch.view_as_complex(self.columns), torch.view_as_complex(self.root))
        else:
            found = packed(powers, self.columns, self.root)
        return found.to(gamma.dtype)


@pytree("for_onnx")
class Kernel:
    """It holds only real tensors.

    Args:
        root: of each AP's covariance.
        operator: the columns.
        precision: the least that the arithmetic may use.
        by_fft: columns with the same outer products that are built on a DFT, where FFTs are the faster.
        gains: where known. A detector then tries them, though a silent device's may lie far above the signal.
        reads: whether the signals may be read to choose the paths. If not, all APs work in float64.
        noise: each AP's white noise, [*batch, 1], where that is not 1.
    """

    def __init__(
        self,
        root: Root,
        operator: Operator,
        precision: torch.dtype,
        by_fft: Operator | None = None,
        gains: Tensor | None = None,
        *,
        reads: bool = True,
        noise: Tensor | None = None,
    ) -> None:
        self._root, self._operator, self._noise, self.for_onnx = _pairs(root), to_real(operator), noise, False
        root = (root if noise is None else root * noise.rsqrt()[..., None]).flatten(0, -3)
        is_plain = not reads or is_followed(operator, root)
        least = torch.float64 if is_plain else precision
        group = partial(_group, root, operator, by_fft, keeps_table=not (is_plain or root.is_meta))
        if not reads or root.is_meta or is_transformed():
            self._groups = [group(None, least, True)]
            return
        norms = _norms(root, precision, gains)
        kinds = np.digitize(norms, [PACKED_FLOAT32_RANGE * (least == torch.float32), PACKED_FLOAT64_RANGE])
        self._groups = []
        for kind in np.unique(kinds).tolist():  # 0 is packed in float32, 1 is packed in float64, and 2 is whitened
            rows = None if (kinds == kind).all() else np.flatnonzero(kinds == kind)
            self._groups.append(group(rows, torch.float64 if kind else torch.float32, kind < 2))

    @classmethod
    def of_real(cls, root: Float[Tensor, "*batch samples rank 2"], pilots: Float[Tensor, "samples columns 2"]) -> Self:
        """With no complex number and no factorisation, which ONNX lacks."""
        self = object.__new__(cls)
        self._root, self._operator, self._noise, self.for_onnx = root, None, None, True
        self._groups = [_Group(Table.of(pilots[None].double()), root.flatten(0, -4).double())]
        return self

    @property
    def root(self) -> Root:
        return torch.view_as_complex(self._root)

    @property
    def operator(self) -> Operator:
        operator: Operator = from_real(self._operator)
        return operator

    @property
    def paths(self) -> dict[str, int]:
        """How many (scene, AP) pairs take each path."""
        paths: dict[str, int] = {}
        for group in self._groups:
            paths[group.path] = paths.get(group.path, 0) + len(group.root)
        return paths

    def __call__(self, powers: Float[Tensor, "*batch columns"], aps: np.ndarray | None = None) -> Statistics:
        """`aps` is a host mask of the APs to compute. The others cost nothing and get a = q = 1, a zero gradient."""
        both = self._statistics(powers, aps, partial(packed_statistics, for_onnx=self.for_onnx))
        return Statistics(*clip(both, _TINY, in_place=True).unbind())

    def rough(self, powers: Float[Tensor, "*batch columns"], at_start: bool = False) -> Statistics:
        """Cheaper statistics for a solver's first steps, with long pilots. `at_start` means equal powers."""
        if is_followed(powers, self._root):
            return self(powers)
        return Statistics(*self._statistics(powers, None, white_statistics if at_start else rough_statistics).unbind())

    def _statistics(self, gamma: Tensor, aps: np.ndarray | None, packed: Callable[..., Both]) -> Tensor:
        gamma = gamma.to(torch.promote_types(gamma.dtype, torch.float32))  # autocast layers give 16 bits
        groups = self._groups if aps is None else [group.only(aps) for group in self._groups]
        by_group = _by_group if torch.compiler.is_compiling() else _exactly_by_group
        flat = (gamma if self._noise is None else gamma / self._noise).flatten(0, -2)
        both = by_group(flat, groups, packed).unflatten(1, gamma.shape[:-1])
        return both if self._noise is None else both / self._noise


def _by_group(gamma: Float[Tensor, "rows columns"], groups: list[_Group], packed: Callable[..., Both]) -> Both:
    if groups[0].index is None:
        return groups[0](gamma, packed)
    both = gamma.new_ones(2, *gamma.shape)
    for group in groups:
        if len(group.root):
            both[:, group.index] = group(gamma[group.index], packed)
    return both


_exactly_by_group = full_precision(_by_group)


def _norms(root: Root, precision: torch.dtype, gains: Tensor | None) -> np.ndarray:
    """‖Σ̂‖_F of each row, or what Σ's will be with the gains in it. This is the one read from the device."""
    plain = root.detach().to(precision.to_complex())
    norms = torch.linalg.vector_norm(torch.view_as_real(plain.mH @ plain), dim=(1, 2, 3), dtype=torch.float64)
    if gains is not None:
        tried = _TRIED_SHARE * root.shape[-2] * gains.detach().amax(-1).flatten()
        norms = norms.maximum(tried.repeat_interleave(len(norms) // len(tried)))
    return np.array(norms.tolist())


def _group(
    root: Root,
    operator: Operator,
    by_fft: Operator | None,
    rows: np.ndarray | None,
    precision: torch.dtype,
    is_in_range: bool,
    keeps_table: bool,
) -> _Group:
    """These rows of `root`, packed if their powers are in range and their pilots allow it."""
    dtype = torch.complex64 if precision == torch.float32 else torch.complex128
    index, (*scenes, samples, count) = None if rows is None else _send(rows, root.device), operator.shape
    columns: Products | Tensor
    if is_in_range and by_fft is not None:
        columns = fourier_table(by_fft)
    elif is_in_range and not scenes and samples**2 * count * precision.itemsize <= PACKED_BYTES:
        matrix = operator.components(dtype)
        columns = kept_table(matrix) if keeps_table else Table.of(_pairs(matrix))
    else:
        columns = _pairs(operator.components(dtype))
        if scenes:
            every = torch.arange(len(root), device=root.device) if index is None else index
            columns = columns.flatten(0, -5)[every // (len(root) // len(columns.flatten(0, -5)))]
    own = _pairs((root if index is None else root[index]).to(dtype).contiguous())
    return _Group(columns, own, None if rows is None else tuple(rows), index)
