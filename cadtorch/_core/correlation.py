"""How the antennas of each link are correlated: its covariance E[h hᴴ], scaled to a mean diagonal of 1.

The gains hold the scale. The matrices of a batch can be far larger than its signals, so they are built only when a
detector asks, and a few devices at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from cadtorch._core.linalg import eigh

Matrices = Complex[Tensor, "*links antennas antennas"]

_ENTRIES_AT_ONCE = 2**19
_TINY = 1e-30


def mean_diagonal(matrices: Matrices, antennas: Float[Tensor, " aps"]) -> Float[Tensor, "*scenes aps devices"]:
    """Over each AP's own antennas, which leaves out any padding."""
    diagonal = matrices.diagonal(0, -2, -1).real
    return (diagonal * is_present(matrices, antennas)).sum(-1) / antennas[:, None].to(diagonal)


def is_present(values: Tensor, antennas: Float[Tensor, " aps"]) -> Bool[Tensor, "aps 1 antennas"]:
    """False for the places on the last axis that only pad an AP with fewer antennas."""
    return torch.arange(values.shape[-1], device=values.device) < antennas[:, None, None]


def unit_power(matrices: Matrices, antennas: Float[Tensor, " aps"]) -> Matrices:
    """With a mean diagonal of 1, and zeros at any padding. A matrix of zeros stands for independent antennas."""
    present, power = is_present(matrices, antennas), mean_diagonal(matrices, antennas)[..., None, None]
    scaled = matrices * (present[..., None] & present[..., None, :]) / torch.where(power > 0, power, 1.0)
    return torch.where(power > 0, scaled, torch.diag_embed(present))


class Spectrum(NamedTuple):
    """Eigenvalues and eigenvectors, the largest first, and those of any padding last."""

    values: Float[Tensor, "*links antennas"]
    vectors: Matrices

    @classmethod
    def of(cls, matrices: Matrices, antennas: Float[Tensor, " aps"]) -> "Spectrum":
        below_all = 2 * torch.view_as_real(matrices.detach().resolve_conj()).abs().sum((-1, -2, -3))[..., None] + _TINY
        padded = matrices - torch.diag_embed(below_all * ~is_present(matrices, antennas))
        return cls(*(each.flip(-1) for each in eigh(padded)))


class Modes(NamedTuple):
    """R ≈ Σ_k p_k u_k u_kᴴ: a few strong directions u_k, and one power for all directions at right angles to them."""

    directions: Complex[Tensor, "*scenes aps rank antennas devices"]
    powers: Float[Tensor, "*scenes aps rank+1 devices"]
    """Along each direction, and last along each of the others."""
    counts: Float[Tensor, "aps rank+1 1"]
    """How many dimensions have each of those powers."""

    @classmethod
    def of(cls, matrices: Matrices, antennas: Float[Tensor, " aps"], rank: int) -> "Modes":
        """From the eigenvectors of the `rank` largest eigenvalues."""
        rank, (values, vectors) = min(rank, matrices.shape[-1] - 1), Spectrum.of(matrices, antennas)
        values, vectors = values.clamp_min(0).mT, vectors[..., :rank]
        counts = _counts(antennas.to(values), rank)
        rest = values[..., rank:, :].sum(-2, keepdim=True) / counts[:, -1:].clamp_min(1)
        return cls(vectors.transpose(-1, -3).contiguous(), torch.cat([values[..., :rank, :], rest], -2), counts)

    @classmethod
    def white(cls, y: Complex[Tensor, "*scenes aps samples antennas"], antennas: Tensor) -> "Modes":
        """Those of independent antennas, for any number of devices."""
        aps, _, columns = y.shape[-3:]
        return cls(y.new_zeros(aps, 0, columns, 1), y.real.new_ones(aps, 1, 1), _counts(antennas.to(y.real), 0))

    def matrices(self) -> Matrices:
        vectors, powers = self.directions.transpose(-1, -3), self.powers.mT[..., None, :]
        identity = torch.eye(vectors.shape[-2], device=vectors.device)
        return (vectors * (powers[..., :-1] - powers[..., -1:])) @ vectors.mH + powers[..., -1:] * identity

    def scaled(self, gains: Float[Tensor, "*scenes aps devices"]) -> "Modes":
        return self._replace(powers=self.powers * gains[..., None, :])


def _counts(antennas: Float[Tensor, " aps"], rank: int) -> Float[Tensor, "aps rank+1 1"]:
    left = antennas[:, None] - torch.arange(rank + 1, device=antennas.device)
    return torch.cat([left[:, :-1].clamp(0, 1), left[:, -1:].clamp_min(0)], 1)[..., None]


def _as_stated(matrices: Tensor) -> Tensor:
    return matrices


@dataclass(frozen=True, eq=False)
class Correlation:
    """A recipe for every link's matrix. If all scenes share it, its tensors have one scene, and it is built once.

    Args:
        parts: what describes each link, each [scenes or 1, aps, devices, ...].
        build: from any piece of the parts to its matrices, of any scale. By default the one part holds them.
    """

    parts: tuple[Tensor, ...]
    build: Callable[..., Matrices] = _as_stated
    _modes: dict[tuple[object, ...], Modes] = field(default_factory=dict, repr=False)

    @property
    def is_shared(self) -> bool:
        return len(self.parts[0]) == 1

    def map(self, change: Callable[[Tensor], Tensor]) -> "Correlation":
        return Correlation(tuple(map(change, self.parts)), self.build)

    def to(self, device: torch.device | str | None) -> "Correlation":
        return self if device is None else self.map(lambda part: part.to(device))

    def __getitem__(self, scenes: slice | Tensor) -> "Correlation":
        return self if self.is_shared else self.map(lambda part: part[scenes])

    def matrices(self, antennas: Float[Tensor, " aps"]) -> Complex[Tensor, "#scenes aps devices antennas antennas"]:
        return unit_power(self.build(*self.parts), antennas)

    def pieces(self, columns: int) -> Iterator["Correlation"]:
        """A few devices after another, for matrices of so many columns."""
        devices = max(1, _ENTRIES_AT_ONCE // (columns**2 * self.parts[0].shape[:2].numel()))
        for parts in zip(*(part.split(devices, 2) for part in self.parts), strict=True):
            yield Correlation(parts, self.build)

    def modes(self, y: Complex[Tensor, "scenes aps samples antennas"], antennas: Tensor, rank: int) -> Modes:
        """In the precision of `y`. They are kept, since chunk after chunk asks for those that all scenes share."""
        key = (rank, y.dtype, torch.is_inference_mode_enabled())
        if key not in self._modes:
            pieces = [
                Modes.of(each.matrices(antennas).to(y.dtype), antennas, rank) for each in self.pieces(y.shape[-1])
            ]
            directions, powers, counts = zip(*pieces, strict=True)
            self._modes[key] = Modes(torch.cat(directions, -1), torch.cat(powers, -1), counts[0])
        return self._modes[key]

    @classmethod
    def join(cls, each: Sequence["Correlation"], scenes: Sequence[int], antennas: Tensor) -> "Correlation":
        """For batches of so many scenes, one after another."""
        if all(other is each[0] for other in each) and each[0].is_shared:
            return each[0]
        if any(other.build != each[0].build for other in each):
            each = [cls((other.matrices(antennas),)) for other in each]
        parts = [
            [part.expand(count, *part.shape[1:]) for part in other.parts]
            for other, count in zip(each, scenes, strict=True)
        ]
        return cls(tuple(map(torch.cat, zip(*parts, strict=True))), each[0].build)
