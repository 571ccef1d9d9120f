"""From the shares of a device's signatures to its delay at each AP and its frequency offset."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Real
from torch import Tensor
from torch.nn.functional import normalize

from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._core.shard import Shard
from cadtorch._engine.signal import SignalModel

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


def _weights(gamma: Tensor, alive: Tensor) -> Float[Tensor, "scenes aps devices"]:
    """What each AP's offset counts for: the square of the part that the device has in its signal."""
    return (gamma / (1 + gamma.sum(-1, keepdim=True))).square() * alive[..., None]


def _from_shares(shares: Tensor, weights: Tensor, model: SignalModel, shard: Shard) -> tuple[Tensor, Tensor]:
    """The delays, and the ramps: each AP's own, or for offsets one row for all APs."""
    shares = shares.detach().nan_to_num(0, 0, 0).unflatten(2, (-1, model.delays, model.ramps)).sum(2)
    symbols, cycles = (grid(shares.device).to(shares.dtype) for grid in (model.symbols, model.cycles))
    by_ramp = shares.sum(2)
    if model.offsets > 1:
        by_ramp = shard.total((normalize(by_ramp, 1, 2, 1e-30) * weights[:, :, None]).sum(1, keepdim=True))
    return _peak(shares.sum(3), symbols), _peak(by_ramp, cycles)


def arrivals(estimate: Estimate, observation: Observation, alive: Bool[Tensor, "scenes aps"]) -> Arrivals:
    """None of them for an estimate that says nothing of its signatures."""
    model, assumed, shard = SignalModel.of(observation), observation.assumptions, observation.shard
    if estimate.gamma is None or model.shifts == 1:
        return Arrivals()
    weights, delay, cycles = _weights(estimate.gamma.detach(), alive), estimate.delay, estimate.cycles
    if estimate.shares is not None:
        delay, cycles = _from_shares(estimate.shares, weights, model, shard)
    elif delay is None or cycles is None:
        return Arrivals()
    elif model.offsets > 1:
        weighted, total = (shard.total(each.sum(1, keepdim=True)) for each in (weights * cycles, weights))
        cycles = weighted / total.clamp_min(1e-30)
    bandwidth = (assumed.subcarrier_spacing_hz or 0) * observation.pilot_length
    return Arrivals(
        delay=None if model.delays == 1 else delay if model.has_fractional_delays else delay.round().long(),
        delay_s=(-cycles / bandwidth).clamp_min(0) if assumed.max_delay_s else None,
        cfo=cycles[:, 0] if model.offsets > 1 else None,
    )


def arrival_warnings(observation: Observation) -> tuple[str, ...]:
    """What the estimates above cannot say."""
    if observation.assumptions.max_cfo and observation.assumptions.max_delay_s:
        return (
            "A frequency offset and a delay turn the phase along subcarriers alike. Both are allowed for, but no "
            "offset is given, and delay_s holds the two together.",
        )
    return ()
