"""The second step of a call: run a detector's `detect`, check what it yields, and stop once it has settled."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from cadtorch._core.errors import InputError
from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._engine.decision.readout import History
from cadtorch._engine.network.links import Links
from cadtorch._engine.runtime.algorithm import Algorithm
from cadtorch._engine.runtime.metering import metered
from cadtorch._engine.runtime.preparation import Inputs

ESTIMATES = "estimates"
"""As `history`, it keeps every `Estimate` of one pass over the whole batch, which is what a loss needs."""
_PER_LINK = ("ap_scores", "gamma", "logits", "serving_logits", "blind_logits")


class Outcome(NamedTuple):
    """How an iteration ended."""

    estimate: Estimate
    iterations: Tensor | int
    history: Float[Tensor, "scenes iterations devices"] | None = None
    every_estimate: tuple[Estimate, ...] = ()
    """Kept only for a loss."""


def iterate(detector: Algorithm, inputs: Inputs, history: bool | str, **per_scene: Tensor) -> Outcome:
    """Run the detector to its end. `per_scene` holds further arguments of its `detect`."""
    estimates, alive = estimates_of(detector, inputs, **per_scene), inputs.links.alive
    if history == ESTIMATES:
        kept = tuple(estimates)
        return Outcome(_finite(kept[-1], alive), len(kept), every_estimate=kept)
    scores = History(inputs.serving_ap, alive, inputs.visible.shard) if history else None
    for estimate, iterations in _until_settled(estimates, detector.tolerance):  # noqa: B007
        if scores is not None:
            scores.add(estimate)
    return Outcome(_finite(estimate, alive), iterations, None if scores is None else scores.stacked())


def estimates_of(detector: Algorithm, inputs: Inputs, **per_scene: Tensor) -> Iterator[Estimate]:
    """What `detect` yields, checked, and with its bytes counted."""

    def detect(observation: Observation, links: Links) -> Iterator[Estimate]:
        return checked_estimates(detector.detect(observation, links, **per_scene), observation, type(detector).__name__)

    return metered(detector, detect, inputs.visible, inputs.links)


def checked_estimates(estimates: object, observation: Observation, name: str) -> Iterator[Estimate]:
    """So that a slip in a user's detector is named, and never gives a wrong number."""
    if isinstance(estimates, Estimate | Tensor) or not isinstance(estimates, Iterable):
        raise InputError(f"{name}.detect must yield its Estimate, one for each iteration, and not return it.")
    estimate = None
    for estimate in estimates:
        _check(estimate, observation, name)
        yield estimate
    if estimate is None:
        raise InputError(f"{name}.detect yielded nothing. It must yield at least one Estimate.")


def _check(estimate: object, observation: Observation, name: str) -> None:
    if not isinstance(estimate, Estimate):
        raise InputError(f"{name}.detect must yield a cadtorch.Estimate, not a {type(estimate).__name__}.")
    shape = [observation.scenes, observation.aps, observation.devices]
    for field in _PER_LINK:
        value = getattr(estimate, field)
        if value is None and field != "ap_scores":
            continue
        if not isinstance(value, Tensor) or not value.is_floating_point():
            kind = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise InputError(
                f"{name}.detect must yield {field} as a tensor of real floating-point numbers, not {kind}."
            )
        if list(value.shape) != shape:
            raise InputError(
                f"{name}.detect yielded {field} of shape {list(value.shape)}, "
                f"but it must be [scenes, aps, devices] = {shape}."
            )


def _watched(estimate: Estimate) -> Tensor:
    return (estimate.ap_scores if estimate.gamma is None else estimate.gamma).detach().flatten(1)


def _choose(running: Bool[Tensor, " scenes"], new: Any, old: Any) -> Any:
    if not isinstance(new, Tensor | int):
        return new
    return torch.where(running.view(-1, *[1] * (getattr(new, "ndim", 1) - 1)), new, old)


def _until_settled(estimates: Iterator[Estimate], tolerance: float | None) -> Iterator[tuple[Estimate, Tensor | int]]:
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


def _finite(estimate: Estimate, alive: Bool[Tensor, "scenes aps"]) -> Estimate:
    """Mark the scenes in which a live AP holds NaN or infinity as diverged, and put 0 in their place."""
    diverged = (~estimate.ap_scores.detach().sum(-1).isfinite() & alive).any(1)
    ap_scores = estimate.ap_scores.nan_to_num(0, 0, 0)
    gamma, channels = estimate.gamma, estimate.channels
    if gamma is not None:
        gamma = ap_scores if gamma is estimate.ap_scores else gamma.nan_to_num(0, 0, 0)
    return estimate._replace(
        ap_scores=ap_scores,
        gamma=gamma,
        channels=None if channels is None else torch.view_as_complex(torch.view_as_real(channels).nan_to_num(0, 0, 0)),
        diverged=diverged if estimate.diverged is None else diverged | estimate.diverged,
    )


def has_diverged(
    gamma: Tensor, received_power: Tensor, alive: Tensor, or_empty: bool = False
) -> Bool[Tensor, " scenes"]:
    """Whether some AP's estimates add up to ten times the power that it received; `or_empty`, or to nothing despite a
    signal, which is the other half of a step's swing."""
    total, power = gamma.sum(-1), received_power[..., 0]
    return (((total > 10 * power.clamp_min(1)) | ((total == 0) & (power > 10) & or_empty)) & alive).any(1)
