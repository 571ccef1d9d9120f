"""One path of one waveform through a block: a column of the pursuit."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch.detectors.search.plan import SAME_OFFSET_CELLS, Plan


class Path(NamedTuple):
    waveform: int
    start: float
    """Its first sample. With a period, that of a copy in the middle of the block."""
    offset: float
    """In cycles per sample."""
    drift: float = 0.0
    """Copies are period · (1 + drift) apart."""
    lags: tuple[float, ...] = ()
    """The samples by which it reaches each AP later than `start`; none if it reaches all together."""

    def copies(self, plan: Plan, length: int) -> Float[Tensor, " copies"]:
        """Where the copies start that reach into a block of this length."""
        if plan.period is None:
            return torch.tensor([self.start], dtype=torch.float64)
        spacing = plan.period * (1 + self.drift)
        first = math.floor((-plan.waveforms.length - self.start) / spacing) + 1
        stop = math.ceil((length - self.start) / spacing)
        return self.start + spacing * torch.arange(first, stop, dtype=torch.float64)

    def lag(self, other: "Path", plan: Plan) -> float:
        """The samples between this path and the nearest copy of another."""
        lag = self.start - other.start
        return abs(lag if plan.period is None else math.remainder(lag, plan.period * (1 + other.drift)))

    def beside(self, other: "Path", plan: Plan) -> bool:
        """Whether the two are as near as the echoes of one arrival."""
        apart = abs(self.offset - other.offset) / plan.waveforms.offset_cell[self.waveform]
        return apart < SAME_OFFSET_CELLS and self.lag(other, plan) < plan.reach(self.waveform)

    def overlaps(self, other: "Path", plan: Plan) -> bool:
        return self.lag(other, plan) < plan.waveforms.length + plan.reach(self.waveform) + plan.max_walk


def look_weights(share: Tensor) -> Tensor:
    """What a copy counts for when only this share of it was recorded."""
    return (2.5 * share - 0.25).clamp(0, 1)
