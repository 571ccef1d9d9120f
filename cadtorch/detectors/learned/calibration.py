"""A last stage of `UnrolledNet`, which turns its log-odds into ones that hold in each AP's situation.

Training sees one situation in a step, and so leaves the odds too high in some and too low in others. This stage is
small enough to be fitted to thousands of situations at once. It uses only what the AP itself holds.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import nn

from cadtorch.detectors.learned.dense import Channels, dense
from cadtorch.detectors.learned.networks import POOLED, Dense
from cadtorch.detectors.learned.stages import Outputs

HEADS = 2
"""The read-out at the serving AP, and that at the strongest."""
_LEVELS = (-4.0, -2.0, 0.0, 2.0, 4.0)
"""An AP sums up its log-odds by the share of devices above each of these."""
_LEAST_SHARE = 1e-3
_WIDTH = 32


class Findings(NamedTuple):
    """What the last layer has found. A column is a device; `of_ap` may have one column for them all."""

    heads: Channels
    of_device: Channels
    of_ap: Channels


def findings_in(outputs: Outputs) -> Findings:
    """Of the last layer."""
    logits, heads, (hidden, situation) = outputs.belief.logits, outputs.heads, outputs.last
    assert logits is not None
    every = torch.stack([logits, *heads], 2)
    shares = torch.cat([(every.narrow(2, 0, HEADS) - level).sigmoid().mean(-1, True) for level in _LEVELS], 2)
    of_ap = torch.cat([situation, (shares + _LEAST_SHARE).log() / 2 + 1, 0 * shares.narrow(2, 0, 1) + 1], 2)
    return Findings(every.narrow(2, 1, HEADS), torch.cat([hidden, (every / 2).asinh()], 2), of_ap)


class Calibration(nn.Module):
    """Scales each head's log-odds by AP, and shifts them by device. It starts as the identity."""

    def __init__(self, width: int, generator: torch.Generator) -> None:
        super().__init__()
        layer = partial(Dense, generator=generator)
        self.ap = layer(POOLED + width + HEADS * len(_LEVELS) + 1, 2 * _WIDTH)
        self.ap_bias = layer(2 * _WIDTH, 2 * _WIDTH, 0.5)
        self.ap_out = layer(2 * _WIDTH, 2 * HEADS, 0.0)
        self.own = layer(width + 1 + HEADS, _WIDTH)
        self.deep = layer(_WIDTH, _WIDTH)
        self.out = layer(_WIDTH, HEADS, 0.0)

    def forward(self, found: Findings) -> Channels:
        ap, ap_bias, ap_out, own, deep, out = (layer.matrix(found.heads) for layer in self.children())  # type: ignore[operator]
        context = (ap @ found.of_ap).relu_()
        first, second = (ap_bias @ context).split(_WIDTH, 2)
        scale, shift = (ap_out @ context).split(HEADS, 2)
        hidden = dense(deep, dense(own, found.of_device, first, relu=True), second, relu=True)
        return dense(out, hidden, shift).addcmul(found.heads, scale.tanh().exp())
