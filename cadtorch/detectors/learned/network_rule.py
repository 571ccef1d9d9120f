"""The rule of `UnrolledNet`: it feeds the networks, and turns their outputs into the parameters of the CAD step.

Nothing reaches another AP but through the messages.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cadtorch.core.clipping import clip
from cadtorch.core.observation import Observation
from cadtorch.detectors.learned import features
from cadtorch.detectors.learned.calibration import Findings
from cadtorch.detectors.learned.networks import (
    CONDITIONS,
    HIDDEN,
    OUTPUTS,
    RELAY_CONTROLS,
    SENT,
    SIZES,
    SUMMARY,
    Networks,
    Rows,
    gate_sizes,
)
from cadtorch.detectors.learned.relay import Relay, Relayed, Trail
from cadtorch.kernels.dense import dense
from cadtorch.likelihood import Statistics
from cadtorch.network.association import served
from cadtorch.network.links import Links
from cadtorch.nn import CADState
from cadtorch.nn.forms import Situation, StepParameters
from cadtorch.nn.rules import Neighborhood
from cadtorch.runtime.memory import prior_offset
from cadtorch.signal import SignalModel

_OWN_SCALES = (1, 1 / 2, 1 / 4, 1, 1 / 2, 1 / 4, 1 / 2, 1, 1 / 4, 1 / 4, *[1] * HIDDEN)
_HEARD_SCALES = (1 / 4, 1, 1, 1, 1 / 4, 1, 1 / 4, 1, 1 / 4, 1 / 2, 1)
_USUAL_DEGREE, _USUAL_LENGTH, _USUAL_RATE = 4, 25, 0.2
_LEAST_GAIN, _LEAST_RATE = 1e-6, 1e-3
_PRIOR_LOGIT, _SURE_PRIOR = -1.5, 12.0
_LEVELS = (-12, 4)


class Found(NamedTuple):
    """What an AP draws from its own signal, and keeps while it skips the gradient."""

    encoded: Rows
    summary: Rows
    conditions: Rows
    evidence: Tensor
    """The log-likelihood ratio of the guessed gain against silence, with a learned correction."""
    view: Tensor
    """A learned value for the neighbours."""
    typical: Tensor
    """ln γ of the devices that the AP hears best."""
    fitted: Tensor
    """ln of the one-device ML power, kept off zero."""


class Memory(NamedTuple):
    hidden: Tensor
    log_gain: Tensor | None = None
    """The gain that each device is taken to have if it is active."""
    logits: Tensor | None = None
    """Of activity."""
    heads: tuple[Tensor, ...] = ()
    """The same if this AP serves the device, and if it is the AP that finds the most power."""
    descent: Tensor | None = None
    found: Found | None = None
    trail: Trail | None = None
    last: tuple[Rows, ...] = ()
    """For the calibration: the last hidden layer, what the AP knows as a whole, and its context."""


def _channels(*planes: Tensor) -> Rows:
    """From planes of [scenes, aps, columns]."""
    return torch.stack(planes, 2).flatten(0, 1)


def _planes(values: Rows, like: Tensor) -> tuple[Tensor, ...]:
    return values.unflatten(0, like.shape[:2]).unbind(2)


def findings_in(memory: Memory) -> Findings:
    """What a layer leaves for the calibration."""
    assert memory.logits is not None
    deep, *situation = memory.last
    return Findings.of(_channels(memory.logits, *memory.heads), deep, torch.cat(situation, 1))


def _gates(values: Rows) -> Rows:
    """Factors from 0 to 2, as `Dense` takes them. An output of 0 gives 1."""
    return values.mT.tanh() + 1


def _where_computed(computes: Tensor, scenes: int, new: Tensor, old: Tensor) -> Tensor:
    """For planes and for `Rows` alike, since both run over scenes, then APs."""
    shape = (scenes, len(computes), -1)
    return torch.where(computes > 0, new.reshape(shape), old.reshape(shape)).view_as(new)


class NetworkRule:
    """Sets the step per device and the combiner per link, and gives each device a log-odds of being active.

    Each AP keeps a guess at every device's gain, exact if the gains are known, and sends the likelihood ratio of that
    guess against silence. The step can then lean toward the posterior mean power as well as follow the gradient. A
    context, made of what the AP knows as a whole, scales the inputs of the networks that act on its devices.

    Args:
        networks: the shared weights.
        per_layer: the others, each with a row for every layer.
        scalars: the rule of `Unrolled`, which this one refines.
        rounds: exchanges of the relay in each layer.
    """

    def __init__(
        self,
        networks: Networks,
        per_layer: Mapping[str, Tensor],
        scalars: Callable[..., Any],
        observation: Observation,
        links: Links,
        rounds: int,
    ) -> None:
        self.networks, self.scalars, self.observation, self.links = networks, scalars, observation, links
        self.antennas = observation.antennas[:, None]
        self.log_root = self.antennas.log() / 2
        self.zero = self.log_root.new_zeros(observation.scenes, observation.aps, 1)
        self.relay = Relay(links, rounds, self.zero) if rounds else None
        own = {name: value.to(self.zero) for name, value in per_layer.items()}
        self.biases = [layer.unbind() for layer in own["biases"][..., None]]
        self.output_biases = own["output_biases"][:, : OUTPUTS - (0 if rounds else RELAY_CONTROLS), None].unbind()
        self.gate_biases, self.evidence_weights = own["gate_biases"][..., None].unbind(), own["evidence"].unbind()
        self.link_bias = networks.link_bias.to(self.zero)[:, None]
        self.own_scales, self.heard_scales = map(self._constant, (_OWN_SCALES, _HEARD_SCALES))
        self.fixed_sizes, self.allowed, self.faults = self._fixed_inputs()
        self.log_gains = None if observation.gains is None else observation.gains.clamp_min(_LEAST_GAIN).log()
        offset = prior_offset(observation)
        self.prior_logit = _PRIOR_LOGIT + (
            offset.clamp(-_SURE_PRIOR, _SURE_PRIOR) if isinstance(offset, Tensor) else offset
        )
        self.side = None
        if observation.serving_ap is not None:
            serves = served(observation.serving_ap, observation.aps).to(observation.precision)
            self.side = _channels(serves, 1 - serves, torch.full_like(serves, self.log_gains is not None))

    def _constant(self, values: tuple[float, ...]) -> Tensor:
        return torch.tensor(values, dtype=self.zero.dtype).to(self.zero.device, non_blocking=True)

    def _fixed_inputs(self) -> tuple[list[Tensor], ...]:
        """The sizes, what the receiver allows for, and the state of the fronthaul."""
        observation, assumed, fronthaul = self.observation, self.observation.assumptions, self.links.fronthaul
        length = observation.pilot_length
        sizes: list[Any] = [
            self.log_root - 1,
            math.log(observation.devices / length**2) / 2,
            math.log(length / _USUAL_LENGTH),
        ]
        cycles = 2 * assumed.max_cfo + length * assumed.max_delay_s * (assumed.subcarrier_spacing_hz or 0)
        allowed = [math.log1p(assumed.max_delay), math.log1p(2 * cycles), float(assumed.tones)]
        allowed.append(math.log(SignalModel.of(observation).sectors) / 2)
        stale = fronthaul.link_loss + math.log1p(fronthaul.delay)
        coarse = 1 - fronthaul.keep + (0 if fronthaul.bits is None else 2 / fronthaul.bits)
        return tuple([self.zero + each for each in group] for group in (sizes, allowed, [stale, coarse]))

    def _about_itself(self, memory: Memory, typical: Tensor, total: Tensor, filled: Tensor, resolved: Tensor) -> Rows:
        """What an AP knows of its own situation: `SIZES` channels, and then `CONDITIONS`."""
        length, devices = self.observation.pilot_length, self.observation.devices
        sizes = [
            typical / 4,
            total.log1p() / 4 - 1,
            filled / length,  # the share of the pilot's dimensions that the estimate takes up
            resolved / length,
            (filled * filled / (devices * resolved) + _LEAST_RATE).log() / 2,  # the share of devices that take it
        ]
        rate = self.zero + _USUAL_RATE if memory.logits is None else memory.logits.sigmoid().mean(-1, keepdim=True)
        rates = [((rate + _LEAST_RATE) / _USUAL_RATE).log() / 2, (resolved / length + _LEAST_RATE).log() / 4]
        return _channels(*self.fixed_sizes, *sizes, *rates, *self.allowed)

    def message(
        self, t: int, state: CADState, statistics: Statistics, computes: Tensor | None
    ) -> tuple[Tensor | None, Any]:
        networks, point, length = self.networks, state.point, self.observation.pilot_length
        memory = state.memory or Memory(point.new_zeros(*point.shape[:2], HIDDEN, point.shape[2]))
        if computes is not None:  # stand-ins of the right size, for an AP that has never computed its own
            usual = length / (1 + state.snr.sum(-1, keepdim=True))
            statistics = Statistics(*(torch.where(computes > 0, each, usual) for each in statistics))
        log_gain = memory.log_gain if self.log_gains is None else self.log_gains
        inputs, evidence, fitted, typical, *sums = features.own_features(
            state.snr, point, state.previous, statistics, log_gain, memory.hidden, self.antennas, math.log(length)
        )
        situation = self._about_itself(memory, typical, *sums)
        sizes, conditions = situation.split([SIZES, CONDITIONS], 1)
        bias = networks.sizes(situation, self.biases[t % len(self.biases)][0])
        gates = _gates(networks.own_gates_out(situation)) * self.own_scales
        side = (None, None) if self.side is None else networks.side.applied_to(self.side)
        encoded = networks.own(inputs.flatten(0, 1), bias, gates, more=side, rectified=True)
        to_send, to_sum = networks.send.weight.to(encoded).split([SENT, SUMMARY])
        extra, view = _planes(dense(to_send.expand(len(encoded), -1, -1), encoded), point)
        summary = torch.cat([sizes, 2 * (to_sum @ encoded.mean(-1, keepdim=True))], 1)
        found = Found(encoded, summary, conditions, extra + evidence, view, typical, fitted)
        if computes is not None and memory.found:
            found = Found(
                *(_where_computed(computes, len(point), *pair) for pair in zip(found, memory.found, strict=True))
            )
        return torch.stack([found.evidence, found.view]), memory._replace(found=found)

    def _link_weights(self, around: Neighborhood, crowd: Tensor, log_degree: Tensor) -> tuple[Tensor, Tensor]:
        """A bias for each link's combiner, and the trust in its evidence."""
        networks = self.networks
        inputs = torch.broadcast_tensors(4 * around.distance - 2, crowd, self.fixed_sizes[0], log_degree)
        bias, trust = _planes(networks.link_out(networks.link(_channels(*inputs), self.link_bias).tanh()), crowd)
        return bias, trust.sigmoid() * (2 * around.inbox.heard)

    def _relayed(self, t: int, now: Situation, memory: Memory) -> tuple[features.Far, Trail]:
        assert memory.found is not None and self.relay is not None
        log_gain = next(each for each in (self.log_gains, memory.log_gain, memory.found.fitted) if each is not None)
        level = clip(now.point - log_gain, *_LEVELS)
        own = Relayed(log_gain + now.statistics.a.log(), now.descent, level, memory.found.evidence)
        mean, trail = self.relay(t, own, memory.trail)
        gaps = (mean.ascent - own.ascent, mean.level - own.level, mean.log_weight - own.log_weight)
        return features.Far(*gaps, mean.evidence, mean.ascent), trail

    def decide(self, t: int, now: Situation, around: Neighborhood, memory: Memory) -> tuple[StepParameters, Memory]:
        networks, inbox, found, layer = self.networks, around.inbox, memory.found, t % len(self.biases)
        assert found is not None
        biases, degree = self.biases[layer], inbox.heard.sum(-1, keepdim=True)
        count = degree.clamp_min(1)
        crowd, log_degree = degree / (degree + _USUAL_DEGREE), (count / _USUAL_DEGREE).log()
        link_bias, trust = self._link_weights(around, crowd, log_degree)
        parameters, descent = self.scalars(t, now, around, memory.descent, link_bias)

        if inbox.heard.shape[-1]:
            messages = (around.points, *inbox.spread(inbox.table[1:]))
            said = features.pooled_messages(now.point, messages, inbox.heard[..., None], trust[..., None])
        else:
            said = features.no_messages(now.point)
        apart = (inbox.heard * around.distance).sum(-1, keepdim=True) / count
        peak = clip(said[0].detach().amax(-1, keepdim=True) - found.typical, -8, 8) * (degree.clamp_max(1) / 4)
        unnamed = self.zero  # the share of values that a budget has left out so far
        if inbox.age is not None:
            unnamed = inbox.total(inbox.age.isinf().to(degree).mean(-1, keepdim=True)) / count
        surroundings = _channels(2 * crowd, 4 * apart - 2, log_degree, peak, unnamed, *self.faults)
        pooled = torch.cat([found.summary, surroundings, found.conditions], 1)
        context = networks.pool(pooled, biases[1], rectified=True)
        gates = _gates(networks.gates_out(context, self.gate_biases[layer]))
        crowding, on_heard, on_own, on_mixed, on_deep = gates.split(gate_sizes(context.shape[1]), -1)

        # Between a sum over the neighbours and their mean: the context says how far they repeat each other.
        repetition = (log_degree * (1 - crowding.reshape_as(degree))).exp()
        far, trail = self._relayed(t, now, memory) if self.relay else (None, None)
        heard, evidence = features.heard_features(
            found.fitted, found.evidence, now.row_norm, said, degree, repetition, far, self.antennas
        )
        on_heard = (on_heard * self.heard_scales)[..., : heard.shape[2]]
        more = networks.heard.applied_to(heard.flatten(0, 1), gates=on_heard)
        mixed = networks.mix(found.encoded, networks.pool_out(context, biases[2]), on_own, more=more, rectified=True)
        deep = networks.deep(mixed, biases[3], on_mixed, rectified=True)
        outputs = networks.out(deep, networks.shift_out(context, self.output_biases[layer]), on_deep)
        momentum, device_step, correction, log_gain, logits, *heads, hidden = features.meaning_of(
            now.point,
            outputs.unflatten(0, degree.shape[:2]),
            evidence,
            self.evidence_weights[layer],
            self.prior_logit,
            found.fitted,
            found.typical,
            self.log_gains,
            far,
            parameters.momentum,
        )
        correction = correction if now.computes is None else correction * now.computes
        parameters = parameters._replace(momentum=momentum, device_step=device_step, correction=correction)
        kept, last = None if now.computes is None else found, (deep, pooled, context)
        return parameters, Memory(hidden, log_gain, logits, tuple(heads), descent, kept, trail, last)
