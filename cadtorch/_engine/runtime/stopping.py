"""How an iteration ends: settled, or diverged."""

from collections.abc import Iterator
from typing import Any

import torch
from jaxtyping import Bool
from torch import Tensor

from cadtorch._core.result import Estimate


def _watched(estimate: Estimate) -> Tensor:
    return (estimate.ap_scores if estimate.gamma is None else estimate.gamma).detach().flatten(1)


def _choose(running: Bool[Tensor, " scenes"], new: Any, old: Any) -> Any:
    if new is None:
        return None
    return torch.where(running.view(-1, *[1] * (getattr(new, "ndim", 1) - 1)), new, old)


def until_settled(estimates: Iterator[Estimate], tolerance: float | None) -> Iterator[tuple[Estimate, Tensor | int]]:
    """Each estimate with its iteration count. A settled scene keeps its estimate, so its batch does not matter.

    A tolerance costs one host sync between iterations, to see whether every scene has settled.
    """
    if tolerance is None:
        yield from ((estimate, count) for count, estimate in enumerate(estimates, 1))
        return
    kept = next(estimates)
    running = torch.ones_like(_watched(kept)[:, 0], dtype=torch.bool)
    counts = running.long()
    yield kept, counts
    for estimate in estimates:
        change = (_watched(estimate) - _watched(kept)).abs().sum(1)
        kept = Estimate(*(_choose(running, new, old) for new, old in zip(estimate, kept, strict=True)))
        counts = counts + running
        running = running & (change > tolerance * _watched(estimate).abs().sum(1))
        yield kept, counts
        if not running.is_meta and not running.any():
            return


def has_diverged(
    gamma: Tensor, received_power: Tensor, alive: Tensor, or_empty: bool = False
) -> Bool[Tensor, " scenes"]:
    """Whether some AP's estimates add up to ten times the power that it received; `or_empty`, or to nothing despite a
    signal, which is the other half of a step's swing."""
    total, power = gamma.sum(-1), received_power[..., 0]
    return (((total > 10 * power.clamp_min(1)) | ((total == 0) & (power > 10) & or_empty)) & alive).any(1)
