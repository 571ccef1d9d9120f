"""a and q under Doppler, scaled so that the formulas for a still channel keep their meaning.

A fading device spreads its power over dimensions with shares λ_k. With κ = Σ λ_k², it acts much like 1/κ still devices
that each have κ of its power, and so each antenna gives 1/κ looks at it. If a₀ is a with the device left out of Σ, then
γa = Σ_k γ a₀ λ_k / (1 + γ a₀ λ_k), which can pass 1. Solving that for a₀ gives the statistics of one of those still
devices. q/a stays as it is, and so does the maximum of the likelihood at each AP.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch._core.pytree import pytree
from cadtorch._engine.likelihood.kernel import Kernel, Root
from cadtorch._engine.likelihood.statistics import Statistics
from cadtorch._engine.signal import SignalModel
from cadtorch._engine.signal.doppler import mode_powers
from cadtorch.operators import Operator

_POINTS_PER_DIMENSION = 64
_SNRS = np.logspace(-4, 14, 1000)
"""The values of γ a₀ at which the equation is tabled."""


@lru_cache
def _slack_table(max_doppler: float, pilot_length: int) -> Float[np.ndarray, " points"]:
    """a / a₀ at equal steps of γa, from 0. For a still channel it would be 1 - γa."""
    snrs = _SNRS[:, None] * mode_powers(max_doppler, pilot_length)
    filled = (snrs / (1 + snrs)).sum(1)
    return np.interp(np.arange(0, filled[-1] + 1, 1 / _POINTS_PER_DIMENSION), filled, filled / _SNRS)


@pytree("looks")
@dataclass(frozen=True, eq=False)
class FadingKernel:
    """Stands in for the kernel that it holds."""

    kernel: Kernel
    slack_table: Float[Tensor, " points"]
    looks: float
    """1/κ."""

    @classmethod
    def around(cls, kernel: Kernel, model: SignalModel) -> Self | Kernel:
        """The kernel itself, unless the model has Doppler."""
        if not model.assumptions.max_doppler:
            return kernel
        table = _slack_table(model.assumptions.max_doppler, model.pilot_length)
        return cls(kernel, torch.from_numpy(table).to(kernel.root.device), model.looks)

    @property
    def root(self) -> Root:
        return self.kernel.root

    @property
    def operator(self) -> Operator:
        return self.kernel.operator

    @property
    def paths(self) -> dict[str, int]:
        return self.kernel.paths

    def __call__(self, powers: Float[Tensor, "*batch columns"], aps: np.ndarray | None = None) -> Statistics:
        a, q = self.kernel(powers, aps)
        table, filled = self.slack_table.to(a.dtype), powers * a
        place = (_POINTS_PER_DIMENSION * filled).nan_to_num(0).clamp(0, len(table) - 2)
        below = place.long()
        slack = table[below].lerp(table[below + 1], place - below)
        scale = filled + self.looks * slack
        return Statistics(a / scale, q / scale)

    def rough(self, powers: Float[Tensor, "*batch columns"], at_start: bool = False) -> Statistics:
        return self(powers)


AnyKernel = Kernel | FadingKernel
