"""A last stage of `UnrolledNet`, which turns its log-odds into ones that hold in each AP's situation.

Training sees one situation in a step, and so leaves the odds too high in some and too low in others. This stage is
small enough to be fitted to thousands of situations at once. It uses only what the AP itself holds.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from cadtorch.detectors.learned.networks import POOLED, Dense, Rows

HEADS = 2
"""The read-out at the serving AP, and that at the strongest."""
_LEVELS = (-4.0, -2.0, 0.0, 2.0, 4.0)
"""An AP sums up its log-odds by the share of devices above each of these."""
_LEAST_SHARE = 1e-3
_WIDTH = 32


class Findings(NamedTuple):
    """What the last layer has found. A column is a device; `of_ap` may have one column for them all."""

    heads: Rows
    of_device: Rows
    of_ap: Rows

    @classmethod
    def of(cls, logits: Rows, hidden: Rows, situation: Rows) -> "Findings":
        """`logits` has the plain log-odds, and then the heads."""
        shares = torch.cat([(logits[:, :HEADS] - level).sigmoid().mean(-1, keepdim=True) for level in _LEVELS], 1)
        of_ap = torch.cat([situation, (shares + _LEAST_SHARE).log() / 2 + 1, torch.ones_like(shares[:, :1])], 1)
        return cls(logits[:, 1:], torch.cat([hidden, (logits / 2).asinh()], 1), of_ap)


class Calibration(nn.Module):
    """Scales each head's log-odds by AP, and shifts them by device. It starts as the identity."""

    def __init__(self, width: int, generator: torch.Generator) -> None:
        super().__init__()
        dense = partial(Dense, generator=generator)
        self.ap = dense(POOLED + width + HEADS * len(_LEVELS) + 1, 2 * _WIDTH)
        self.ap_bias = dense(2 * _WIDTH, 2 * _WIDTH, 0.5)
        self.ap_out = dense(2 * _WIDTH, 2 * HEADS, 0.0)
        self.own = dense(width + 1 + HEADS, _WIDTH)
        self.deep = dense(_WIDTH, _WIDTH)
        self.out = dense(_WIDTH, HEADS, 0.0)

    def forward(self, found: Findings) -> Tensor:
        context = self.ap(found.of_ap).relu()
        (first, second), (scale, shift) = self.ap_bias(context).chunk(2, 1), self.ap_out(context).chunk(2, 1)
        hidden = self.deep(self.own(found.of_device, first).relu(), second).relu()
        return self.out(hidden, shift).addcmul(found.heads, scale.tanh().exp())
