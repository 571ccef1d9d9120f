"""Moves a path off the grid, to the delay, offset and drift at which it explains the most."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch._engine.pursuit.covariance import power
from cadtorch._engine.pursuit.peak import PROBE, newton_step, stencil
from cadtorch.detectors.search.looks import Looks
from cadtorch.detectors.search.path import Path
from cadtorch.detectors.search.waveforms import phasors

_MOST_STEPS = 8
_SETTLED = 0.02
"""A step that would add less than this many nats is not taken."""
_LAGS_PER_CELL = 8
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


def aligned(looks: Looks) -> Looks:
    """At the best delay that all APs share or, if that is clearly better, at each AP's own."""
    block, plan, path = looks.block, looks.block.plan, looks.path._replace(lags=())
    if not plan.skew:
        return looks
    looks = Looks(block, path) if looks.path.lags else looks
    steps = math.ceil(_LAGS_PER_CELL * plan.skew / plan.cell)
    lags = torch.linspace(-plan.skew, plan.skew, 2 * steps + 1, dtype=torch.float64)
    templates = looks.template[:, None] * phasors(-lags[:, None] * looks.bins)
    powers = power(looks.spectra.flatten(1, 2) @ templates.mH) / power(looks.template).sum(-1)[:, None, None]
    heights = (powers * (looks.weights / looks.noise).flatten(1)[..., None]).sum(1)
    together, apart = heights.sum(0).max(0), heights.max(1)
    if apart.values.sum() - together.values < plan.skew_cost:
        return Looks(block, path._replace(start=path.start + float(lags[together.indices])))
    own = lags[apart.indices]
    strongest = own[apart.values.argmax()]
    others = (own - strongest).clamp(-plan.skew, plan.skew)
    return Looks(block, path._replace(start=path.start + float(strongest), lags=tuple(others.tolist())))


def refine(looks: Looks) -> Looks:
    """The looks at the top of the peak that these lie on."""
    looks = aligned(looks)
    block, plan, waveform = looks.block, looks.block.plan, looks.path.waveform
    delay_cell, offset_cell = plan.waveforms.delay_cell[waveform], plan.waveforms.offset_cell[waveform]
    cells = torch.tensor([delay_cell, offset_cell, 3 * delay_cell / block.length], dtype=torch.float64)
    limits = torch.tensor([torch.inf, plan.max_offset, plan.max_walk / block.length], dtype=torch.float64) / cells
    for _ in range(_MOST_STEPS):
        heights = _heights(looks, looks.weights / looks.noise / looks.share.clamp_min(0.1), cells)
        position = torch.tensor(looks.path[1:4], dtype=torch.float64) / cells
        moved = newton_step(heights, position, -limits, limits)
        if _CURVATURE * (moved - position).square().sum() * (heights.max() - looks.weights.sum()) < _SETTLED:
            break
        start, offset, drift = (moved * cells).tolist()
        nearer = Looks(block, Path(waveform, start, offset, drift, looks.path.lags))
        if nearer.evidence() <= looks.evidence():
            break
        looks = nearer
    return looks
