"""The likelihood of a batch of scenes, with the path and the precision chosen from the data, AP by AP."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch.core.clipping import clip
from cadtorch.core.dft import DFTPilots
from cadtorch.core.observation import Observation
from cadtorch.core.precision import full_precision
from cadtorch.likelihood.fourier import FourierTable, is_faster, recognized
from cadtorch.likelihood.packed import Products, Workspace, packed_statistics, rough_statistics, white_statistics
from cadtorch.likelihood.table import Table, table_of
from cadtorch.likelihood.whitened import model_factor, power, whitened_statistics

# The packed form cancels: its relative error is about epsilon times Σ's condition number, which ‖Σ̂‖_F bounds.
PACKED_FLOAT32_RANGE = 5e4
PACKED_FLOAT64_RANGE = 1e12
PACKED_BYTES = 2**30
"""The largest table of outer products; larger pilots are whitened."""
_PATHS = {Table: "packed", FourierTable: "fourier"}
_TINY = 1e-30


class Statistics(NamedTuple):
    """a = sᴴ Σ⁻¹ s and q = sᴴ Σ⁻¹ Σ̂ Σ⁻¹ s. The gradient of the negative log-likelihood is a - q."""

    a: Float[Tensor, "scenes aps devices"]
    q: Float[Tensor, "scenes aps devices"]

    def without_self(self, gamma: Tensor, least_slack: float | None = None) -> "LeaveOneOut":
        """Take each device's own term out of Σ. 1 - γa cancels for a strong device, so it has a floor."""
        slack = clip(1 - gamma * self.a, least_slack or (1e-5 if gamma.dtype == torch.float32 else 1e-12))
        return LeaveOneOut(self.a / slack, self.q / (self.a * slack))


class LeaveOneOut(NamedTuple):
    a: Float[Tensor, "scenes aps devices"]
    ratio: Float[Tensor, "scenes aps devices"]
    """q/a."""

    def evidence(self, gains: Tensor, antennas: Float[Tensor, " aps"]) -> Tensor:
        """The log-likelihood ratio of power `gains` against 0 for each device, with the others held as they are."""
        snr = gains * self.a
        return antennas[:, None] * (self.ratio * snr / (1 + snr) - snr.log1p())


def covariance_root(observation: Observation) -> Complex[Tensor, "scenes aps pilot_length rank"]:
    """R with R Rᴴ = Σ̂, with no more columns than rows."""
    if observation.y is None:
        assert observation.covariance is not None
        values, vectors = torch.linalg.eigh(observation.covariance.to(torch.complex128))
        return vectors * values.clamp_min(0).sqrt()[..., None, :]
    root = observation.y * observation.antennas.rsqrt()[:, None, None]
    if root.shape[-1] <= root.shape[-2] or root.requires_grad:
        return root
    root = root.to(torch.complex128)
    covariance = root @ root.mH
    diagonal = covariance.diagonal(0, -1, -2)
    diagonal += 1e-14 * diagonal.real.sum(-1, keepdim=True) + _TINY  # padding or silence can make Σ̂ singular
    return torch.linalg.cholesky_ex(covariance).L


def _under_torch_func() -> bool:
    """Its transforms wrap every tensor, and can follow neither kept buffers nor a hand-written backward pass."""
    return torch._C._are_functorch_transforms_active()


def _is_followed(tensor: Tensor | DFTPilots) -> bool:
    """Whether a gradient may be asked for in it, which the packed path gives only for γ."""
    return _under_torch_func() or (isinstance(tensor, Tensor) and tensor.requires_grad)


def _fourier_table(pilots: Tensor | DFTPilots) -> FourierTable | None:
    """For pilots that are rows of a DFT, by their type or by their values, where FFTs are the faster."""
    if isinstance(pilots, DFTPilots):
        return FourierTable(pilots) if is_faster(*pilots.shape, pilots.size) else None
    dft = None if pilots.ndim == 3 or pilots.is_meta or _is_followed(pilots) else recognized(pilots)
    return None if dft is None else FourierTable(dft)


class _Group:
    """The (scene, AP) rows that share a path: packed, given the pilots' products; whitened, given the pilots."""

    def __init__(self, rows: np.ndarray, pilots: Products | Tensor, root: Tensor) -> None:
        self.rows, self.pilots, self.root = rows, pilots, root
        self.path = f"{_PATHS.get(type(pilots), 'whitened')} float{8 * root.real.element_size()}"
        self._space = None if isinstance(pilots, Tensor) or _is_followed(root) else Workspace(root)

    def __call__(self, gamma: Tensor, chosen: Tensor | None, packed: Callable[..., Any]) -> tuple[Tensor, Tensor]:
        pilots, root = self.pilots, self.root if chosen is None else self.root[chosen]
        powers = gamma.to(root.real.dtype)
        if isinstance(pilots, Tensor):
            a, q = whitened_statistics(powers, pilots if chosen is None or pilots.ndim == 2 else pilots[chosen], root)
        elif self._space is None or _under_torch_func():
            a, q = pilots.differentiable_statistics(powers, root)
        else:
            a, q = packed(powers, pilots, root, self._space)
        return a.to(gamma.dtype), q.to(gamma.dtype)


