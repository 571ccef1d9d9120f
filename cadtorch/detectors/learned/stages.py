"""The two stages of a layer of `UnrolledNet`: `encode` before the messages are exchanged, and `control` after.

Each AP goes through them alone. A context, made of what it knows as a whole, scales the inputs of the networks that act
on its devices.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cadtorch._core.fusion import fused
from cadtorch._core.linalg import clip
from cadtorch._engine.likelihood import Statistics
from cadtorch.detectors.learned import features
from cadtorch.detectors.learned.dense import Channels, dense
from cadtorch.detectors.learned.networks import CONDITIONS, SENT, SIZES, SUMMARY, gate_sizes

_USUAL_DEGREE, _USUAL_RATE, _LEAST_RATE = 4, 0.2, 1e-3


class Setting(NamedTuple):
    """What stays the same through all layers. Tensors are [scenes, aps, ...]."""

    antennas: Tensor
    sizes: Channels
    allowed: Channels
    """What the receiver allows for."""
    faults: Channels
    """The state of the fronthaul."""
    pilot_length: float
    log_length: float
    devices: float
    log_gains: Tensor | None
    side: Channels | None
    """Of the association."""
    prior_logit: Tensor | float


class Encoder(NamedTuple):
    """Matrices, by their names in `Networks`."""

    own: Tensor
    side: Tensor
    sizes: Tensor
    own_gates_out: Tensor
    send: Tensor


class Controller(NamedTuple):
    """The same for the second stage."""

    link: Tensor
    link_bias: Tensor
    link_out: Tensor
    pool: Tensor
    of_context: Tensor
    """`gates_out`, `pool_out` and `shift_out`, one below the other, so that one product serves all three."""
    mix: Tensor
    heard: Tensor
    deep: Tensor
    out: Tensor


class Layer(NamedTuple):
    """The weights of one layer: those that all layers share, and then its own biases."""

    encoder: Encoder
    controller: Controller
    own: Channels
    pool: Channels
    of_context: Channels
    deep: Channels
    evidence: Tensor


class Found(NamedTuple):
    """What an AP draws from its own signal, and keeps while it skips the gradient."""

    encoded: Channels
    summary: Channels
    """Of the AP as a whole: its sizes, learned means over its devices, and its conditions."""
    sent: Channels
    """The log-likelihood ratio of the guessed gain against silence, with a learned correction; and a learned view."""
    typical: Tensor
    """ln γ of the devices that the AP hears best."""
    fitted: Tensor
    """ln of the one-device ML power, kept off zero."""


class Belief(NamedTuple):
    """What one layer hands to the next."""

    hidden: Channels
    log_gain: Tensor | None = None
    """The gain that each device is taken to have if it is active."""
    logits: Tensor | None = None
    """Of activity."""


class Heard(NamedTuple):
    """What an AP has from its neighbours."""

    messages: tuple[Tensor, ...]
    """Their points, evidence and views on each link; none if there are no links."""
    weights: Tensor
    distance: Tensor
    row_norm: Tensor
    unnamed: Tensor
    """The sum over the links of the share of values that a budget has left out so far."""
    far: features.Far | None


class Controls(NamedTuple):
    """What the networks change in the CAD step."""

    link_bias: Tensor
    """For each link's combiner."""
    more_momentum: Tensor
    device_step: Tensor
    correction: Tensor


class Outputs(NamedTuple):
    """What a layer gives beside its step, should it be the last."""

    belief: Belief
    heads: tuple[Tensor, ...]
    """The log-odds if this AP serves the device, and if it is the AP that finds the most power."""
    last: tuple[Channels, ...]
    """For the calibration: the last hidden layer; and what the AP knows as a whole, with its context."""


def _gates(values: Channels) -> Channels:
    """Factors from 0 to 2. An output of 0 gives 1."""
    return 2 * (2 * values).sigmoid()


def _about_itself(setting: Setting, logits: Tensor | None, typical: Tensor, *sums: Tensor) -> Channels:
    """What an AP knows of its own situation: `SIZES` channels, and then `CONDITIONS`."""
    length, (total, filled, resolved) = setting.pilot_length, sums
    rate = 0 * total.detach() + _USUAL_RATE if logits is None else logits.sigmoid().mean(-1, True)
    own = [
        typical / 4,
        total.log1p() / 4 - 1,
        filled / length,  # the share of the pilot's dimensions that the estimate takes up
        resolved / length,
        (filled * filled / (setting.devices * resolved) + _LEAST_RATE).log() / 2,  # the share of devices that take it
        ((rate + _LEAST_RATE) / _USUAL_RATE).log() / 2,
        (resolved / length + _LEAST_RATE).log() / 4,
    ]
    return torch.cat([setting.sizes, torch.stack(own, 2), setting.allowed], 2)


