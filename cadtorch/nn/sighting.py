"""What an AP sees of each device's channel once all other devices are taken out of its signal.

The arithmetic is real, so that it compiles. A complex array is held as two *planes*, its real and its imaginary part.
"""

from typing import NamedTuple, Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch._core.correlation import Modes
from cadtorch._engine.likelihood.inverse import embedded, embedded_hermitian
from cadtorch._engine.likelihood.table import Table
from cadtorch.functional.gaussian import cholesky
from cadtorch.operators import Pilots, as_operator
from cadtorch.operators.base import aligned

DEVIATIONS = 2.0
"""ε and the crowding of a direction are the least that the signals allow, within so many standard errors."""
_LARGEST_TABLE = 2**25
_TINY = 1e-30

PerLink = Float[Tensor, "scenes aps devices"]
PerMode = Float[Tensor, "scenes aps rank+1 devices"]
Vectors = Float[Tensor, "scenes aps 2 antennas devices"]


def planes(values: Complex[Tensor, "*batch rows columns"]) -> Float[Tensor, "*batch 2 rows columns"]:
    return torch.stack([values.real, values.imag], -3)


def from_planes(values: Float[Tensor, "*batch 2 rows columns"]) -> Complex[Tensor, "*batch rows columns"]:
    return torch.complex(*values.unbind(-3))


def energy_of(vectors: Vectors) -> Float[Tensor, "scenes aps 1 devices"]:
    return (vectors * vectors).flatten(-3, -2).sum(-2, keepdim=True)


def has_table(shape: tuple[int, ...]) -> bool:
    """Whether pilots of this shape get a table of their outer products."""
    return len(shape) == 2 and shape[0] ** 2 * shape[1] <= _LARGEST_TABLE


class Signal(NamedTuple):
    """What stays the same through all rounds."""

    y: Float[Tensor, "scenes aps 2 samples antennas"]
    pilots: Float[Tensor, "*scenes 2*samples devices"]
    """S, with its imaginary part below its real part."""
    table: Table | None
    noise_power: Float[Tensor, "scenes aps"]

    @classmethod
    def of(cls, y: Tensor, pilots: Pilots, noise_power: Tensor) -> Self:
        matrix = aligned(as_operator(pilots).matrix(y.dtype), y.shape[:-2]).resolve_conj()
        table = Table.of(torch.view_as_real(matrix)[None].double()) if has_table(matrix.shape) else None
        return cls(planes(y), planes(matrix).flatten(-3, -2), table, noise_power)

    def whitener(self, variance: PerLink) -> tuple[Float[Tensor, "scenes aps 2*samples 2*samples"], PerLink]:
        """The real W for which WᵀW acts as Σ⁻¹ does, with Σ = σ²I + S diag(v) Sᴴ; and a = sᴴ Σ⁻¹ s. In float64."""
        samples, pilots, variance = self.y.shape[-2], self.pilots.double(), variance.double()
        if self.table is None:
            columns = embedded(*pilots.split(samples, -2))
            signal = (columns * variance.tile(2)[..., None, :]) @ columns.mT
        else:
            packed = self.table.combine(variance.flatten(0, -2))
            signal = embedded_hermitian(packed.view(*variance.shape[:-1], samples, samples))
        identity = torch.eye(2 * samples, dtype=signal.dtype, device=signal.device)
        factor = cholesky(signal + self.noise_power[..., None, None] * identity)
        white = torch.linalg.solve_triangular(factor, identity, upper=False)
        if self.table is None:
            return white, (white @ pilots).square().sum(-2)
        inverse = white.mT @ white[..., :samples]
        packed = inverse[..., :samples, :] + inverse[..., samples:, :]
        return white, self.table.quadratic_forms(packed.reshape(-1, samples**2)).view_as(variance)

    def residual(self, mean: Vectors) -> Float[Tensor, "scenes aps 2*samples 2*antennas"]:
        """Y - S μ, as the real matrix that acts as it does."""
        products = (mean.flatten(-3, -2) @ self.pilots.mT).mT
        (real_real, real_imaginary), (imaginary_real, imaginary_imaginary) = (
            half.chunk(2, -1) for half in products.chunk(2, -2)
        )
        real, imaginary = self.y.unbind(-3)
        return embedded(real - real_real + imaginary_imaginary, imaginary - real_imaginary - imaginary_real)


