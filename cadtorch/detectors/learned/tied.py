"""Weights that belong to one matrix of pilots."""

import torch
from jaxtyping import Complex
from torch import Tensor, nn
from torch.nn.modules.lazy import LazyModuleMixin
from torch.nn.parameter import UninitializedBuffer, UninitializedParameter, is_lazy

from cadtorch._core.errors import InputError

_SAME = 1e-3


class TiedMatrices(LazyModuleMixin, nn.Module):
    """Learned changes to matrices of the pilots' shape. They take that shape, and the pilots, from the first call."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count
        self.changes = UninitializedParameter()
        self.register_buffer("pilots", UninitializedBuffer())
        self.pilots: Tensor

    def initialize_parameters(self, pilots: Tensor) -> None:
        if is_lazy(self.changes):
            self.changes.materialize((self.count, *pilots.shape[-2:], 2), pilots.device)
            self.pilots.materialize((*pilots.shape[-2:], 2), pilots.device)  # type: ignore[attr-defined]
            with torch.no_grad():
                self.changes.zero_()
                self.pilots.copy_(torch.view_as_real(pilots.reshape(-1, *pilots.shape[-2:])[0]))

    def forward(self, pilots: Complex[Tensor, "samples devices"]) -> Complex[Tensor, "count samples devices"]:
        """Raises for other pilots than its own, unless nothing has been learned. Pilots that learn take it along."""
        own = torch.view_as_real(pilots.detach())
        if own.shape == self.pilots.shape and (pilots.requires_grad or own.is_meta or not self.changes.any()):
            self.pilots = own.to(self.pilots, copy=True)
        elif own.shape != self.pilots.shape or (own - self.pilots).abs().max() > _SAME:
            raise InputError(
                f"These weights are tied to one matrix of pilots, {list(self.pilots.shape[:2])}, and the scenes have "
                "other pilots. Give scenario.pilots= the pilots.npy beside the checkpoint, or train on these pilots."
            )
        return torch.view_as_complex(self.changes.to(own.dtype))
