"""Cooperation with known gains: APs trade likelihood ratios."""

from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._engine.decision.evidence import Use
from cadtorch._engine.likelihood import Likelihood, voting
from cadtorch._engine.network.inbox import Inbox
from cadtorch._engine.network.links import Links
from cadtorch._engine.runtime.memory import prior_offset
from cadtorch.detectors.ratio import BayesDetector
from cadtorch.detectors.registry import register
from cadtorch.nn.coding import EVIDENCE_CODING, SURE


def pooled_evidence(own: Tensor, links: Links, round_: int, last: Inbox | None) -> tuple[Tensor, Inbox]:
    """Each AP's log-likelihood ratios with its neighbours' added, and the inbox for the next round."""
    inbox = links.exchange(round_, own.clamp(-SURE, SURE), last)
    return own + inbox.total(inbox.table), inbox


@register("cad_bayes", "Bayesian CAD")
@dataclass(eq=False, kw_only=True, repr=False)
class CADBayes(BayesDetector):
    """Each AP holds a probability π per device, sets γ = π g, and sums its neighbours' evidence with its own."""

    topology = "decentralised"
    takes_signatures = takes_directions = True

    def use_of_evidence(self, observation: Observation) -> Use | None:
        """Over many overlapping signatures, a lone device's ratio can come out far too low."""
        return "adds" if observation.assumptions.max_delay_s else None

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        gains = observation.gains
        assert gains is not None
        likelihood, inbox = Likelihood(observation), None
        links.plan(self.iterations, EVIDENCE_CODING)
        rate, offset = self.first_rate(gains, observation.prior), prior_offset(observation)
        probability, state = rate.expand_as(gains), likelihood.init()
        for t in range(self.iterations):
            gamma = probability * gains
            statistics, state = likelihood.step(gamma, state, gains=gains)
            own = likelihood.evidence(statistics, state, gamma, gains)
            inbox, state = voting.exchange(links, t, own.clamp(-SURE, SURE), inbox, state)
            evidence = own + inbox.total(inbox.table) + voting.agreement(state)
            target, rate = self.posterior(evidence, rate, observation.prior)
            probability = probability.lerp(target, self.damping)
            yield Estimate(evidence + offset, probability * gains, shares=None if state is None else state.shares)
