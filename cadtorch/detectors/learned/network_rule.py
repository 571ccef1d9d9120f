"""The rule of `UnrolledNet`: it feeds the networks, and turns their outputs into the parameters of the CAD step.

Nothing reaches another AP but through the messages. Features are scaled to about ±1, and clipped where they have no
bound; the scales are part of what stored weights mean, so they cannot change.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from cadtorch.core.clipping import clip
from cadtorch.core.observation import Observation
from cadtorch.detectors.learned.calibration import Findings
from cadtorch.detectors.learned.networks import (
    CONTROLS,
    HEARD,
    HIDDEN,
    OUTPUTS,
    RELAY_CONTROLS,
    RELAYED,
    SENT,
    SUMMARY,
    Networks,
    Rows,
    gate_sizes,
)
from cadtorch.detectors.learned.relay import Relay, Relayed, Trail
from cadtorch.likelihood import Statistics
from cadtorch.network.association import served
from cadtorch.network.inbox import weighted_sum
from cadtorch.network.links import Links
from cadtorch.nn import CADState
from cadtorch.nn.forms import Situation, StepParameters
from cadtorch.nn.rules import Neighborhood
from cadtorch.runtime.memory import prior_offset
from cadtorch.signal import SignalModel

_OWN_SCALES = (1, 1 / 2, 1 / 4, 1, 1 / 2, 1 / 4, 1 / 2, 1, 1 / 4, 1 / 4, *[1] * HIDDEN)
_HEARD_SCALES = (1 / 4, 1, 1, 1, 1 / 4, 1, 1 / 4, 1, 1 / 4, 1 / 2, 1)
_USUAL_DEGREE, _USUAL_LENGTH, _USUAL_RATE = 4, 25, 0.2
_LEAST_SLACK, _LEAST_GAIN, _LEAST_RATE = 1e-3, 1e-6, 1e-3
_UNHEARD = -20.0
"""Below any ln γ that a neighbour could send."""
_PRIOR_LOGIT, _SURE_PRIOR = -1.5, 12.0
_LOG_GAINS, _LEVELS, _HIDDEN_RANGE = (-14, 30), (-12, 4), (-3, 3)
_HEAD_GAIN = 3
"""On the outputs that turn the plain log-odds into those of a read-out."""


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
    hidden: Rows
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


def _squash(values: Tensor) -> Tensor:
    """Linear near 0 and logarithmic far from it."""
    bounded = values * (values * values).add_(1).rsqrt_()
    return bounded.addcmul(bounded, values.abs().add_(1).log())  # log1p is slow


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
        self.root_antennas = observation.antennas.sqrt()[:, None]
        self.log_root = self.root_antennas.log()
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
            self.side = networks.side(
                _channels(serves, 1 - serves, torch.full_like(serves, self.log_gains is not None))
            )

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

    def _about_itself(self, state: CADState, memory: Memory, share: Tensor) -> tuple[Tensor, Rows, Rows]:
        """`typical`, and the two groups of what an AP knows of its own situation. `share` is γa, from 0 to 1."""
        length, devices = self.observation.pilot_length, self.observation.devices
        square = share * share
        filled, resolved = share.sum(-1, keepdim=True), square.sum(-1, keepdim=True)
        typical = (square * state.point).sum(-1, keepdim=True) / resolved
        sizes = [
            typical / 4,
            state.snr.sum(-1, keepdim=True).log1p() / 4 - 1,
            filled / length,  # the share of the pilot's dimensions that the estimate takes up
            resolved / length,
            (filled * filled / (devices * resolved) + _LEAST_RATE).log() / 2,  # the share of devices that take it
        ]
        rate = self.zero + _USUAL_RATE if memory.logits is None else memory.logits.sigmoid().mean(-1, keepdim=True)
        rates = [((rate + _LEAST_RATE) / _USUAL_RATE).log() / 2, (resolved / length + _LEAST_RATE).log() / 4]
        return typical, _channels(*self.fixed_sizes, *sizes), _channels(*rates, *self.allowed)

    def _log_gain(self, memory: Memory, fitted: Tensor) -> Tensor:
        return next(each for each in (self.log_gains, memory.log_gain, fitted) if each is not None)

    def message(
        self, t: int, state: CADState, statistics: Statistics, computes: Tensor | None
    ) -> tuple[Tensor | None, Any]:
        networks, point, root = self.networks, state.point, self.root_antennas
        length, t = self.observation.pilot_length, t % len(self.biases)
        memory = state.memory or Memory(point.new_zeros(point.shape[:2].numel(), HIDDEN, point.shape[2]))
        if computes is not None:  # stand-ins of the right size, for an AP that has never computed its own
            usual = length / (1 + state.snr.sum(-1, keepdim=True))
            statistics = Statistics(*(torch.where(computes > 0, each, usual) for each in statistics))
        alone = statistics.without_self(state.snr, _LEAST_SLACK)
        share = clip(state.snr * statistics.a, 1e-8, 1)
        typical, sizes, conditions = self._about_itself(state, memory, share)
        log_a, excess = alone.a.log(), alone.ratio - 1
        fitted = (excess.relu() + 1 / root).log() - log_a
        log_gain, log_resolution = self._log_gain(memory, fitted), log_a + self.log_root
        ratio = alone.evidence(log_gain.exp(), self.observation.antennas / 4)
        gradient, surplus, ratio = _squash(
            torch.stack([root * (statistics.q / statistics.a).log(), root * excess, ratio])
        )
        inputs = _channels(
            gradient,  # in standard deviations
            surplus,  # the same with the device left out
            clip(point + log_resolution, -12),  # the estimate over the least power that can be told from 0
            share,
            fitted - typical,
            log_a - math.log(length),  # minus the interference
            point - state.previous,
            _squash(2 * ratio),
            clip(log_gain + log_resolution, -8),  # how plain the device would be, were it active
            clip(log_gain - point, -12, 12),
            *_planes(memory.hidden, point),
        )
        situation = torch.cat([sizes, conditions], 1)
        bias = networks.sizes(situation, self.biases[t][0])
        gates = _gates(networks.own_gates_out(situation)) * self.own_scales
        encoded = networks.own(inputs, bias if self.side is None else bias + self.side, gates).relu_()
        to_send, to_sum = networks.send.weight.to(encoded).split([SENT, SUMMARY])
        extra, view = _planes(torch.bmm(to_send.expand(len(encoded), -1, -1), encoded), point)
        summary = torch.cat([sizes, 2 * (to_sum @ encoded.mean(-1, keepdim=True))], 1)
        found = Found(encoded, summary, conditions, extra.add(ratio, alpha=4), view, typical, fitted)
        if computes is not None and memory.found:
            found = Found(
                *(_where_computed(computes, len(point), *pair) for pair in zip(found, memory.found, strict=True))
            )
        return torch.stack([found.evidence, found.view]), memory._replace(found=found)

    def _link_weights(self, around: Neighborhood, crowd: Tensor, log_degree: Tensor) -> tuple[Tensor, Tensor]:
        """A bias for each link's combiner, and the trust in its evidence."""
        networks = self.networks
        features = torch.broadcast_tensors(4 * around.distance - 2, crowd, self.fixed_sizes[0], log_degree)
        bias, trust = _planes(networks.link_out(networks.link(_channels(*features), self.link_bias).tanh()), crowd)
        return bias, trust.sigmoid() * (2 * around.inbox.heard)

    def _relayed(self, t: int, now: Situation, memory: Memory) -> tuple[list[Tensor], Memory]:
        """How the APs within reach differ from this one in step, level and weight; then their evidence and step."""
        assert memory.found is not None and self.relay is not None
        log_gain = self._log_gain(memory, memory.found.fitted)
        level = clip(now.point - log_gain, *_LEVELS)
        own = Relayed(log_gain + now.statistics.a.log(), now.descent, level, memory.found.evidence)
        mean, trail = self.relay(t, own, memory.trail)
        differences = [mean.ascent - own.ascent, mean.level - own.level, mean.log_weight - own.log_weight]
        return [*differences, mean.evidence, mean.ascent], memory._replace(trail=trail)

    def decide(self, t: int, now: Situation, around: Neighborhood, memory: Memory) -> tuple[StepParameters, Memory]:
        networks, inbox, found, layer = self.networks, around.inbox, memory.found, t % len(self.biases)
        assert found is not None
        biases, fitted = self.biases[layer], found.fitted
        degree = inbox.heard.sum(-1, keepdim=True)
        count, linked = degree.clamp_min(1), degree.clamp_max(1)
        crowd, log_degree = degree / (degree + _USUAL_DEGREE), (count / _USUAL_DEGREE).log()
        link_bias, trust = self._link_weights(around, crowd, log_degree)
        parameters, descent = self.scalars(t, now, around, memory.descent, link_bias)

        top_point, top_view = inbox.largest(inbox.table[::2], _UNHEARD)
        apart = (inbox.heard * around.distance).sum(-1, keepdim=True) / count
        peak = clip(top_point.detach().amax(-1, keepdim=True) - found.typical, -8, 8) * (linked / 4)
        unnamed = self.zero  # the share of values that a budget has left out so far
        if inbox.age is not None:
            unnamed = inbox.total(inbox.age.isinf().to(degree).mean(-1, keepdim=True)) / count
        surroundings = _channels(2 * crowd, 4 * apart - 2, log_degree, peak, unnamed, *self.faults)
        pooled = torch.cat([found.summary, surroundings, found.conditions], 1)
        context = networks.pool(pooled, biases[1]).relu()
        gates = _gates(networks.gates_out(context, self.gate_biases[layer]))
        crowding, on_heard, on_own, on_mixed, on_deep = gates.split(gate_sizes(context.shape[1]), -1)

        # Between a sum over the neighbours and their mean: the context says how far they repeat each other.
        their_point, support, their_view = weighted_sum(trust, inbox.spread(inbox.table))
        support = support * (log_degree * (1 - crowding.reshape_as(degree))).exp()
        evidence = support + found.evidence
        heard = [
            their_point.addcmul(trust.sum(-1, keepdim=True), now.point, value=-1) / count,
            their_view / count,
            *_squash(torch.stack([support, evidence]) / 2),
            clip(top_point - fitted, -8, 8),
            top_view * linked,
            clip(now.row_norm.log() - fitted, -8, 8),
        ]
        if self.relay:
            (ascent_gap, level_gap, weight_gap, far_evidence, ascent), memory = self._relayed(t, now, memory)
            ascent, squashed = _squash(torch.stack([4 * self.root_antennas * ascent, 2 * far_evidence]))
            heard += [ascent, level_gap, clip(weight_gap, -6, 6), squashed]
        on_heard = (on_heard * self.heard_scales)[..., : HEARD + (RELAYED if self.relay else 0)]
        mixed = networks.mix(found.encoded, networks.pool_out(context, biases[2]), on_own)
        mixed = networks.heard.add_to(mixed, _channels(*heard), on_heard).relu_()
        deep = networks.deep(mixed, biases[3], on_mixed).relu_()
        out = networks.out(deep, networks.shift_out(context, self.output_biases[layer]), on_deep)
        controls, hidden, late = out.split([CONTROLS, HIDDEN, out.shape[1] - CONTROLS - HIDDEN], 1)
        device_step, momentum, shift, lean, reach, odds, serving, gain_shift, gain_blend = _planes(controls, fitted)
        strongest, *follow = _planes(late, fitted)

        logits = (self.evidence_weights[layer] * evidence).add(odds, alpha=2) + self.prior_logit
        if self.relay:
            shift = shift.addcmul(follow[0], clip(ascent_gap, -4, 4)).addcmul(follow[1], level_gap)
            logits = logits.addcmul(follow[2], far_evidence)
        log_gain = self.log_gains
        if log_gain is None:
            log_gain = clip(fitted.lerp(found.typical, gain_blend.sigmoid()) + gain_shift, *_LOG_GAINS)
        # ln of a mix of the estimate and the posterior mean power, over the estimate.
        toward = logsigmoid(-reach) - logsigmoid(now.point - reach - logsigmoid(logits) - log_gain)
        correction = shift.addcmul(lean, toward)
        parameters = parameters._replace(
            momentum=parameters.momentum + momentum,
            device_step=1 + device_step,
            correction=correction if now.computes is None else correction * now.computes,
        )
        heads = (logits.add(serving, alpha=_HEAD_GAIN), logits.add(strongest, alpha=_HEAD_GAIN))
        kept = None if now.computes is None else found
        hidden, last = clip(hidden, *_HIDDEN_RANGE), (deep, pooled, context)
        return parameters, Memory(hidden, log_gain, logits, heads, descent, kept, memory.trail, last)
