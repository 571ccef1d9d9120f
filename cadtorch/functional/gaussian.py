"""The Gaussian model y = S h + w, where row n of h has power γ_n and w has power σ².

Its covariance Σ = S diag(γ) Sᴴ + σ² I spans the whole range of the received powers. The functions here therefore work
in float64 inside, and return the precision of their arguments.
"""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch.operators import Operator, Pilots, as_operator


def cholesky(matrix: Complex[Tensor, "*batch size size"]) -> Complex[Tensor, "*batch size size"]:
    """The lower factor, with no host sync. A failure gives NaN, never finite garbage."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    return factor * torch.where(info == 0, 1.0, torch.nan)[..., None, None]


def positive_inverse(matrix: Complex[Tensor, "*batch size size"]) -> Complex[Tensor, "*batch size size"]:
    """Of a positive definite matrix. `torch.cholesky_inverse` would wait for the device, to check for errors."""
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    white = torch.linalg.solve_triangular(cholesky(matrix), identity, upper=False)
    return white.mH @ white


def whitener(
    gamma: Float[Tensor, "*batch columns"], operator: Operator, noise_power: Tensor | float = 1.0
) -> Complex[Tensor, "*batch samples samples"]:
    """The lower triangular W with Wᴴ W = Σ⁻¹, in float64."""
    covariance = operator.covariance(gamma.double())
    identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    noise = noise_power[..., None, None] if isinstance(noise_power, Tensor) else noise_power
    return torch.linalg.solve_triangular(cholesky(covariance + noise * identity), identity, upper=False)


def _for_each(gamma: Tensor, signal: Tensor) -> Tensor:
    """γ with all batch axes of the signal, so that pilots that differ between scenes find their axis."""
    return gamma.expand(*torch.broadcast_shapes(gamma.shape[:-1], signal.shape[:-2]), -1)


def covariance_statistics(
    gamma: Float[Tensor, "*batch devices"],
    pilots: Pilots,
    covariance: Complex[Tensor, "*batch samples samples"],
    noise_power: Float[Tensor, "*batch"] | float,
) -> tuple[Float[Tensor, "*batch devices"], Float[Tensor, "*batch devices"]]:
    """The two statistics of the covariance likelihood, for every device.

    With Σ = S diag(γ) Sᴴ + σ² I, they are a_n = s_nᴴ Σ⁻¹ s_n and q_n = s_nᴴ Σ⁻¹ Σ̂ Σ⁻¹ s_n. The gradient of
    ln det Σ + tr(Σ⁻¹ Σ̂) in γ is a - q.

    Args:
        gamma: γ, [..., N], each device's power per unit pilot power, in the units of `noise_power`.
        pilots: S, [L, N] or an operator. Pilots [scenes, L, N] go with the first batch axis.
        covariance: Σ̂ = Y Yᴴ / M, [..., L, L].
        noise_power: σ², a number, or a tensor that broadcasts against the batch axes, such as [aps].

    Returns:
        a and q, each [..., N]. Both are NaN where Σ is not positive definite.
    """
    operator = as_operator(pilots)
    white = whitener(_for_each(gamma, covariance), operator, noise_power)
    inverse = white.mH @ white
    filtered = white.mH @ (white @ covariance.to(white.dtype) @ white.mH) @ white
    dtype = torch.promote_types(gamma.dtype, torch.float32)
    return operator.quadratic_forms(inverse).to(dtype), operator.quadratic_forms(filtered).to(dtype)


def lmmse(
    y: Complex[Tensor, "*batch samples antennas"],
    pilots: Pilots,
    gamma: Float[Tensor, "*batch devices"],
    noise_power: Float[Tensor, "*batch"] | float,
) -> Complex[Tensor, "*batch devices antennas"]:
    """The linear estimate of h of least mean squared error: diag(γ) Sᴴ Σ⁻¹ y, with Σ = S diag(γ) Sᴴ + σ² I.

    Args:
        y: [..., L, M].
        pilots: S, [L, N] or an operator. Pilots [scenes, L, N] go with the first batch axis.
        gamma: γ, [..., N], the power of each row of h.
        noise_power: σ², a number, or a tensor that broadcasts against the batch axes, such as [aps].

    Returns:
        The estimate of h, [..., N, M].
    """
    operator, gamma = as_operator(pilots), _for_each(gamma, y)
    white = whitener(gamma, operator, noise_power)
    matched = operator.adjoint(white.mH @ (white @ y.to(white.dtype)))
    return (gamma[..., None] * matched).to(torch.promote_types(y.dtype, torch.complex64))


def matched_filter(
    y: Complex[Tensor, "*batch samples antennas"], pilots: Pilots
) -> Complex[Tensor, "*batch devices antennas"]:
    """Sᴴ y, [..., N, M], from y [..., L, M]. Pilots [scenes, L, N] go with the first batch axis."""
    return as_operator(pilots).adjoint(y)


def sample_covariance(y: Complex[Tensor, "*batch samples antennas"]) -> Complex[Tensor, "*batch samples samples"]:
    """Σ̂ = Y Yᴴ / M, [..., L, L], from y [..., L, M]."""
    return y @ y.mH / y.shape[-1]


def soft_mmse(
    residual: Complex[Tensor, "*batch antennas rows"],
    channels: Complex[Tensor, "*batch antennas devices"],
    variance: Float[Tensor, "*batch devices"],
    noise_power: Float[Tensor, "*batch antennas"],
) -> tuple[Complex[Tensor, "*batch devices rows"], Float[Tensor, "*batch devices"]]:
    """MMSE detection of r = H x + w, where x_n has zero mean and the given variance.

    For soft cancellation, subtract H times the symbols' means from the signal first.

    Args:
        residual: r, [..., antennas, rows].
        channels: H, [..., antennas, N].
        variance: of each x_n, [..., N].
        noise_power: at each antenna, [..., antennas].

    Returns:
        What r says of each x_n, with its own variance left out: its estimate times its precision, [..., N, rows], and
        that precision, [..., N].
    """
    covariance = (channels * variance[..., None, :]) @ channels.mH + torch.diag_embed(noise_power)
    factor = cholesky(covariance)
    white, white_residual = (torch.linalg.solve_triangular(factor, each, upper=False) for each in (channels, residual))
    gain = (white.real.square() + white.imag.square()).sum(-2)
    slack = (1 - variance * gain).clamp_min(100 * torch.finfo(gain.dtype).eps)
    return white.mH @ white_residual / slack[..., None], gain / slack