class Sighting(NamedTuple):
    """Each device's channel as its AP sees it: r = h + white noise of power τ."""

    channel: Vectors
    along: Float[Tensor, "scenes aps 2 rank devices"]
    """r along each direction of the link's covariance."""
    energy: PerMode
    """The power of r along each of those, and in all other directions together."""
    noises: PerMode
    """The power of the noise in one of each of those: τ, and more in a crowded direction."""

    @classmethod
    def of(cls, signal: Signal, modes: Modes, mean: Vectors, variance: PerLink) -> Self:
        """r = μ + sᴴ Σ⁻¹ (Y - S μ) / a, and τ = 1/a - v. The directions of `modes` are planes."""
        white, a = signal.whitener(variance)
        level, (left, right) = a.clamp_min(_TINY).reciprocal(), signal.residual(mean).chunk(2, -1)
        residual = white @ torch.cat([left, -right], -1).double()  # its columns now pair with a channel's two planes
        matched = (white.mT @ residual).mT.to(mean.dtype).contiguous() @ signal.pilots
        channel = mean.addcmul(matched.view_as(mean), level.to(mean.dtype)[..., None, None, :])
        noise = (level - variance).maximum(torch.finfo(mean.dtype).eps * level).to(mean.dtype)

        directions = modes.directions.unbind(-4)  # one at a time keeps the working set small
        along = torch.cat([channel[..., :0, :], *(_inner(each, channel) for each in directions)], -2)
        energy = (along * along).sum(-3)
        rest = (energy_of(channel) - energy.sum(-2, keepdim=True)).relu()
        noises = noise[..., None, :] * _crowding(residual.to(mean.dtype), directions, rest)
        return cls(channel, along, torch.cat([energy, rest], -2), noises)

    @property
    def noise(self) -> Float[Tensor, "scenes aps 1 devices"]:
        """τ."""
        return self.noises[..., -1:, :]

    def evidence(self, powers: PerMode, counts: Tensor) -> PerLink:
        """ln CN(r; 0, R + τI) - ln CN(r; 0, τI), where R has these powers along the directions."""
        snr = powers / self.noises
        return (self.energy / self.noises * (snr / (1 + snr)) - counts * snr.log1p()).sum(-2)

    def filtered(self, factors: PerMode, modes: Modes) -> Vectors:
        """r, with its part along each direction multiplied by that direction's factor."""
        factors = factors[..., None, :, :]
        others = factors[..., -1:, :]
        result, beyond = others * self.channel, (factors[..., :-1, :] - others) * self.along
        times_j = torch.stack([-beyond[..., 1, :, :], beyond[..., 0, :, :]], -3)
        for k, direction in enumerate(modes.directions.unbind(-4)):
            real, imaginary = direction.split(1, -3)
            result = result.addcmul(real, beyond[..., k, None, :]).addcmul(imaginary, times_j[..., k, None, :])
        return result


def _inner(direction: Vectors, channel: Vectors) -> Float[Tensor, "scenes aps 2 1 devices"]:
    """uᴴ r."""
    (u_real, u_imaginary), (real, imaginary) = direction.unbind(-3), channel.unbind(-3)
    parts = ((u_real * real).addcmul(u_imaginary, imaginary), (u_real * imaginary).addcmul(u_imaginary, real, value=-1))
    return torch.stack([each.sum(-2, keepdim=True) for each in parts], -3)


def _crowding(residual: Tensor, directions: tuple[Tensor, ...], like: Tensor) -> PerMode:
    """By what factor the noise along each direction passes τ. `residual` is what the means leave of Y, whitened.

    One variance for all antennas understates the noise where many devices lie in like directions, and a large array
    would then swing. The residual has a power of 1 in every direction if it does not.
    """
    samples = residual.shape[-2] // 2
    powers = ((residual @ each.flatten(-3, -2)).square().sum(-2, keepdim=True) / samples for each in directions)
    return torch.cat([*(each - DEVIATIONS / samples**0.5 for each in powers), torch.ones_like(like)], -2).clamp_min(1)
