"""The exact likelihood of an AP's whole signal when each link has a spatial covariance R.

Y, read row after row, is then CN(0, C) with C = σ²I + Σ s sᴴ ⊗ R over the active devices. C has L M rows, so this
serves a bound, and no iteration.
"""

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from cadtorch.functional.gaussian import positive_inverse
from cadtorch.operators.base import aligned


def exact_evidence(
    y: Complex[Tensor, "scenes aps samples antennas"],
    pilots: Complex[Tensor, "*scenes samples devices"],
    noise_power: Float[Tensor, "scenes aps"],
    covariances: Complex[Tensor, "scenes aps devices antennas antennas"],
    active: Bool[Tensor, "scenes devices"],
) -> Float[Tensor, "scenes aps devices"]:
    """Each device's log-likelihood ratio at each AP, with all other devices as `active` says.

    With G = s ⊗ I, A = Gᴴ C⁻¹ G and b = Gᴴ C⁻¹ y, adding G X Gᴴ to C adds bᴴ X (I + A X)⁻¹ b - ln det(I + A X) to
    the log-likelihood. X is R for a silent device, and -R for an active one.
    """
    samples, antennas = y.shape[-2:]
    pilots = aligned(pilots, y.shape[:2])
    products = (pilots[..., :, None, :] * pilots[..., None, :, :].conj()).flatten(-3, -2)
    blocks = products @ (covariances * active[:, None, :, None, None]).flatten(-2)
    signal = blocks.unflatten(-1, (antennas, antennas)).unflatten(2, (samples, samples)).transpose(3, 4)
    identity = torch.eye(samples * antennas, dtype=y.dtype, device=y.device)
    inverse = positive_inverse(signal.flatten(-2).flatten(2, 3) + noise_power[..., None, None] * identity)

    by_rows = inverse.unflatten(-1, (samples, antennas)).unflatten(2, (samples, antennas)).transpose(3, 4)
    a = (products.mH @ by_rows.flatten(-2).flatten(2, 3)).unflatten(-1, (antennas, antennas))
    b = (pilots.mH @ (inverse @ y.flatten(-2)[..., None]).view_as(y))[..., None]
    sign = 1 - 2 * active[:, None].to(noise_power.dtype)
    change = sign[..., None, None] * covariances
    factors, pivots, _ = torch.linalg.lu_factor_ex(identity[:antennas, :antennas] + a @ change)
    gain = (b.mH @ change @ torch.linalg.lu_solve(factors, pivots, b)).real[..., 0, 0]
    return gain.abs() - sign * factors.diagonal(0, -2, -1).abs().log().sum(-1)
