"""From the shares of a device's signatures to its delay at each AP and its frequency offset."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Real
from torch import Tensor
from torch.nn.functional import normalize

from cadtorch.core.observation import Observation
from cadtorch.core.result import Estimate
from cadtorch.signal import SignalModel

_PEAK_WIDTH = 0.6
"""Ramps this many cycles from the strongest, or delays this many symbols, are taken for the same path."""


class Arrivals(NamedTuple):
    """As in `Result`."""

    delay: Real[Tensor, "scenes aps devices"] | None = None
    delay_s: Float[Tensor, "scenes aps devices"] | None = None
    cfo: Float[Tensor, "scenes devices"] | None = None


def _peak(shares: Float[Tensor, "scenes aps points devices"], grid: Tensor) -> Float[Tensor, "scenes aps devices"]:
    """The centre of the strongest point of the grid and those near it, which may lie between them."""
    near = (grid[:, None] - grid[shares.argmax(2, keepdim=True)]).abs() <= _PEAK_WIDTH
    weights = (shares + torch.finfo(shares.dtype).tiny) * near
    return (weights * grid[:, None]).sum(2) / weights.sum(2)


def _pooled(shares: Float[Tensor, "scenes aps ramps devices"], gamma: Tensor, alive: Tensor) -> Tensor:
    """The live APs' shares as one AP's. Each counts by the square of the part that the device has in its signal."""
    weights = (gamma / (1 + gamma.sum(-1, keepdim=True))).square() * alive[..., None]
    return (normalize(shares, 1, 2, 1e-30) * weights[:, :, None]).sum(1, keepdim=True)


def arrivals(estimate: Estimate, observation: Observation, alive: Bool[Tensor, "scenes aps"]) -> Arrivals:
    """None of them for an estimate with no shares."""
    shares, gamma = estimate.shares, estimate.gamma
    if shares is None or gamma is None:
        return Arrivals()
    model, allowed = SignalModel.of(observation), observation.assumptions
    shares = shares.detach().nan_to_num(0, 0, 0).unflatten(2, (-1, model.delays, model.ramps)).sum(2)
    found = Arrivals()
    if model.has_fractional_delays:
        found = Arrivals(delay=_peak(shares.sum(3), model.symbols(shares.device).to(shares.dtype)))
    elif allowed.max_delay:
        found = Arrivals(delay=shares.sum(3).argmax(2))
    if model.ramps == 1:
        return found
    shares, cycles = shares.sum(2), model.cycles(shares.device).to(shares.dtype)
    if model.offsets > 1:
        return found._replace(cfo=_peak(observation.shard.total(_pooled(shares, gamma.detach(), alive)), cycles)[:, 0])
    assert allowed.subcarrier_spacing_hz is not None
    bandwidth = allowed.subcarrier_spacing_hz * observation.pilot_length
    return found._replace(delay_s=(-_peak(shares, cycles) / bandwidth).clamp_min(0))


def arrival_warnings(observation: Observation) -> tuple[str, ...]:
    """What the estimates above cannot say."""
    if observation.assumptions.max_cfo and observation.assumptions.max_delay_s:
        return (
            "A frequency offset and a delay turn the phase along subcarriers alike. Both are allowed for, but no "
            "offset is given, and delay_s holds the two together.",
        )
    return ()
