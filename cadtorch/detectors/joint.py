"""Receivers that find the activity, the channels and the data together."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch._core.errors import check_count
from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._engine.likelihood import Likelihood
from cadtorch._engine.network.graph import Graph
from cadtorch._engine.network.inbox import Inbox
from cadtorch._engine.network.links import Links
from cadtorch._engine.runtime.combinations import JOINT, NUMBERED_MESSAGES
from cadtorch._engine.runtime.memory import prior_offset
from cadtorch._engine.signal.modulation import MODULATIONS
from cadtorch.detectors.cad.bayes import pooled_evidence
from cadtorch.detectors.ratio import BayesDetector
from cadtorch.detectors.registry import register
from cadtorch.nn import JointLayer
from cadtorch.nn.coding import EVIDENCE_CODING

_HIDDEN = 2.5
"""Fitted on set-ups drawn at random, so that the soft bits predict how many bits are wrong."""


def _hidden_noise(
    first_doubt: Tensor, mean_doubt: Tensor, probability: Tensor, gains: Tensor
) -> Float[Tensor, "scenes sites devices"]:
    """The variance of a symbol's estimate that the rounds do not see.

    Each round estimates the channels from the symbols of the last, so wrong symbols come to confirm themselves. That
    happens more to a device whose symbols the pilots alone left in doubt, and at a site that took long to settle.
    A doubt is the mean variance of a device's symbols, in the first round or over all rounds so far.
    """
    heard = probability * (gains.amax(1, keepdim=True) if probability.shape[1] == 1 else gains).log1p()
    unsettled = (heard * mean_doubt).sum(-1, keepdim=True) / (heard.sum(-1, keepdim=True) + 1e-20)
    return _HIDDEN * first_doubt * unsettled.sqrt()


@register("joint", "Joint receiver")
@dataclass(eq=False, kw_only=True, repr=False)
class Joint(BayesDetector):
    """At a central unit, with known gains. It starts from the pilots alone. Scores are log-likelihood ratios.

    Args:
        iterations: iterations on the pilots alone.
        rounds: rounds on the pilots and the data together.
        devices: how many devices a round models, the likeliest first.
    """

    rounds: int = 14
    devices: int = 256

    topology = "central"
    one_score = needs_signals = True
    traits: ClassVar[tuple[str, ...]] = (JOINT,)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("detector.rounds", self.rounds)
        check_count("detector.devices", self.devices)

    def floats_per_ap(self, observation: Observation, slots: int) -> int:
        rows, chosen = observation.assumptions.data_symbols, min(self.devices, observation.devices)
        assert observation.y is not None
        return super().floats_per_ap(observation, slots) + rows * (
            20 * observation.devices + 16 * chosen * observation.y.shape[-1]
        )

    def _layer(self, observation: Observation) -> JointLayer:
        return JointLayer(observation.assumptions.modulation, self.devices, learnable=False)

    def _pooled(self, evidence: Tensor, links: Links, round_: int, last: Inbox | None) -> tuple[Tensor, Inbox | None]:
        return evidence.sum(1, keepdim=True), None

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        gains, y, data = observation.gains, observation.y, observation.data
        assert gains is not None and y is not None and data is not None
        likelihood, offset, inbox = Likelihood(observation), prior_offset(observation), None
        prior = observation.prior
        if prior is not None and self.one_score:  # with `stay`, each AP has its own, and the live ones agree
            prior = prior.expand_as(gains).take_along_dim(links.alive.byte().argmax(1)[:, None, None], 1)
        probability = rate = self.first_rate(gains[:, :1], prior)
        for t in range(self.iterations):
            gamma = probability * gains
            own = likelihood(gamma).without_self(gamma).evidence(gains, observation.antennas)
            evidence, inbox = self._pooled(own, links, t, inbox)
            target, rate = self.posterior(evidence, rate, prior)
            probability = probability + self.damping * (target - probability)
            yield Estimate((evidence + offset).expand_as(gains), probability * gains)
        layer = self._layer(observation)
        state = layer.init(torch.cat([y, data], -2), observation.compact_pilots, gains, evidence, rate)
        for t in range(self.rounds):
            state = layer(state, links)
            doubt = MODULATIONS[layer.modulation].moments(state.matched, state.precisions)[1].mean(-1)
            if t == 0:
                first_doubt = mean_doubt = doubt
            mean_doubt = mean_doubt.lerp(doubt, 1 / (t + 1))
            scores, gamma = (state.evidence + offset).expand_as(gains), state.probability * gains
            hidden = _hidden_noise(first_doubt, mean_doubt, state.probability, gains)
            trust = 1 / (1 + state.precisions * hidden[..., None])
            yield Estimate(scores, gamma, soft_symbols=trust * state.matched, precisions=trust * state.precisions)


@register("cad_joint", "Joint CAD")
@dataclass(eq=False, kw_only=True, repr=False)
class CADJoint(Joint):
    """The joint receiver at each AP, which adds its neighbours' evidence and symbol estimates to its own.

    It uses every link in both directions.

    Args:
        sent: how many devices an AP tells its neighbours about in a round.
    """

    rounds: int = 20
    devices: int = 96
    sent: int = 48

    topology = "decentralised"
    one_score = False
    traits = (JOINT, NUMBERED_MESSAGES)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("detector.sent", self.sent)

    def graph(self, observation: Observation) -> Graph:
        return super().graph(observation).both_ways()

    def _layer(self, observation: Observation) -> JointLayer:
        return JointLayer(observation.assumptions.modulation, self.devices, self.sent, learnable=False)

    def _pooled(self, evidence: Tensor, links: Links, round_: int, last: Inbox | None) -> tuple[Tensor, Inbox | None]:
        links.plan(self.iterations, EVIDENCE_CODING)
        return pooled_evidence(evidence, links, self.rounds + round_, last)
