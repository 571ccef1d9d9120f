"""Expectation-maximisation of the gains over one block of slots, with γ = π g in each.

An AP learns its own gains from its own signal. Of the others it hears only their evidence that a device was active.
"""

from typing import NamedTuple

from jaxtyping import Float
from torch import Tensor

from cadtorch._core.observation import Observation
from cadtorch._core.result import Result
from cadtorch._engine.likelihood import Likelihood
from cadtorch._engine.network.graph import at
from cadtorch._engine.network.links import Links
from cadtorch._engine.runtime.memory import from_both_sides
from cadtorch.detectors.cad.bayes import CADBayes, pooled_evidence
from cadtorch.detectors.gains.traffic import Traffic

_EXCHANGES = 26
"""Passes over a block in which neighbours trade evidence."""
_SETTLING = 4
"""Passes before those, in which the gains move and the probabilities do not."""
_RECOUNT = 9
"""Exchanges after which the traffic is counted anew, on the host."""
_DAMPING, _LEAST_RATE = 0.25, 0.02
_LEAST_FIRST_GAIN = 1e-3
_LEAST_GAIN = 0.01
"""Of the noise through which a device is heard. A gain near 0 could never grow again."""
_LEAST_NOISE = 1e-4
"""Of the gain, below which the noise is lost in rounding."""
_LONGEST_STEP = 3.0
_TINY = 1e-12

PerLink = Float[Tensor, "aps devices"]


class Summary(NamedTuple):
    """All that is kept of past slots: they count as `sightings` measurements of `gains` in noise of power `noise`."""

    gains: PerLink
    noise: PerLink
    """1/ã, the noise and interference through which the device was heard."""
    sightings: PerLink
    """Σ π."""

    def scaled(self, factor: Tensor) -> "Summary":
        """In other units of power."""
        return Summary(self.gains * factor, self.noise * factor, self.sightings)

    def statistics(self, gains: PerLink) -> tuple[PerLink, PerLink]:
        """What the past slots add to Σ π a and Σ π q at these gains."""
        a = self.sightings / (gains + self.noise)
        return a, a * (self.gains + self.noise) / (gains + self.noise)


class Fit(NamedTuple):
    summary: Summary
    surest: PerLink
    """The largest log-likelihood ratio that each AP found for each device in any slot."""
    traffic: Traffic


def _first_gains(start: Result, loudness: Tensor, past: Summary) -> PerLink:
    assert start.gamma is not None
    weight = start.ap_scores * start.alive[..., None]
    total = (weight * start.gamma / loudness).sum(0) + past.sightings * past.gains
    return (total / (weight.sum(0) + past.sightings + _TINY)).clamp_min(_LEAST_FIRST_GAIN)


def _prior(traffic: Traffic, evidence: Tensor) -> Tensor | None:
    """What the devices' rates and the block's other slots say of each slot. None if they say nothing."""
    stay, rates = traffic.stay, traffic.rates
    if stay is None and not traffic.rates_differ:
        return None
    rates = rates.clamp(_LEAST_RATE, 1 - _LEAST_RATE).to(evidence).expand(len(evidence), 1, -1)
    return rates if stay is None else from_both_sides(evidence, rates, stay)


def activity(probability: Tensor, gains: PerLink) -> Float[Tensor, "slots devices"]:
    """At each device's strongest AP. Summed probabilities would put a very faint device at the mean rate."""
    return (at(probability, gains.argmax(0).expand(len(probability), -1)) > 0.5).cpu().double()


def fit_block(
    observation: Observation, links: Links, start: Result, past: Summary, traffic: Traffic, loudness: Tensor
) -> Fit:
    """Add a block of slots to the summary of the earlier ones. Powers are in normalised units.

    Args:
        observation: the slots.
        links: between the APs.
        start: what a detector that needs no gains found in these slots. Its scores are probabilities.
        past: the summary of earlier blocks.
        traffic: their activity.
        loudness: each pilot's power in each slot, over its usual power.
    """
    bayes, likelihood, inbox = CADBayes(), Likelihood(observation), None
    gains, probability, alive = _first_gains(start, loudness, past), start.ap_scores, links.alive[..., None]
    rate = bayes.first_rate(probability)
    for pass_ in range(_SETTLING + _EXCHANGES):
        received = gains * loudness
        gamma = probability * received
        statistics = likelihood(gamma, gains=received)
        alone = statistics.without_self(gamma)
        if pass_ >= _SETTLING:
            own = likelihood.evidence(statistics, likelihood.state, gamma, received)
            evidence, inbox = pooled_evidence(own, links, pass_ - _SETTLING, inbox)
            if (pass_ - _SETTLING) % _RECOUNT == 0:
                counted = traffic.plus(activity(probability, gains))
            prior = _prior(counted, evidence)
            target, rate = bayes.posterior(evidence, rate if prior is None else prior, prior)
            rate = rate.mean(-1, keepdim=True)
            probability = probability.lerp(target, _DAMPING)

        rise, weight = 1 + received * alone.a, probability * alive
        a = weight * loudness * alone.a / rise  # this and q are as they would be if the device were active
        q = a * alone.ratio / rise
        past_a, past_q = past.statistics(gains)
        total_a, total_q = a.sum(0) + past_a + _TINY, q.sum(0) + past_q + _TINY
        sightings = weight.sum(0) + past.sightings
        noise = (sightings / total_a - gains).maximum(_LEAST_NOISE * gains)
        gains = (gains * (total_q / total_a).clamp(1 / _LONGEST_STEP, _LONGEST_STEP)).maximum(_LEAST_GAIN * noise)
    surest = (evidence * alive).amax(0)
    return Fit(Summary(gains, noise, sightings), surest, traffic.plus(activity(probability, gains)))
