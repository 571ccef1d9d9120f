"""Memory between slots. Each device's activity is a Markov chain, and its message enters a detector as the prior."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch._core.observation import Observation
from cadtorch._core.result import Result
from cadtorch._engine.decision.threshold import activity_rate
from cadtorch._engine.runtime.algorithm import Algorithm

CERTAIN = 1e12
"""The log-odds of a prior of 1."""
_SMOOTHING_PASSES = 2
_MOST_EVIDENCE = 15.0
_LEAST_RATE = 1e-4
Run = Callable[[Observation], Result]
PerDevice = Float[Tensor, "scenes aps devices"]


def prior_offset(observation: Observation) -> Tensor | float:
    """What the prior adds to each device's log-odds, beyond the mean rate. A score of 0 is then still the best cut."""
    if (prior := observation.prior) is None:
        return 0.0
    mean = prior.mean(-1, keepdim=True).logit(_LEAST_RATE)
    return (prior.logit() - mean).clamp(-CERTAIN, CERTAIN).to(observation.precision)


class Past(NamedTuple):
    """All that the filter keeps of the slots so far."""

    posterior: Float[Tensor, "1 aps devices"]
    """Of the last slot, as each AP holds it."""
    rate: Float[Tensor, ""]
    """The mean share of active devices."""
    slots: Tensor


def _rates(slot: Observation, rate: Tensor) -> Tensor:
    return (
        rate.clamp(_LEAST_RATE, 1 - _LEAST_RATE).expand(slot.scenes, 1, slot.devices)
        if slot.prior is None
        else slot.prior
    )


def _transitions(rates: Tensor, stay: float) -> tuple[Tensor, Tensor]:
    """The chance of being active after an active slot, and after a silent one, that keep these rates."""
    wake = (rates * (1 - stay) / (1 - rates)).nan_to_num(1).clamp_max(1)
    return torch.where((rates > 0) & (rates < 1), stay, rates), wake


def _evidence(detector: Algorithm, result: Result, slots: Observation) -> PerDevice:
    """Each AP's log-likelihood ratios, without the prior that the detector was given."""
    scores = result.ap_scores.detach().double()
    if detector.gives_probabilities:
        scores = scores.logit(1e-7) - (scores if slots.prior is None else slots.prior).mean(-1, keepdim=True).logit(
            _LEAST_RATE
        )
    return (scores - prior_offset(slots)).clamp(-_MOST_EVIDENCE, _MOST_EVIDENCE) * result.alive[..., None]


def filter_slot(detector: Algorithm, run: Run, slot: Observation, past: Past | None) -> tuple[Result, Past, PerDevice]:
    """One slot's result, what the next needs, and the slot's own evidence."""
    stay, given = slot.assumptions.stay or 0.0, slot
    if past is not None:
        stays, wakes = _transitions(_rates(slot, past.rate), stay)
        given = slot.replace(prior=wakes + (stays - wakes) * past.posterior)
    result = run(given)
    evidence = _evidence(detector, result, given)
    read = result.scores.detach().double()
    rate = read.mean() if detector.gives_probabilities else activity_rate(slot.shard.at(evidence, result.ap)).mean()
    slots = rate.new_ones(()) if past is None else past.slots + 1
    rate = rate if past is None else past.rate.lerp(rate, 1 / slots)
    return result, Past((_rates(given, rate).logit() + evidence).sigmoid(), rate, slots), evidence


def from_both_sides(evidence: PerDevice, rates: Tensor, stay: float) -> PerDevice:
    """Each slot's prior, given the evidence of all other slots."""
    evidence, (stays, wakes) = evidence.clamp(-_MOST_EVIDENCE, _MOST_EVIDENCE), _transitions(rates, stay)
    forward, backward = [rates[0].expand_as(evidence[0])], [torch.zeros_like(evidence[0])]
    for t in range(1, len(evidence)):
        forward.append(wakes[t] + (stays[t] - wakes[t]) * (forward[-1].logit() + evidence[t - 1]).sigmoid())
        later, (on, off) = (backward[-1] + evidence[-t]).sigmoid(), (stays[-t], wakes[-t])
        backward.append((torch.lerp(1 - later, later, on) / torch.lerp(1 - later, later, off)).log())
    return (torch.stack(forward).logit() + torch.stack(backward[::-1])).sigmoid()


def remembering(detector: Algorithm, run: Run, slots: Observation) -> Result:
    """The scenes as one run of consecutive slots. The filter must take them one after another."""
    results: list[Result] = []
    found: list[Tensor] = []
    past = None
    for t in range(slots.scenes):
        result, past, evidence = filter_slot(detector, run, slots[t : t + 1], past)
        results.append(result)
        found.append(evidence)
    assert past is not None
    result, evidence = Result.join(results), torch.cat(found)
    for _ in range(_SMOOTHING_PASSES if slots.assumptions.memory == "smoother" else 0):
        given = slots.replace(prior=from_both_sides(evidence, _rates(slots, past.rate), slots.assumptions.stay or 0.0))
        sent, result = result.fronthaul_bytes, run(given)
        result, evidence = (
            replace(result, fronthaul_bytes=sent + result.fronthaul_bytes),
            _evidence(detector, result, given),
        )
    return result
