"""Which pilots stand out of the residual."""

import torch
from jaxtyping import Complex, Float, Int
from scipy.special import ndtri
from torch import Tensor

from cadtorch.network.lists import NONE
from cadtorch.unsourced.coded.signatures import Signatures

_FALSE_PILOTS = 8.0
"""Found in noise, in the whole network. They cost only time, as the estimator and the decoder reject them."""
_FALSE_PILOTS_PER_AP = 1.0
"""The least share of an AP."""
_PILOTS_PER_ANTENNA = 12
"""The most that one search finds."""


def _threshold(signal: Complex[Tensor, "aps pilot_length antennas"], false_share: float) -> Float[Tensor, "aps 1"]:
    """The energy that this share of the pilots exceed, if none of them is in the signal.

    The energy is taken as a gamma variable of the right mean and variance, whose cube root is nearly normal. A loud
    device makes the antennas alike and the variance large, and so is not mistaken for many others.
    """
    chip_energies = torch.view_as_real(signal).square().sum((-1, -2))
    mean = chip_energies.sum(-1)
    variance = torch.view_as_real(signal.mH @ signal).square().sum((1, 2, 3)) - chip_energies.square().sum(-1)
    spread = variance.clamp_min(0).sqrt() / (3 * mean.clamp_min(1))
    return (mean * (1 - spread.square() - ndtri(false_share) * spread) ** 3)[:, None]


def find_pilots(
    signatures: Signatures, residual: Complex[Tensor, "processors pilot_length aps antennas"]
) -> Int[Tensor, "processors found"]:
    """The signatures that stand out at any of a processor's APs, with repeats, and padded with NONE."""
    at_aps = residual.transpose(1, 2).flatten(0, 1)
    aps, length, antennas = at_aps.shape
    norms = torch.linalg.vector_norm(at_aps, dim=1, keepdim=True)
    at_aps = at_aps / torch.where(norms > 0, norms, 1)
    false_share = min(0.5, max(_FALSE_PILOTS / aps, _FALSE_PILOTS_PER_AP) / signatures.count)
    energy, signature = signatures.energies(at_aps).topk(min(_PILOTS_PER_ANTENNA * antennas, length, signatures.count))
    return signature.masked_fill(energy <= _threshold(at_aps, false_share), NONE).view(len(residual), -1)
