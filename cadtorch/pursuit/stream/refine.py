"""Moves a path off the grid, to the delay, offset and drift at which it explains the most."""

import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch.pursuit.covariance import power
from cadtorch.pursuit.peak import PROBE, newton_step, stencil
from cadtorch.pursuit.stream.looks import Looks
from cadtorch.pursuit.stream.path import Path
from cadtorch.pursuit.stream.waveforms import phasors

_MOST_STEPS = 8
_SETTLED = 0.02
"""A step that would add less than this many nats is not taken."""
_CURVATURE = 3.3
"""A correlation peak falls by this share of its power, times the squared distance in cells."""


def _heights(looks: Looks, weights: Tensor, cells: Tensor) -> Float[Tensor, " 27"]:
    """The weighted correlation power on a stencil of delays, offsets and drifts around the path."""
    sides = stencil(1)[:, 0]
    delay, offset, drift = (PROBE * cells).tolist()
    shifted = torch.fft.fft(looks.waveform * phasors(offset * sides[:, None] * looks.times), norm="ortho")
    templates = shifted * phasors(-delay * sides[:, None, None] * looks.bins) * looks.gain[:, None, None]
    templates = templates.flatten(1, 2)
    powers = power(looks.spectra.flatten(1, 2) @ templates.mH).double() / power(templates).sum(-1)[:, None]
    by_copy = (powers.view(*weights.shape, 3, 3) * weights[..., None, None]).sum((0, 1))

    # A drift delays each copy by its own amount, which a parabola through the three delays covers.
    at = sides[:, None, None] + sides[:, None] * (looks.copies - looks.path.start) * drift / delay
    parabola = torch.stack([at * (at - 1) / 2, 1 - at**2, at * (at + 1) / 2], -1)
    return torch.einsum("dwck,cko->dow", parabola, by_copy).flatten()


def refine(looks: Looks) -> Looks:
    """The looks at the top of the peak that these lie on."""
    block, plan, waveform = looks.block, looks.block.plan, looks.path.waveform
    delay_cell, offset_cell = plan.waveforms.delay_cell[waveform], plan.waveforms.offset_cell[waveform]
    cells = torch.tensor([delay_cell, offset_cell, 3 * delay_cell / block.length], dtype=torch.float64)
    limits = torch.tensor([torch.inf, plan.max_offset, plan.max_walk / block.length], dtype=torch.float64) / cells
    for _ in range(_MOST_STEPS):
        heights = _heights(looks, looks.weights / looks.noise / looks.share.clamp_min(0.1), cells)
        position = torch.tensor(looks.path[1:], dtype=torch.float64) / cells
        moved = newton_step(heights, position, -limits, limits)
        if _CURVATURE * (moved - position).square().sum() * (heights.max() - looks.weights.sum()) < _SETTLED:
            break
        nearer = Looks(block, Path(waveform, *(moved * cells).tolist()))
        if nearer.evidence() <= looks.evidence():
            break
        looks = nearer
    return looks
