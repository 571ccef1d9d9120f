"""The second step of a call: run a detector's `detect`, check what it yields, count its bytes, and stop in time."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from cadtorch._core.errors import InputError
from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._engine.decision.readout import History
from cadtorch._engine.network.links import Links
from cadtorch._engine.network.upload import quantized_upload
from cadtorch._engine.runtime.algorithm import Algorithm
from cadtorch._engine.runtime.combinations import JOINT
from cadtorch._engine.runtime.preparation import Inputs

ESTIMATES = "estimates"
"""As `history`, it keeps every `Estimate` of one pass over the whole batch, which is what a loss needs."""
_CONSENSUS_SHARE = 0.5
"""Of a budget, for the rounds of consensus of a detector that sends something else too."""
Detect = Callable[[Observation, Links], Iterator[Estimate]]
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


def upload_bytes(
    observation: Observation, links: Links, signals: bool, traits: tuple[str, ...]
) -> Int[Tensor, " scenes"]:
    """What the live APs send to a central unit: Y, or Σ̂ where that is smaller and is enough."""
    length = observation.samples
    floats = 2 * (length + observation.assumptions.data_symbols * (JOINT in traits)) * observation.antennas.long()
    floats = floats if signals else floats.clamp_max(length**2)
    return (links.alive * floats).sum(1) * observation.precision.itemsize


def _with_bytes(estimates: Iterator[Estimate], count: Callable[[], Tensor]) -> Iterator[Estimate]:
    """For those that give no count of their own."""
    for each in estimates:
        is_counted = isinstance(each.fronthaul_bytes, Tensor) or each.fronthaul_bytes
        yield each if is_counted else each._replace(fronthaul_bytes=count())


def metered(detector: Algorithm, detect: Detect, observation: Observation, links: Links) -> Iterator[Estimate]:
    """The estimates of `detect` with their bytes, which stay within any budget. A bound sends none.

    Under a budget, a detector's own count is ignored.
    """
    has_budget = links.fronthaul.budget_kb is not None
    if has_budget:
        links.limit_to(0.0 if detector.topology == "local" else 1 - _CONSENSUS_SHARE * bool(detector.consensus_rounds))
    if detector.topology != "central":
        estimates = detect(observation, links)
        estimates = (each._replace(fronthaul_bytes=0) for each in estimates) if has_budget else estimates
        return _with_bytes(estimates, links.counted)
    if detector.knows == "truth" or getattr(detector, "quantizes_own_upload", False):
        return detect(observation, links)
    signals = detector.needs_signals or bool(observation.assumptions.angular_spread_deg)
    if has_budget:
        return _from_upload(detect, observation, links, signals)
    sent = upload_bytes(observation, links, signals, detector.traits)
    return _with_bytes(detect(observation, links), lambda: sent)


def _from_upload(detect: Detect, observation: Observation, links: Links, signals: bool) -> Iterator[Estimate]:
    """Detect from the quantised signals. Where the gains are known, the rounding is counted as noise beside them."""
    assert links.fronthaul.budget_kb is not None
    upload = quantized_upload(observation, links.fronthaul.budget_kb, links.share, signals)
    gains, sent = observation.gains, (upload.size * links.alive).sum(1)
    noise = 1 + upload.distortion[..., None] * (gains is not None)
    amplitude = noise.sqrt()[..., None]
    signal = upload.signal / amplitude
    if observation.y is None:
        decoded = observation.replace(covariance=signal @ signal.mH / observation.antennas[:, None, None])
    else:
        decoded = observation.replace(y=pad(signal, (0, observation.y.shape[-1] - signal.shape[-1])))
    for each in detect(decoded.replace(gains=None if gains is None else gains / noise), links.unlimited()):
        yield each._replace(
            fronthaul_bytes=sent,
            likelihood=None,  # that of the quantised signals, whose powers have other units
            gamma=None if each.gamma is None else each.gamma * noise,
            channels=each.channels * amplitude if signals and each.channels is not None else None,
        )
