"""The picture of a search over delay and offset. Its size does not grow with the recording."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch.detectors.search.plan import Plan

_MOST_COLUMNS = 512


class Surface:
    """The largest power that any block saw in each bin of delay and offset."""

    def __init__(self, plan: Plan) -> None:
        self._span = plan.period or plan.samples
        self._periodic = plan.period is not None
        self._columns = max(min(_MOST_COLUMNS, int(self._span / plan.cell)), 1)
        self._powers = torch.ones(len(plan.offsets), self._columns)

    def add(self, powers: Float[Tensor, "offsets bins"], delays: Float[Tensor, " bins"]) -> None:
        delays = delays % self._span if self._periodic else delays
        columns = (delays / self._span * self._columns).long().clamp(0, self._columns - 1)
        self._powers.scatter_reduce_(1, columns.expand_as(powers), powers, "amax")

    def delays(self) -> np.ndarray:
        return (np.arange(self._columns) + 0.5) * self._span / self._columns

    def decibels(self) -> np.ndarray:
        return 10 * self._powers.log10().numpy()
