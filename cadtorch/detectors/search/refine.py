"""Moves a path off the grid, to the delay, offset and drift at which it explains the most."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch._core.linalg import power
from cadtorch._engine.pursuit.peak import PROBE, newton_step, stencil
from cadtorch.detectors.search.looks import Looks
from cadtorch.detectors.search.path import Path
from cadtorch.detectors.search.waveforms import phasors

_MOST_STEPS = 8
_STEP_LENGTHS = (1.0, 0.3)
"""Whitening can make a peak narrower than the waveform's own, and a whole step then overshoots."""
_SETTLED = 0.02
"""A step that would add less than this many nats is not taken."""
_LAGS_PER_CELL = 6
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


def _top(heights: Float[Tensor, "rows points"]) -> tuple[Tensor, Tensor]:
    """Each row's highest point but for its ends, and where a parabola puts it."""
    point = 1 + heights[:, 1:-1].argmax(1, keepdim=True)
    before, here, after = (heights.gather(1, point + side)[:, 0].double() for side in (-1, 0, 1))
    move = ((after - before) / (2 * (2 * here - before - after))).nan_to_num(0, 0, 0).clamp(-0.5, 0.5)
    return here, point[:, 0] + move


def aligned(looks: Looks) -> Looks:
    """At the best delay that all APs share or, if that is clearly better, at each AP's own."""
    block, plan, path = looks.block, looks.block.plan, looks.path._replace(lags=())
    if not plan.skew:
        return looks

    # The correlation at all lags, from one inverse FFT for each look. Zeros in the spectrum make the lags finer.
    finer = math.ceil(_LAGS_PER_CELL / plan.cell)
    own = torch.tensor(looks.path.lags or [0.0], dtype=torch.float64)
    matched = looks.template.conj() * phasors(-own[:, None] * looks.bins) * power(looks.template).sum(-1, True).rsqrt()
    products = torch.fft.fftshift(looks.spectra * matched[:, None, None], -1)
    reach = math.ceil(plan.skew * finer) + 1
    correlations = torch.fft.ifft(products, finer * plan.window, norm="forward")[..., torch.arange(-reach, reach + 1)]
    heights = (power(correlations) * (looks.weights / looks.level).float()[..., None]).sum((1, 2))

    (together, common), (apart, points) = _top(heights.sum(0, keepdim=True)), _top(heights)
    if apart.sum() - together < plan.skew_cost(float(apart.sum()), float(looks.weights.sum())):
        return Looks(block, path._replace(start=path.start + float(common - reach) / finer))
    lags = (points - reach) / finer
    strongest = lags[apart.argmax()]
    others = (lags - strongest).clamp(-plan.skew, plan.skew)
    return Looks(block, path._replace(start=path.start + float(strongest), lags=tuple(others.tolist())))


def refine(looks: Looks) -> Looks:
    """The looks at the top of the peak that these lie on."""
    looks = aligned(looks)
    block, plan, waveform = looks.block, looks.block.plan, looks.path.waveform
    delay_cell, offset_cell = plan.waveforms.delay_cell[waveform], plan.waveforms.offset_cell[waveform]
    cells = torch.tensor([delay_cell, offset_cell, 3 * delay_cell / block.length], dtype=torch.float64)
    limits = torch.tensor([torch.inf, plan.max_offset, plan.max_walk / block.length], dtype=torch.float64) / cells
    for _ in range(_MOST_STEPS):
        heights = _heights(looks, looks.weights / looks.level / looks.share.clamp_min(0.1), cells)
        position = torch.tensor(looks.path[1:4], dtype=torch.float64) / cells
        moved = newton_step(heights, position, -limits, limits)
        gain = (looks.weights * (looks.signal / looks.noise - 1)).sum()
        if _CURVATURE * (moved - position).square().sum() * gain < _SETTLED:
            break
        for length in _STEP_LENGTHS:
            start, offset, drift = (position.lerp(moved, length) * cells).tolist()
            nearer = Looks(block, Path(waveform, start, offset, drift, looks.path.lags))
            if nearer.strength() > looks.strength():
                break
        else:
            break
        looks = nearer
    return looks
