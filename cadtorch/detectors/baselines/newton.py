"""All coordinates of the likelihood at once, by a projected Newton step that costs one call of the kernel.

In units of t = γa, the Fisher matrix has 1 on its diagonal and about 1/L everywhere else. Coordinate descent inverts
the diagonal; done for all devices at once, it overshoots by N/L along their common direction. Here the constant part is
inverted too, which takes one scalar per AP. What is left of the matrix sets the step size, through the last two steps.
With long pilots, a varies little between devices, so the first steps save a GEMM by using a rough one.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from cadtorch._engine.likelihood.columns import Columns

_ROUGH_STEPS, _LONG_PILOTS = 5, 48
_KEPT = 0.15
"""A device with γa near 1 keeps this share of its power in one step: several that stand in for each other must not all
leave at once."""


def _deflate(wish: Tensor, lowest: Tensor, weight: Tensor) -> Tensor:
    """The d with d = max(lowest, wish - c) and c = weight Σ d. The equation is convex; Newton solves it."""
    room, base = wish - lowest, weight * lowest.sum(-1, keepdim=True)
    shift = weight * wish.sum(-1, keepdim=True).clamp_min(0) / (1 + weight * wish.shape[-1])
    for _ in range(4):
        free = (room - shift).relu_()
        residual = base + weight * free.sum(-1, keepdim=True) - shift
        shift = shift + residual / (1 + weight * free.sign().sum(-1, keepdim=True))
    return (room - shift).relu_() + lowest


def _next_step(step: Tensor, moved: Tensor, change: Tensor, length: int) -> Tensor:
    """Barzilai and Borwein's step, for the curvature that is left without the constant part."""
    curvature = (moved * change).sum(-1, keepdim=True) - moved.sum(-1, keepdim=True).square() / length
    return (moved.square().sum(-1, keepdim=True) / curvature.clamp_min(1e-30)).clamp(0.05, 1.5).minimum(2 * step)


def newton(columns: Columns, iterations: int, start: Tensor | None = None) -> Iterator[Tensor]:
    """The power on every column, after each step."""
    length, allowed = columns.model.samples, columns.candidates
    gamma, ceiling = columns.start() if start is None else start, columns.ceiling()
    step, last = torch.ones_like(ceiling), None
    rough = (
        _ROUGH_STEPS if length >= _LONG_PILOTS and allowed is None and start is None and not gamma.requires_grad else 0
    )
    for t in range(iterations):
        a, q = columns.kernel.rough(gamma, at_start=t == 0) if t < rough else columns.kernel(gamma)
        excess, share = q / a - 1, gamma * a
        if last is not None:
            step = _next_step(step, last[0], last[1] - excess, length)
        wish = step * excess if allowed is None else torch.where(allowed, step * excess, -1e3)
        moved = _deflate(wish, share * (_KEPT * share.clamp_max(1) - 1), step / length)
        gamma, last = columns.tie_white(gamma.addcdiv(moved, a).relu_().clamp_max(ceiling)), (moved, excess)
        yield gamma
