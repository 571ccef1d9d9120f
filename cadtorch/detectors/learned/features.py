"""The inputs of `UnrolledNet` for each device, and what its outputs mean.

Features are scaled to about ±1, and clipped where they have no bound. The scales are part of what stored weights mean,
so they cannot change. Tensors are [scenes, aps, devices], or have one more axis before the devices'.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from cadtorch._core.linalg import clip
from cadtorch._engine.likelihood import Statistics
from cadtorch._engine.network.inbox import weighted_sum
from cadtorch.detectors.learned.networks import CONTROLS, HIDDEN

_LEAST_SLACK = 1e-3
_UNHEARD = -20.0
"""Below any ln γ that a neighbour could send."""
_LOG_GAINS, _HIDDEN_RANGE = (-14, 30), (-3, 3)
_HEAD_GAIN = 3
"""On the outputs that turn the plain log-odds into those of a read-out."""


class Far(NamedTuple):
    """How the APs within the relay's reach differ from this one in step, level and weight; and their own findings."""

    ascent_gap: Tensor
    level_gap: Tensor
    weight_gap: Tensor
    evidence: Tensor
    ascent: Tensor


def _squash(values: Tensor) -> Tensor:
    """Linear near 0 and logarithmic far from it."""
    return values * (values * values + 1).rsqrt() * (1 + (values.abs() + 1).log())  # log1p is slow


def own_features(
    gamma: Tensor,
    point: Tensor,
    previous: Tensor,
    statistics: Statistics,
    log_gain: Tensor | None,
    hidden: Tensor,
    antennas: Tensor,
    log_length: float,
) -> tuple[Tensor, ...]:
    """The inputs from the AP's own signal; the plain evidence; `fitted` and `typical`; and Σγ, Σγa and Σ(γa)²."""
    slack, root = clip(1 - gamma * statistics.a, _LEAST_SLACK), antennas.sqrt()
    a, ratio = statistics.a / slack, statistics.q / (statistics.a * slack)
    share, log_a = clip(gamma * statistics.a, 1e-8, 1), a.log()
    resolved = (share * share).sum(-1, True)
    typical = (share * share * point).sum(-1, True) / resolved
    fitted = ((ratio - 1).relu() + 1 / root).log() - log_a
    log_gain, log_resolution = fitted if log_gain is None else log_gain, log_a + root.log()
    snr = log_gain.exp() * a
    evidence = _squash(antennas / 4 * (ratio * snr / (1 + snr) - snr.log1p()))
    inputs = [
        _squash(root * (statistics.q / statistics.a).log()),  # the gradient, in standard deviations
        _squash(root * (ratio - 1)),  # the same with the device left out
        clip(point + log_resolution, -12),  # the estimate over the least power that can be told from 0
        share,
        fitted - typical,
        log_a - log_length,  # minus the interference
        point - previous,
        _squash(2 * evidence),
        clip(log_gain + log_resolution, -8),  # how plain the device would be, were it active
        clip(log_gain - point, -12, 12),
    ]
    sums = (gamma.sum(-1, True), share.sum(-1, True), resolved)
    return torch.cat([*(each[:, :, None] for each in inputs), hidden], 2), 4 * evidence, fitted, typical, *sums


def pooled_messages(point: Tensor, messages: tuple[Tensor, ...], heard: Tensor, trust: Tensor) -> tuple[Tensor, ...]:
    """Of the neighbours' points, evidence and views: the largest point and view, and the three sums by trust."""
    points, evidence, views = messages
    largest = (torch.where(heard[..., None] > 0, each, _UNHEARD).amax(2) for each in (points, views))
    gap = weighted_sum(trust, points) - trust.sum(2, keepdim=True) * point
    return *largest, gap, weighted_sum(trust, evidence), weighted_sum(trust, views)


def no_messages(point: Tensor) -> tuple[Tensor, ...]:
    """The same for APs with no neighbours."""
    nothing = 0 * point.detach()
    return nothing + _UNHEARD, nothing + _UNHEARD, nothing, nothing, nothing


def heard_features(
    fitted: Tensor,
    own_evidence: Tensor,
    row_norm: Tensor,
    pooled: tuple[Tensor, ...],
    degree: Tensor,
    repetition: Tensor,
    far: Far | None,
    antennas: Tensor,
) -> tuple[Tensor, Tensor]:
    """The inputs from the neighbours, and the evidence with theirs. `repetition` is a factor on their sum."""
    top_point, top_view, gap, support, view = pooled
    count, support = degree.clamp_min(1), support * repetition
    evidence = support + own_evidence
    inputs = [gap / count, view / count, _squash(support / 2), _squash(evidence / 2), clip(top_point - fitted, -8, 8)]
    inputs += [top_view * degree.clamp_max(1), clip(row_norm.log() - fitted, -8, 8)]
    if far is not None:
        inputs += [_squash(4 * antennas.sqrt() * far.ascent), far.level_gap, clip(far.weight_gap, -6, 6)]
        inputs.append(_squash(2 * far.evidence))
    return torch.stack(inputs, 2), evidence


def meaning_of(
    point: Tensor,
    outputs: Tensor,
    evidence: Tensor,
    evidence_weight: Tensor,
    prior_logit: Tensor | float,
    fitted: Tensor,
    typical: Tensor,
    known_log_gain: Tensor | None,
    far: Far | None,
) -> tuple[Tensor, ...]:
    """More momentum, the step's factor and correction; the log-gain; the log-odds and two heads; the hidden values."""
    planes = outputs.unbind(2)
    device_step, more_momentum, shift, lean, reach, odds, serving, gain_shift, gain_blend = planes[:CONTROLS]
    hidden, (strongest, *follow) = outputs.narrow(2, CONTROLS, HIDDEN), planes[CONTROLS + HIDDEN :]
    logits = evidence_weight * evidence + 2 * odds + prior_logit
    if far is not None:
        shift = shift + follow[0] * clip(far.ascent_gap, -4, 4) + follow[1] * far.level_gap
        logits = logits + follow[2] * far.evidence
    log_gain = known_log_gain
    if log_gain is None:
        log_gain = clip(fitted.lerp(typical, gain_blend.sigmoid()) + gain_shift, *_LOG_GAINS)
    # ln of a mix of the estimate and the posterior mean power, over the estimate.
    toward = logsigmoid(-reach) - logsigmoid(point - reach - logsigmoid(logits) - log_gain)
    step = (more_momentum, 1 + device_step, shift + lean * toward)
    heads = (logits + _HEAD_GAIN * serving, logits + _HEAD_GAIN * strongest)
    return *step, log_gain, logits, *heads, clip(hidden, *_HIDDEN_RANGE)
