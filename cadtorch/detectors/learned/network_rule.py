"""The small networks of `UnrolledNet`, and the rule that feeds them.

Every network acts on one device at one AP, on one link, or on one AP's means over its devices. So no weight depends on
the sizes or the graph, and nothing reaches another AP but through the messages.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from cadtorch.core.observation import Observation
from cadtorch.detectors.cad.forms import Situation, StepParameters
from cadtorch.detectors.cad.step import Neighborhood, State
from cadtorch.likelihood import Statistics
from cadtorch.network.association import served
from cadtorch.network.fronthaul import weighted_sum

HIDDEN = 8
SENT = 2
"""Channels that an AP sends beside ln γ."""
_CONTROLS = 9
OUTPUTS = _CONTROLS + HIDDEN
_OWN, _SIDE, _HEARD, _SIZES, _POOLED = 10, 3, 7, 8, 8


class Dense(nn.Module):
    """A linear map over the channels of [rows, channels, columns], in the precision of its input."""

    def __init__(self, inputs: int, outputs: int, gain: float = 1.0, *, generator: torch.Generator) -> None:
        super().__init__()
        normal = torch.randn(outputs, inputs, generator=generator, device=generator.device)
        self.weight = nn.Parameter(normal.to(torch.get_default_device()) * gain / math.sqrt(inputs))

    def forward(self, values: Tensor, bias: Tensor | None = None) -> Tensor:
        weight = self.weight.to(values).expand(len(values), -1, -1)
        if bias is None:
            return torch.bmm(weight, values)
        return torch.baddbmm(bias.to(values)[:, None] if bias.ndim == 1 else bias, weight, values)


def _channels(*planes: Tensor) -> Tensor:
    """Planes of [scenes, aps, columns] as the input of a `Dense`."""
    return torch.stack(torch.broadcast_tensors(*planes), 2).flatten(0, 1)


def _planes(values: Tensor, like: Tensor) -> tuple[Tensor, ...]:
    return values.unflatten(0, like.shape[:2]).unbind(2)


class Networks(nn.Module):
    """Shared by all layers. Whatever touches the step starts at zero."""

    def __init__(self, width: int, generator: torch.Generator) -> None:
        super().__init__()
        dense = partial(Dense, generator=generator)  # the global generator is shared between threads
        self.own = dense(_OWN + HIDDEN, width)
        self.side = dense(_SIDE, width, 0.0)
        self.sizes = dense(_SIZES, width, 0.5)
        self.send = dense(width, SENT + _POOLED, 0.7)
        self.link = dense(3, 8)
        self.link_out = dense(8, 2, 0.0)
        self.link_bias = nn.Parameter(torch.zeros(8))
        self.pool = dense(_POOLED + _SIZES + 2, width)
        self.pool_out = dense(width, width, 0.3)
        self.mix = dense(width, width)
        self.heard = dense(_HEARD, width)
        self.deep = dense(width, width, 1.4)
        self.out = dense(width, OUTPUTS, 0.5)
        with torch.no_grad():
            self.out.weight[:_CONTROLS] = 0


class Memory(NamedTuple):
    hidden: Tensor
    log_gain: Tensor | None = None
    """The gain that each device is taken to have if it is active."""
    logits: tuple[Tensor, ...] = ()
    """Of activity, and of activity if this AP serves the device."""
    descent: Tensor | None = None
    scratch: tuple[Tensor, ...] = ()
    """From `message` to `decide`."""


def _squash(values: Tensor) -> Tensor:
    """Linear near 0 and logarithmic far from it."""
    return values * (1 + values.square()).rsqrt() * (1 + values.abs().log1p())


def _where_computed(computes: Tensor, scenes: int, new: Tensor, old: Tensor) -> Tensor:
    """For planes and for the rows of a `Dense` alike, since both run over scenes, then APs."""
    shape = (scenes, len(computes), -1)
    return torch.where(computes > 0, new.reshape(shape), old.reshape(shape)).view_as(new)


class NetworkRule:
    """Sets the step per device and the combiner per link, and gives each device a log-odds of being active.

    Each AP keeps a guess at every device's gain, exact if the gains are known, and sends the likelihood ratio of that
    guess against silence. The step can then lean toward the posterior mean power as well as follow the gradient.
    """

    def __init__(
        self,
        networks: Networks,
        layer: Callable[[str, int], Tensor],
        scalars: Callable[..., Any],
        observation: Observation,
    ) -> None:
        self.networks, self.layer, self.scalars, self.observation = networks, layer, scalars, observation
        self.root_antennas = observation.antennas.sqrt()[:, None]
        self.log_gains = None if observation.gains is None else observation.gains.clamp_min(1e-6).log()
        self.side = None
        if observation.serving_ap is not None:
            own = served(observation.serving_ap, observation.aps).to(observation.precision)
            self.side = _channels(own, 1 - own, torch.full_like(own, self.log_gains is not None))

    def _sizes(self, state: State, share: Tensor, typical: Tensor) -> Tensor:
        """What an AP knows of its situation as a whole."""
        length, devices = self.observation.pilot_length, self.observation.devices
        columns = [
            self.root_antennas.log() - 1,
            typical.new_full((), math.log(devices / length**2) / 2),
            typical.new_full((), math.log(length / 25)),
            typical / 4,
            state.gamma.sum(-1, keepdim=True).log1p() / 4 - 1,
            share.sum(-1, keepdim=True) / length,
            share.square().sum(-1, keepdim=True) / length,
            (share.sum(-1, keepdim=True).square() / (devices * share.square().sum(-1, keepdim=True)) + 1e-3).log() / 2,
        ]
        return _channels(*columns)

    def message(
        self, t: int, state: State, statistics: Statistics, computes: Tensor | None
    ) -> tuple[Tensor | None, Any]:
        networks, point, root = self.networks, state.point, self.root_antennas
        memory = state.memory or Memory(point.new_zeros(point.shape[:2].numel(), HIDDEN, point.shape[2]))
        if computes is not None:  # stand-ins of the right size, for an AP that has never computed its own
            usual = self.observation.pilot_length / (1 + state.gamma.sum(-1, keepdim=True))
            statistics = Statistics(*(torch.where(computes > 0, each, usual) for each in statistics))
        alone = statistics.without_self(state.gamma, 1e-3)
        share = (state.gamma * statistics.a).clamp(1e-8, 1)
        typical = (share.square() * point).sum(-1, keepdim=True) / share.square().sum(-1, keepdim=True)
        log_a = alone.a.log()
        fitted = ((alone.ratio - 1).relu() + 1 / root).log() - log_a  # the one-device ML power, kept off zero
        log_gain = next(each for each in (self.log_gains, memory.log_gain, fitted) if each is not None)
        evidence = 4 * _squash(alone.evidence(log_gain.exp(), self.observation.antennas) / 4)
        features = [
            _squash(root * (statistics.q / statistics.a).log()),
            _squash(root * (alone.ratio - 1)) / 2,
            (point + log_a + root.log()).clamp_min(-12) / 4,
            share,
            (fitted - typical) / 2,
            (log_a - math.log(self.observation.pilot_length)) / 4,
            (point - state.previous) / 2,
            _squash(evidence / 2),
            (log_gain + log_a + root.log()).clamp_min(-8) / 4,
            (log_gain - point).clamp(-12, 12) / 4,
        ]
        sizes = self._sizes(state, share, typical)
        bias = networks.sizes(sizes, self.layer("biases", t)[0])
        bias = bias if self.side is None else networks.side(self.side, bias)
        encoded = networks.own(torch.cat([_channels(*features), memory.hidden], 1), bias).relu_()
        learned, summary = networks.send(encoded).split([SENT, _POOLED], 1)
        extra, view = _planes(learned, point)
        evidence = evidence + extra
        summary = torch.cat([sizes, 2 * summary.mean(-1, keepdim=True)], 1)
        scratch: tuple[Tensor, ...] = (encoded, summary, evidence, view, typical, fitted)
        if computes is not None and memory.scratch:  # an AP that skips keeps what it last found
            scratch = tuple(
                _where_computed(computes, len(point), *pair) for pair in zip(scratch, memory.scratch, strict=True)
            )
        return torch.stack(scratch[2:4]), memory._replace(scratch=scratch)

    def decide(self, t: int, now: Situation, around: Neighborhood, memory: Memory) -> tuple[StepParameters, Memory]:
        networks, inbox, biases = self.networks, around.inbox, self.layer("biases", t)
        encoded, summary, evidence, _, typical, fitted = memory.scratch
        degree = inbox.heard.sum(-1, keepdim=True)
        crowd = degree / (degree + 4)
        link_features = _channels(4 * around.distance - 2, crowd, self.root_antennas.log() - 1)
        link_bias, link_trust = _planes(
            networks.link_out(networks.link(link_features, networks.link_bias).tanh()), degree
        )
        parameters, descent = self.scalars(t, now, around, memory.descent, link_bias)

        trust = 2 * link_trust.sigmoid() * inbox.heard
        their_point, their_evidence, their_view = inbox.spread(inbox.table)
        mean = trust / degree.clamp_min(1)
        support = weighted_sum(trust, their_evidence)
        top_point, top_view = inbox.largest(inbox.table[::2], -20.0)
        heard = [
            weighted_sum(mean, their_point - now.point[:, :, None]) / 4,
            weighted_sum(mean, their_view),
            _squash(support / 2),
            _squash((support + evidence) / 2),
            (top_point - fitted).clamp(-8, 8) / 4,
            top_view * (degree > 0),
            (now.row_norm.log() - fitted).clamp(-8, 8) / 4,
        ]
        apart = (inbox.heard * around.distance).sum(-1, keepdim=True) / degree.clamp_min(1)
        pooled = torch.cat([summary, _channels(2 * crowd, 4 * apart - 2)], 1)
        context = networks.pool_out(networks.pool(pooled, biases[1]).relu(), biases[2])
        mixed = networks.heard(_channels(*heard), networks.mix(encoded, context)).relu_()
        out = networks.out(networks.deep(mixed, biases[3]).relu_(), self.layer("output_biases", t))
        controls, hidden = out.split([_CONTROLS, HIDDEN], 1)
        device_step, momentum, shift, lean, reach, logits, serving, gain_shift, gain_blend = _planes(controls, fitted)

        logits = 2 * logits + self.layer("evidence", t)[0].to(logits) * (support + evidence) - 1.5
        log_gain = self.log_gains
        if log_gain is None:
            log_gain = (torch.lerp(fitted, typical.expand_as(fitted), gain_blend.sigmoid()) + gain_shift).clamp(-14, 30)
        toward = torch.logaddexp(logsigmoid(-reach), logsigmoid(reach) + logsigmoid(logits) + log_gain - now.point)
        correction = shift + lean * toward
        kept: tuple[Tensor, ...] = ()
        if now.computes is not None:
            correction, kept = correction * now.computes, memory.scratch
        parameters = parameters._replace(
            momentum=parameters.momentum + momentum, device_step=1 + device_step, correction=correction
        )
        return parameters, Memory(hidden.clamp(-3, 3), log_gain, (logits, logits + 3 * serving), descent, kept)