@fused
def encode(
    gamma: Tensor,
    point: Tensor,
    previous: Tensor,
    statistics: Statistics,
    belief: Belief,
    setting: Setting,
    weights: Encoder,
    bias: Channels,
) -> Found:
    log_gain = belief.log_gain if setting.log_gains is None else setting.log_gains
    inputs, evidence, fitted, typical, *sums = features.own_features(
        gamma, point, previous, statistics, log_gain, belief.hidden, setting.antennas, setting.log_length
    )
    situation = _about_itself(setting, belief.logits, typical, *sums)
    bias = dense(weights.sizes, situation, bias)
    bias = bias if setting.side is None else dense(weights.side, setting.side, bias)
    encoded = dense(weights.own, inputs, bias, _gates(weights.own_gates_out @ situation), relu=True)
    to_send, to_sum = weights.send.split([SENT, SUMMARY], 2)
    sizes, conditions = situation.split([SIZES, CONDITIONS], 2)
    extra, view = (to_send @ encoded).unbind(2)
    summary = torch.cat([sizes, 2 * (to_sum @ encoded.mean(-1, True)), conditions], 2)
    return Found(encoded, summary, torch.stack([extra + evidence, view], 2), typical, fitted)


def _small_product(weights: Tensor, values: Channels) -> Channels:
    """weights @ values as a sum, which the compiler fuses with the operators around it."""
    return (weights[..., None] * values[:, :, None]).sum(3)


def _of_links(heard: Heard, of_ap: list[Tensor], weights: Controller) -> tuple[Tensor, Tensor]:
    """A bias for each link's combiner, and the trust in its evidence."""
    inputs = torch.stack([4 * heard.distance - 2, *(each.expand_as(heard.distance) for each in of_ap)], 2)
    hidden = (_small_product(weights.link, inputs) + weights.link_bias).tanh()
    bias, trust = _small_product(weights.link_out, hidden).unbind(2)
    return bias, trust.sigmoid() * (2 * heard.weights)


def control(point: Tensor, found: Found, heard: Heard, setting: Setting, layer: Layer) -> tuple[Controls, Outputs]:
    weights, degree = layer.controller, heard.weights.sum(-1, True)
    count = degree.clamp_min(1)
    crowd, log_degree = degree / (degree + _USUAL_DEGREE), (count / _USUAL_DEGREE).log()
    link_bias, trust = _of_links(heard, [crowd, setting.sizes.unbind(2)[0], log_degree], weights)
    if heard.messages:
        said = features.pooled_messages(point, heard.messages, heard.weights, trust)
    else:
        said = features.no_messages(point)

    apart = (heard.weights * heard.distance).sum(-1, True) / count
    peak = clip(said[0].detach().amax(-1, True) - found.typical, -8, 8) * (degree.clamp_max(1) / 4)
    surroundings = torch.stack([2 * crowd, 4 * apart - 2, log_degree, peak, heard.unnamed / count], 2)
    summary, conditions = found.summary.split([SIZES + SUMMARY, CONDITIONS], 2)
    pooled = torch.cat([summary, surroundings, setting.faults, conditions], 2)
    context = dense(weights.pool, pooled, layer.pool, relu=True)
    width = context.size(2)
    parts = [sum(gate_sizes(width)), width, weights.out.size(2)]
    gates, mix_bias, out_bias = dense(weights.of_context, context, layer.of_context).split(parts, 2)
    crowding, on_heard, on_own, on_mixed, on_deep = _gates(gates).split(gate_sizes(width), 2)

    # Between a sum over the neighbours and their mean: the context says how far they repeat each other.
    repetition = (log_degree * (1 - crowding.sum(2))).exp()
    inputs, evidence = features.heard_features(
        found.fitted, found.sent.unbind(2)[0], heard.row_norm, said, degree, repetition, heard.far, setting.antennas
    )
    bias = dense(weights.heard, inputs, mix_bias, on_heard.narrow(2, 0, inputs.size(2)))
    mixed = dense(weights.mix, found.encoded, bias, on_own, relu=True)
    deep = dense(weights.deep, mixed, layer.deep, on_mixed, relu=True)
    outputs = dense(weights.out, deep, out_bias, on_deep)
    momentum, factor, correction, log_gain, logits, *heads, hidden = features.meaning_of(
        point,
        outputs,
        evidence,
        layer.evidence,
        setting.prior_logit,
        found.fitted,
        found.typical,
        setting.log_gains,
        heard.far,
    )
    last = (deep, torch.cat([pooled, context], 2))
    belief = Belief(hidden, log_gain, logits)
    return Controls(link_bias, momentum, factor, correction), Outputs(belief, tuple(heads), last)
