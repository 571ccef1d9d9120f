"""The rule of `UnrolledNet`: it feeds the networks, and turns their outputs into the parameters of the CAD step.

Nothing reaches another AP but through the messages.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cadtorch._core.linalg import clip
from cadtorch._core.observation import Observation
from cadtorch._engine.likelihood import Statistics
from cadtorch._engine.network.graph import served
from cadtorch._engine.network.links import Links
from cadtorch._engine.runtime.memory import prior_offset
from cadtorch._engine.signal import SignalModel
from cadtorch.detectors.learned import stages
from cadtorch.detectors.learned.features import Far
from cadtorch.detectors.learned.networks import HEARD, HIDDEN, OUTPUTS, RELAY_CONTROLS, Networks
from cadtorch.detectors.learned.relay import Relay, Relayed, Trail
from cadtorch.nn import CADState
from cadtorch.nn.forms import Situation, StepParameters
from cadtorch.nn.rules import Neighborhood, Rule

_OWN_SCALES = (1, 1 / 2, 1 / 4, 1, 1 / 2, 1 / 4, 1 / 2, 1, 1 / 4, 1 / 4, *[1] * HIDDEN)
_HEARD_SCALES = (1 / 4, 1, 1, 1, 1 / 4, 1, 1 / 4, 1, 1 / 4, 1 / 2, 1)
_USUAL_LENGTH, _LEAST_GAIN = 25, 1e-6
_PRIOR_LOGIT, _SURE_PRIOR = -1.5, 12.0
_LEVELS = (-12, 4)


class Memory(NamedTuple):
    belief: stages.Belief
    found: stages.Found | None = None
    outputs: stages.Outputs | None = None
    descent: Tensor | None = None
    trail: Trail | None = None
    far: Far | None = None
    layer: stages.Layer | None = None
    """The weights of the layer under way."""


def _setting(observation: Observation, links: Links, zero: Tensor) -> stages.Setting:
    assumed, fronthaul, length = observation.assumptions, links.fronthaul, observation.pilot_length
    model, gains, offset = SignalModel.of(observation), observation.gains, prior_offset(observation)
    antennas = model.looks * observation.antennas[:, None]  # fading during the pilot acts like more antennas

    def channels(*values: Tensor | float) -> Tensor:
        return torch.stack([zero + each for each in values], 2)

    cycles = 2 * assumed.max_cfo + length * assumed.max_delay_s * (assumed.subcarrier_spacing_hz or 0)
    sectors, side = model.sectors, None
    coarse = 1 - fronthaul.keep + (0 if fronthaul.bits is None else 2 / fronthaul.bits)
    if observation.serving_ap is not None:
        serves = served(observation.serving_ap, observation.aps).to(observation.precision)
        side = torch.stack([serves, 1 - serves, torch.full_like(serves, gains is not None)], 2)
    return stages.Setting(
        antennas=antennas,
        sizes=channels(
            antennas.log() / 2 - 1, math.log(observation.devices / length**2) / 2, math.log(length / _USUAL_LENGTH)
        ),
        allowed=channels(
            math.log1p(assumed.max_delay), math.log1p(2 * cycles), float(assumed.tones), math.log(sectors) / 2
        ),
        faults=channels(fronthaul.link_loss + math.log1p(fronthaul.delay), coarse),
        pilot_length=float(length),
        log_length=math.log(length),
        devices=float(observation.devices),
        log_gains=None if gains is None else gains.clamp_min(_LEAST_GAIN).log(),
        side=side,
        prior_logit=_PRIOR_LOGIT + (offset.clamp(-_SURE_PRIOR, _SURE_PRIOR) if isinstance(offset, Tensor) else offset),
    )


def _matrices(networks: Networks, like: Tensor, outputs: int, heard: int) -> dict[str, Tensor]:
    """For so many outputs, and inputs from the neighbours. They take in the scales of the features."""

    def scaled(matrix: Tensor, scales: tuple[float, ...]) -> Tensor:
        return matrix[..., : len(scales)] * torch.tensor(scales, dtype=like.dtype).to(like.device, non_blocking=True)

    named = {name: layer.matrix(like) for name, layer in networks.named_children()}  # type: ignore[operator]
    named |= {"own": scaled(named["own"], _OWN_SCALES), "heard": scaled(named["heard"], _HEARD_SCALES[:heard])}
    named |= {name: named[name][:, :, :outputs] for name in ("out", "shift_out")}
    named["of_context"] = torch.cat([named["gates_out"], named["pool_out"], named["shift_out"]], 2)
    return named | {"link_bias": networks.link_bias.to(like)[None, None, :, None]}


def _layers(matrices: Mapping[str, Tensor], per_layer: Mapping[str, Tensor], like: Tensor) -> list[stages.Layer]:
    """Each layer gets its own view of a shared matrix. The backward pass then adds up all their gradients at once."""
    own = {name: value.to(like) for name, value in per_layer.items()}
    layers, outputs = len(own["evidence"]), matrices["out"].shape[2]

    def shared(stage: Any) -> list[Any]:
        views = (matrices[name].expand(layers, -1, -1, -1, -1).unbind() for name in stage._fields)
        return [stage(*each) for each in zip(*views, strict=True)]

    first, pool, mix, deep = own["biases"].unbind(1)
    of_context = torch.cat([own["gate_biases"], mix, own["output_biases"][:, :outputs]], 1)
    columns = [each[:, None, None, :, None].unbind() for each in (first, pool, of_context, deep)]
    fields = (shared(stages.Encoder), shared(stages.Controller), *columns, own["evidence"].unbind())
    return [stages.Layer(*each) for each in zip(*fields, strict=True)]


def _where_computed(computes: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return torch.where((computes if new.ndim == 3 else computes[..., None]) > 0, new, old)


class NetworkRule(Rule):
    """Sets the step per device and the combiner per link, and gives each device a log-odds of being active.

    Each AP keeps a guess at every device's gain, exact if the gains are known, and sends the likelihood ratio of that
    guess against silence. The step can then lean toward the posterior mean power as well as follow the gradient.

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
        self.scalars = scalars
        self.zero = observation.antennas.new_zeros(observation.scenes, observation.aps, 1)
        self.relay = Relay(links, rounds, self.zero) if rounds else None
        outputs, heard = (OUTPUTS, len(_HEARD_SCALES)) if rounds else (OUTPUTS - RELAY_CONTROLS, HEARD)
        self.setting = _setting(observation, links, self.zero)
        self.layers = _layers(_matrices(networks, self.zero, outputs, heard), per_layer, self.zero)

    def message(
        self, t: int, state: CADState, statistics: Statistics, computes: Tensor | None
    ) -> tuple[Tensor | None, Any]:
        point, layer, own = state.point, self.layers[t % len(self.layers)], statistics
        memory = state.memory or Memory(stages.Belief(point.new_zeros(*point.shape[:2], HIDDEN, point.shape[2])))
        if computes is not None:  # stand-ins of the right size, for an AP that has never computed its own
            usual = self.setting.pilot_length / (1 + state.snr.sum(-1, keepdim=True))
            own = Statistics(*(torch.where(computes > 0, each, usual) for each in statistics))
        found = stages.encode(
            state.snr, point, state.previous, own, memory.belief, self.setting, layer.encoder, layer.own
        )
        if computes is not None and memory.found:
            found = stages.Found(*(_where_computed(computes, *pair) for pair in zip(found, memory.found, strict=True)))
        memory = memory._replace(found=found, layer=layer)
        return found.sent.movedim(2, 0), self._relayed(t, point, statistics, memory) if self.relay else memory

    def _relayed(self, t: int, point: Tensor, statistics: Statistics, memory: Memory) -> Memory:
        assert memory.found is not None and self.relay is not None
        guesses = (self.setting.log_gains, memory.belief.log_gain, memory.found.fitted)
        log_gain = next(each for each in guesses if each is not None)
        level, ascent = clip(point - log_gain, *_LEVELS), (statistics.q / statistics.a).log()
        own = Relayed(log_gain + statistics.a.log(), ascent, level, memory.found.sent[:, :, 0])
        mean, trail = self.relay(t, own, memory.trail)
        gaps = (mean.ascent - own.ascent, mean.level - own.level, mean.log_weight - own.log_weight)
        return memory._replace(far=Far(*gaps, mean.evidence, mean.ascent), trail=trail)

    def _heard(self, now: Situation, around: Neighborhood, far: Far | None) -> stages.Heard:
        inbox, unnamed = around.inbox, self.zero
        if not inbox.heard.shape[-1]:  # one link that carries nothing stands for none
            return stages.Heard((), self.zero, self.zero, now.row_norm, unnamed, far)
        if inbox.age is not None:
            unnamed = inbox.total(inbox.age.isinf().to(self.zero).mean(-1, keepdim=True))
        messages = inbox.spread(inbox.table).unbind()
        return stages.Heard(messages, inbox.heard, around.distance, now.row_norm, unnamed, far)

    def decide(self, t: int, now: Situation, around: Neighborhood, memory: Memory) -> tuple[StepParameters, Memory]:
        assert memory.found is not None and memory.layer is not None
        heard = self._heard(now, around, memory.far)
        controls, outputs = stages.control(now.point, memory.found, heard, self.setting, memory.layer)
        parameters, descent = self.scalars(t, now, around, memory.descent, controls.link_bias)
        parameters = parameters._replace(
            momentum=parameters.momentum + controls.more_momentum,
            device_step=controls.device_step,
            correction=controls.correction if now.computes is None else controls.correction * now.computes,
        )
        kept = None if now.computes is None else memory.found
        return parameters, Memory(outputs.belief, kept, outputs, descent, memory.trail)
