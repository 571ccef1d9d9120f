"""Pilots that stay the same through a training run, or that are trained too."""

from pathlib import Path

import numpy as np
import torch
from jaxtyping import Complex
from torch import Tensor, nn

from cadtorch._core.files import atomic

CONSTRAINTS = ("power", "unit_modulus")
FILE = "pilots.npy"
_SPREADING_STEPS, _SPREADING_RATE = 400, 0.05
_MOST_SPREAD_DEVICES = 4096
_FINE_TUNING_SCALE = 10.0
"""Spread pilots are held this many times too large, so that the noisy gradients of a few scenes move them gently."""


class LearnedPilots(nn.Module):
    """Call it for the pilots. Each has a power of 1 per symbol or, under `unit_modulus`, in every symbol."""

    def __init__(self, start: Complex[Tensor, "pilot_length devices"], constraint: str) -> None:
        super().__init__()
        self.entries, self.constraint = nn.Parameter(torch.view_as_real(start.to(torch.complex64)).clone()), constraint

    @torch.enable_grad()
    def spread(self) -> None:
        """Minimise Σ |s_iᴴ s_j|⁴, which makes the pilots' covariances as unlike as can be. It needs no scenes."""
        if self.entries.shape[1] > _MOST_SPREAD_DEVICES:
            return
        optimizer = torch.optim.Adam(self.parameters(), _SPREADING_RATE)
        for _ in range(_SPREADING_STEPS):
            pilots = self()
            torch.view_as_real(pilots.mH @ pilots).square().sum(-1).square().mean().backward()
            optimizer.step()
            optimizer.zero_grad()
        self.entries.data = _FINE_TUNING_SCALE * torch.view_as_real(self().detach())

    def forward(self) -> Complex[Tensor, "pilot_length devices"]:
        power = self.entries.square().sum(-1, keepdim=True)
        power = power.mean(0, keepdim=True) if self.constraint == "power" else power
        return torch.view_as_complex(self.entries * (power + 1e-12).rsqrt())


def write_pilots(pilots: Tensor, folder: Path) -> None:
    """For `scenario.pilots=`."""
    with atomic(folder / FILE) as temporary:
        np.save(temporary, pilots.numpy(force=True))
