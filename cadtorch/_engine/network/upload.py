"""The signals that APs send to a central unit, quantised to fit a budget.

Each AP rounds to the finest step that fits its equal share. Its message holds the step's index and, for each column, a
Rice parameter and the Rice codes of its real and imaginary parts. Where Y Yᴴ is all that the detector needs, the AP
first turns Y into a triangular factor, which has fewer entries and gathers a strong device into few columns.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from cadtorch._core.linalg import eigh
from cadtorch._core.observation import Observation
from cadtorch._engine.network.budget import equal_share, refuse_budget
from cadtorch._engine.network.links import Links

STEP_BITS, RICE_BITS = 10, 5
_STEPS_PER_OCTAVE, _FINEST_OCTAVE = 24, -12
"""Steps run from 2⁻¹² to 2³⁰ times the noise's amplitude, which covers every signal that an observation accepts."""
_ONE_BIT_STEP, _MOST_EVIDENCE_BITS = 4.0, 16


class Upload(NamedTuple):
    """What the central unit decodes, in the units of a normalised observation."""

    signal: Complex[Tensor, "scenes aps pilot_length columns"]
    step: Float[Tensor, "scenes aps"]
    distortion: Float[Tensor, "scenes aps"]
    """The power that rounding adds to each sample of Y, as the step implies it."""
    size: Int[Tensor, "scenes aps"]
    """In bytes."""


def _triangular(observation: Observation) -> Complex[Tensor, "scenes aps pilot_length columns"]:
    """F with F Fᴴ = Y Yᴴ, zero above its diagonal and real on it."""
    if observation.y is not None:
        root = observation.y.detach()
    else:
        assert observation.covariance is not None
        values, vectors = eigh(observation.covariance.detach())
        root = vectors.flip(-1) * (values.flip(-1).clamp_min(0) * observation.antennas[:, None]).sqrt()[..., None, :]
    return torch.linalg.qr(root.mH, mode="r").R.mH.resolve_conj()


def _sent_parts(rows: int, columns: int, triangular: bool, device: torch.device) -> Bool[Tensor, "rows columns 2"]:
    full = torch.ones(rows, columns, dtype=torch.bool, device=device)
    return torch.stack([full.tril(), full.tril(-1)] if triangular else [full, full], -1)


def _step(index: Tensor) -> Tensor:
    return (index / _STEPS_PER_OCTAVE + _FINEST_OCTAVE).exp2()


def _bits(levels: Float[Tensor, "scenes aps rows columns 2"], sent: Tensor) -> Float[Tensor, "scenes aps"]:
    """The length of a message. Signs are folded in as 0, -1, 1, -2, ..., and a parameter follows its column's mean."""
    folded = (2 * levels.abs() - (levels < 0).to(levels.dtype)) * sent
    count = sent.sum((0, 2), keepdim=True)
    parameter = (folded.sum((-3, -1), keepdim=True) / count).clamp(1, 2**31).log2().floor()
    codes = ((folded / parameter.exp2()).floor() + 1 + parameter) * sent
    return STEP_BITS + RICE_BITS * sent.shape[1] + codes.sum((-3, -2, -1))


def quantized_upload(observation: Observation, budget_kb: float, share: float, signals: bool) -> Upload:
    """The upload of a normalised observation within this share of the budget. `signals` asks for Y itself."""
    signal = observation.y.detach() if signals and observation.y is not None else _triangular(observation)
    rows, columns = signal.shape[-2:]
    sent = _sent_parts(rows, columns, not signals, signal.device)
    count = 2 * rows * columns - (0 if signals else columns**2)
    allowed = equal_share(budget_kb * share, observation.aps)
    least = math.ceil((STEP_BITS + RICE_BITS * columns + count) / 8)
    if allowed < least:
        refuse_budget(budget_kb, least * observation.aps / (1000 * share), "one bit per value from each AP")

    parts = torch.view_as_real(signal.resolve_conj()).double() * sent
    index = torch.full_like(parts[..., :1, :1, :1], 2**STEP_BITS - 1)  # the coarsest step sends zeros, which fit
    for bit in reversed(range(STEP_BITS)):
        fits = _bits((parts / _step(index - 2**bit)).round(), sent) <= 8 * allowed
        index = index - 2**bit * fits[..., None, None, None]
    step = _step(index)
    levels = (parts / step).round()
    distortion = step[..., 0, 0, 0].square() / 12 * count / (rows * observation.antennas.clamp_min(columns))
    return Upload(
        torch.view_as_complex((levels * step).to(observation.precision).contiguous()),
        step[..., 0, 0, 0],
        distortion.to(observation.precision),
        (_bits(levels, sent) / 8).ceil().long(),
    )


def evidence_bits(observation: Observation, links: Links) -> int | None:
    """Bits for each ratio, where a device's AP and those that hear that AP each upload one. None is no budget."""
    budget_kb = links.fronthaul.budget_kb
    if budget_kb is None:
        return None
    most = observation.devices * (1 + int(np.bincount(links.graph.pairs()[:, 1]).max(initial=0)))
    padding = 7 * observation.aps  # each AP's message ends on a whole byte
    bits = (8 * equal_share(budget_kb * links.share, 1) - padding) // most
    if bits < 1:
        refuse_budget(budget_kb, math.ceil((most + padding) / 8) / (1000 * links.share), "one bit for each ratio")
    return min(bits, _MOST_EVIDENCE_BITS)


def quantized_evidence(evidence: Tensor, bits: int) -> Tensor:
    """Log-likelihood ratios on even levels around 0. More levels are both closer and reach further."""
    half, step = 2 ** (bits - 1), _ONE_BIT_STEP * 2 ** (-bits / 2)
    return ((evidence / step).floor().clamp(-half, half - 1) + 0.5) * step
