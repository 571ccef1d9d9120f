"""How often each device is active, and how long it stays so, from the decisions that gain learning makes."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

_DEVIATIONS = 4.0
_LEAST_CORRELATION = 0.1
_MOST_STAY = 0.99


class Traffic(NamedTuple):
    """Sums over the slots, on the host."""

    active: Float[Tensor, " devices"]
    slots: Tensor
    before: Float[Tensor, " devices"]
    """Activity in slots whose next is in the same block."""
    both: Float[Tensor, " devices"]
    """Activity in both of such two slots."""

    @classmethod
    def none(cls, devices: int) -> "Traffic":
        zeros = torch.zeros(devices, dtype=torch.float64)
        return cls(zeros, zeros.sum(), zeros, zeros)

    def plus(self, chances: Float[Tensor, "slots devices"]) -> "Traffic":
        more = (chances.sum(0), torch.tensor(len(chances)), chances[:-1].sum(0), (chances[:-1] * chances[1:]).sum(0))
        return Traffic(*(old + new for old, new in zip(self, more, strict=True)))

    @property
    def stay(self) -> float | None:
        """None unless activity clearly lasts, beyond what the devices' own rates explain."""
        total = float(self.before.sum())
        chance = float((self.before * self.active / self.slots.clamp_min(1)).sum()) / max(total, 1)
        stay = float(self.both.sum()) / max(total, 1)
        lasts = stay - chance > _LEAST_CORRELATION + _DEVIATIONS * (0.25 / max(total, 1)) ** 0.5
        return min(stay, _MOST_STAY) if lasts else None

    @property
    def rates_differ(self) -> bool:
        return bool(self.rates.min() < self.rates.max())

    @property
    def rates(self) -> Float[Tensor, " devices"]:
        """Each device's share of the slots, drawn toward the mean as far as chance explains their spread."""
        shares = self.active / self.slots.clamp_min(1)
        mean = shares.mean()
        correlation = 0 if self.stay is None else (self.stay - mean) / (1 - mean)
        by_chance = mean * (1 - mean) / self.slots.clamp_min(1) * (1 + correlation) / (1 - correlation)
        spread = shares.var(correction=0)
        differ = spread > by_chance * (1.5 + _DEVIATIONS * (2 / len(shares)) ** 0.5)
        return mean + (shares - mean) * torch.where(differ, 1 - by_chance / spread, 0)
