"""All coordinates of the likelihood at once, by a projected Newton step that costs one call of the kernel.

In units of t = γa, the Fisher matrix has 1 on its diagonal and about 1/L everywhere else. Coordinate descent inverts the
diagonal; done for all devices at once, it overshoots by N/L along their common direction. Here the constant part is
inverted too, which takes one scalar per AP. What is left of the matrix sets the step size, through the last two steps.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from cadtorch.detectors.coordinate import tie
from cadtorch.likelihood import Likelihood
from cadtorch.observation import Observation

import os
P = {"up": 1.0, "first": 1.0, "drop": 0.0, "bb": 1, "mom": 0.0, "grow": 1.5}


def _deflate(wish: Tensor, lowest: Tensor, weight: Tensor) -> Tensor:
    """The d with d = max(lowest, wish - c) and c = weight Σ d. The equation in c is convex, so Newton's method rises to it."""
    room, base = wish - lowest, weight * lowest.sum(-1, keepdim=True)
    shift = weight * wish.sum(-1, keepdim=True).clamp_min(0) / (1 + weight * wish.shape[-1])
    for _ in range(4):
        free = (room - shift).relu_()
        residual = base + weight * free.sum(-1, keepdim=True) - shift
        shift = shift + residual / (1 + weight * free.sign_().sum(-1, keepdim=True))
    return (room - shift).relu_() + lowest


def newton(likelihood: Likelihood, observation: Observation, iterations: int, tied: int = 0) -> Iterator[Tensor]:
    length, allowed = observation.pilot_length, observation.candidates
    gamma, ceiling = likelihood.start(), likelihood.ceiling()
    step = torch.full_like(ceiling, P["first"])
    last = None
    for _ in range(iterations):
        a, q = likelihood(gamma)
        excess = q / a - 1
        if last is not None:
            moved, before, shift = last
            change = before - (excess - shift(moved))
            length2 = moved.square().sum(-1, keepdim=True)
            curvature = (moved * (before - excess)).sum(-1, keepdim=True) - moved.sum(-1, keepdim=True).square() / length
            step = (length2 / curvature.clamp_min(1e-30)).clamp(0.05, P["up"]).minimum(step * P["grow"])
        share = gamma * a
        lowest = -share * (1 - P["drop"] * share.clamp_max(1))
        wish = step * excess
        if allowed is not None:
            wish = torch.where(allowed, wish, -1e3)
        moved = _deflate(wish, lowest, step / length)
        gamma = tie(gamma.addcdiv(moved, a).clamp_min(0).clamp_max(ceiling), tied)
        last = (moved, excess, lambda m: 0)
        yield gamma