class Likelihood:
    """The Gaussian likelihood of an observation. Call it with γ, [scenes, aps, devices], to get a and q.

    γ is an SNR per symbol, whatever the observation's units. Only construction reads from the device.
    """

    @full_precision
    def __init__(self, observation: Observation) -> None:
        cure = "It knows only the pilots as they were sent. Use observation.allowing to set that to 0 or false."
        observation.allowances.refuse("Likelihood", cure)
        self._observation = observation = observation.normalized()
        self.root = covariance_root(observation)
        self.power: Float[Tensor, "scenes aps 1"] = (
            power(self.root).sum(-1).mean(-1, keepdim=True).to(observation.precision)
        )
        """tr Σ̂ / L."""
        self._fourier = _fourier_table(observation.compact_pilots)
        self._groups = self._split_rows()

    def _send(self, rows: np.ndarray) -> Tensor:
        return torch.from_numpy(rows).to(self.root.device, non_blocking=True)

    def _split_rows(self) -> list[_Group]:
        pilots, root = self._observation.compact_pilots, self.root.flatten(0, 1)
        if root.is_meta:
            spread = np.zeros(len(root))
        else:
            plain = root.detach().to(self._observation.precision.to_complex())
            gram = torch.view_as_real(plain.mH @ plain)
            spread = np.array(torch.linalg.vector_norm(gram, dim=(1, 2, 3), dtype=torch.float64).tolist())
        double = (spread > PACKED_FLOAT32_RANGE) | (self._observation.precision == torch.float64)
        packed = spread <= PACKED_FLOAT64_RANGE
        if self._fourier is None:
            table_bytes = pilots.shape[-2] ** 2 * pilots.shape[-1] * np.where(double, 8, 4)
            packed &= (table_bytes <= PACKED_BYTES) & (pilots.ndim == 2 and not any(map(_is_followed, (pilots, root))))
        groups = []
        for kind in np.unique(2 * double + packed):
            rows = np.flatnonzero(2 * double + packed == kind)
            dtype = torch.complex128 if kind // 2 else torch.complex64
            own = (self._fourier or table_of(self._matrix(dtype))) if kind % 2 else self._matrix(dtype, rows)
            groups.append(_Group(rows, own, root[self._send(rows)].to(dtype).contiguous()))
        return groups

    def _matrix(self, dtype: torch.dtype, rows: np.ndarray | None = None) -> Tensor:
        """The pilots; where they change between scenes, those of each of `rows`."""
        pilots = self._observation.compact_pilots
        if isinstance(pilots, DFTPilots):
            return pilots.matrix(torch.complex128).to(dtype)
        if pilots.ndim == 3 and rows is not None:
            pilots = pilots[self._send(rows // self._observation.aps)]
        return pilots.to(dtype)

    @property
    def paths(self) -> dict[str, int]:
        """How many (scene, AP) pairs take each path."""
        return {group.path: len(group.rows) for group in self._groups}

    def __call__(self, gamma: Float[Tensor, "scenes aps devices"], aps: np.ndarray | None = None) -> Statistics:
        """`aps` is a host mask of the APs to compute. The others cost nothing and get a = q = 1, a zero gradient."""
        a, q = self._by_group(gamma, aps, packed_statistics)
        return Statistics(a, clip(q, _TINY))

    def rough(self, gamma: Float[Tensor, "scenes aps devices"], at_start: bool = False) -> Statistics:
        """Cheaper statistics for a solver's first steps, with long pilots. `at_start` says that γ is `start()`."""
        return self._by_group(gamma, None, white_statistics if at_start else rough_statistics)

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
        return Statistics(clip(a, _TINY).view_as(gamma), q.view_as(gamma))

    def start(self) -> Float[Tensor, "scenes aps devices"]:
        """γ⁰: the received power above the noise, shared equally. From 0, the first step overshoots for good."""
        devices, candidates = self._observation.devices, self._observation.candidates
        excess = (self.power - 1).clamp_min(0.01)
        if candidates is None:
            return (excess / devices).expand(-1, -1, devices)
        return excess * candidates / candidates.sum(-1, keepdim=True).clamp_min(1)

    def ceiling(self) -> Float[Tensor, "scenes aps 1"]:
        """A power that no estimate needs to pass. Staying below it keeps Σ within the chosen path's range."""
        return 4 * self.power.clamp_min(1)

    def cost(self, gamma: Float[Tensor, "scenes aps devices"]) -> Float[Tensor, "scenes aps"]:
        """f = ln det Σ + tr(Σ⁻¹ Σ̂), in float64. For analysis: iterations do not need it."""
        if self._fourier is None:
            pilots = self._matrix(torch.complex128)
            factor = model_factor(gamma.double(), pilots if pilots.ndim == 2 else pilots[:, None])
        else:
            factor = self._fourier.model_factor(gamma.flatten(0, 1)).unflatten(0, gamma.shape[:2])
        white = torch.linalg.solve_triangular(factor, self.root.to(torch.complex128), upper=False)
        return 2 * factor.diagonal(0, -1, -2).real.log().sum(-1) + power(white).sum((-1, -2))
