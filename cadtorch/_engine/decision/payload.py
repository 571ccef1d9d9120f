"""The data symbols: a detector's own estimates, or those of the plain receiver that can follow any detector."""

from typing import Any

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._core.shard import WHOLE
from cadtorch._engine.signal.modulation import MODULATIONS
from cadtorch.functional import covariance_statistics, lmmse, sample_covariance, soft_mmse


def payload_warnings(estimate: Estimate, observation: Observation) -> tuple[str, ...]:
    """Why there are data, but no estimates of them."""
    if observation.data is None or estimate.soft_symbols is not None:
        return ()
    reasons = {
        "a detector that estimates powers": estimate.gamma is None,
        "every AP in one process": observation.shard is not WHOLE,
        "signals with no delays, offsets, Doppler or tones": observation.assumptions.needs_signatures,
    }
    return tuple(
        f"The data symbols are not decoded, since that takes {need}." for need, lacks in reasons.items() if lacks
    )


def plain_receiver(gamma: Tensor, observation: Observation, alive: Bool[Tensor, "scenes aps"]) -> tuple[Tensor, Tensor]:
    """LMMSE channels from the pilots, and then MMSE detection over the antennas of all live APs at a central unit."""
    y, data, pilots = observation.y, observation.data, observation.compact_pilots
    assert y is not None and data is not None
    gamma, y = gamma.double().clamp_min(0) * alive[..., None], y.to(torch.complex128)
    a, _ = covariance_statistics(gamma, pilots, sample_covariance(y), 1.0)
    noise = 1 + (gamma * (1 - gamma * a)).sum(-1, keepdim=True).clamp_min(0)  # with the channels' errors
    channels, received = (each.to(y.dtype).mT.flatten(1, 2) for each in (lmmse(y, pilots, gamma, 1.0), data))
    matched, precision = soft_mmse(
        received, channels, torch.ones_like(gamma[:, 0]), noise.expand(-1, -1, y.shape[-1]).flatten(1)
    )
    return matched[:, None].to(data.dtype), precision[:, None, :, None].to(observation.precision)


def decoded(
    estimate: Estimate, observation: Observation, alive: Tensor, ap: Int[Tensor, "scenes devices"]
) -> dict[str, Any]:
    """The `symbols` and `soft_bits` of a `Result`, each device's from its own AP; nothing if there are none."""
    if observation.data is None or payload_warnings(estimate, observation):
        return {}
    found = (estimate.soft_symbols, estimate.precisions)
    if found[0] is None or found[1] is None:
        assert estimate.gamma is not None
        found = plain_receiver(estimate.gamma, observation, alive)
    matched, precision = (
        each[:, 0] if each.shape[1] == 1 else each.take_along_dim(ap[:, None, :, None], 1)[:, 0]
        for each in found
        if each is not None
    )
    modulation, precision = MODULATIONS[observation.assumptions.modulation], precision.expand(matched.shape)
    return {"symbols": modulation.moments(matched, precision)[0], "soft_bits": modulation.llrs(matched, precision)}
