"""Cooperation with known gains: APs trade likelihood ratios."""

from collections.abc import Iterator
from dataclasses import dataclass

from cadtorch.core.observation import Observation
from cadtorch.core.result import Estimate
from cadtorch.detectors.cad.coding import EVIDENCE_CODING
from cadtorch.detectors.ratio import BayesDetector
from cadtorch.likelihood import Likelihood
from cadtorch.network.fronthaul import Links

_SURE = 40.0
"""Evidence is sent clipped to this, so that a quantiser spends its levels where decisions are made."""


@dataclass(eq=False, kw_only=True, repr=False)
class CADBayes(BayesDetector):
    """Each AP holds a probability π per device, sets γ = π g, and sums its neighbours' evidence with its own."""

    topology = "decentralised"

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        gains = observation.gains
        assert gains is not None
        likelihood, sent, inbox = Likelihood(observation), links.bytes_per_round(), None
        links.plan(self.iterations, EVIDENCE_CODING)
        rate = self.first_rate(gains)
        probability = rate.expand_as(gains)
        for t in range(self.iterations):
            gamma = probability * gains
            own = likelihood(gamma).without_self(gamma).evidence(gains, observation.antennas)
            inbox = links.exchange(t, own.clamp(-_SURE, _SURE), inbox)
            evidence = own + inbox.total(inbox.table)
            target, rate = self.posterior(evidence, rate)
            probability = probability.lerp(target, self.damping)
            yield Estimate(evidence, probability * gains, (t + 1) * sent)
