"""From the shares of a device's signatures to its delay at each AP and its frequency offset."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from cadtorch.core.observation import Observation
from cadtorch.likelihood.grid import Grid
from cadtorch.network.association import at

_PEAK_WIDTH = 0.6
"""Ramps this many cycles from the strongest, or fewer, are taken for the same path."""


class Arrivals(NamedTuple):
    """As in `Result`."""

    delay: Int[Tensor, "scenes aps devices"] | None = None
    delay_s: Float[Tensor, "scenes aps devices"] | None = None
    cfo: Float[Tensor, "scenes devices"] | None = None


def _peak(shares: Float[Tensor, "scenes aps ramps devices"], cycles: Tensor) -> Float[Tensor, "scenes aps devices"]:
    """The centre of the strongest ramp and those near it, which lies between the points of the grid."""
    near = (cycles[:, None] - cycles[shares.argmax(2, keepdim=True)]).abs() <= _PEAK_WIDTH
    weights = (shares + torch.finfo(shares.dtype).tiny) * near
    return (weights * cycles[:, None]).sum(2) / weights.sum(2)


def arrivals(shares: Tensor | None, observation: Observation, ap: Int[Tensor, "scenes devices"]) -> Arrivals:
    """The offset is the one that AP `ap` found."""
    if shares is None:
        return Arrivals()
    grid, allowed = Grid.of(observation), observation.allowances
    shares = shares.detach().nan_to_num(0, 0, 0).unflatten(2, (-1, grid.delays, grid.ramps)).sum(2)
    found = Arrivals(delay=shares.sum(3).argmax(2) if allowed.max_delay else None)
    if grid.ramps == 1:
        return found
    cycles = _peak(shares.sum(2), grid.cycles(shares.device).to(shares.dtype))
    if grid.offsets > 1:
        return found._replace(cfo=at(cycles, ap))
    assert allowed.subcarrier_spacing_hz is not None
    return found._replace(delay_s=(-cycles / (allowed.subcarrier_spacing_hz * observation.pilot_length)).clamp_min(0))


def arrival_warnings(observation: Observation) -> tuple[str, ...]:
    """What the estimates above cannot say."""
    if observation.allowances.max_cfo and observation.allowances.max_delay_s:
        return (
            "A frequency offset and a delay turn the phase along subcarriers alike. Both are allowed for, but no "
            "offset is given, and delay_s holds the two together.",
        )
    return ()
