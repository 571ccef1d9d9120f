"""The one entrance to this package: a detector's estimates go in, and its `Result` comes out."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate, Result
from cadtorch._engine.decision.arrival import arrival_warnings, arrivals
from cadtorch._engine.decision.evidence import Evidence, Scales, Use, decided
from cadtorch._engine.decision.history import History
from cadtorch._engine.decision.payload import decoded, payload_warnings
from cadtorch._engine.decision.readout import Readout, as_read, max_consensus, merit_of
from cadtorch._engine.decision.threshold import score_at
from cadtorch._engine.network.links import Links


class Inputs(NamedTuple):
    """One chunk of scenes, made ready for a detector."""

    visible: Observation
    """Normalised, with no side knowledge but what the detector declares."""
    serving_ap: Int[Tensor, "scenes devices"] | None
    """For the read-out alone."""
    links: Links


def _finite(estimate: Estimate, alive: Bool[Tensor, "scenes aps"]) -> Estimate:
    """Mark the scenes in which a live AP holds NaN or infinity as diverged, and put 0 in their place."""
    diverged = (~estimate.ap_scores.detach().sum(-1).isfinite() & alive).any(1)
    ap_scores = estimate.ap_scores.nan_to_num(0, 0, 0)
    gamma, channels = estimate.gamma, estimate.channels
    if gamma is not None:
        gamma = ap_scores if gamma is estimate.ap_scores else gamma.nan_to_num(0, 0, 0)
    return estimate._replace(
        ap_scores=ap_scores,
        gamma=gamma,
        channels=None if channels is None else torch.view_as_complex(torch.view_as_real(channels).nan_to_num(0, 0, 0)),
        diverged=diverged if estimate.diverged is None else diverged | estimate.diverged,
    )


def _in_units(channels: Tensor | None, original: Observation) -> Tensor | None:
    """From normalised units back to those of y per unit pilot."""
    if channels is None:
        return None
    scale = original.unit_gain().sqrt()
    return channels * scale[..., None].to(original.precision)


class Judge(Protocol):
    """What a detector says about its own scores."""

    def auto_threshold(self, readout: Readout) -> Tensor: ...

    def probabilities(self, readout: Readout, evidence: Evidence | None) -> Tensor | None: ...


def _decision(judge: Judge, scales: Scales | None, use: Use | None, readout: Readout) -> dict[str, Any]:
    """The fields of `Result` that hold the automatic decision."""
    evidence = None if scales is None else scales.weigh(readout)
    probabilities = judge.probabilities(readout, evidence)
    if probabilities is None or probabilities is readout.scores:
        threshold = judge.auto_threshold(readout).nan_to_num(0, 0, 0)
    else:
        cut = judge.auto_threshold(readout._replace(scores=probabilities))
        threshold = score_at(cut, probabilities, readout.scores)
    found = {"probabilities": probabilities, "threshold": threshold}
    if evidence is not None and use:
        found["threshold"], found["doubted"] = decided(readout, threshold, evidence, use)
        found |= {"evidence": evidence.surprise, "is_light": evidence.is_light}
    return found


def conclude(
    steps: Iterable[tuple[Estimate, Tensor | int]],
    original: Observation,
    inputs: Inputs,
    *,
    judge: Judge,
    use_of_evidence: Use | None,
    one_score: bool,
    consensus_rounds: int,
    history: bool,
) -> Result:
    """Read out the last of the `steps`, each an estimate with its iteration count, and find its threshold.

    `one_score` says that a central unit gave every AP the same scores.
    """
    visible, serving, links = inputs
    shard = visible.shard
    earlier = History(serving, links.alive, shard)
    for estimate, iterations in steps:  # noqa: B007
        if history:
            earlier.add(estimate)
    estimate = _finite(estimate, links.alive)
    strongest = shard.best(merit_of(estimate, links.alive))
    several = visible.network_aps > 1  # a lone AP serves every device, whether or not that is stated
    blind = as_read(estimate, strongest, several, shard)
    blind_scores = shard.at(blind.ap_scores, strongest)
    ap = strongest if serving is None else serving
    estimate = as_read(estimate, ap, serving is None, shard)
    scores = shard.at(estimate.ap_scores, ap)
    with torch.no_grad():
        scales = Scales(estimate, visible, links.alive) if use_of_evidence and estimate.gamma is not None else None
        rule = partial(_decision, judge, scales, use_of_evidence)
        decision = blind_decision = rule(Readout(scores, ap, serving is None, estimate, visible))
        if serving is not None and several:
            blind_decision = rule(Readout(blind_scores, strongest, True, blind, visible))
    threshold, blind_threshold = decision["threshold"], blind_decision["threshold"]
    blind_detected = (blind_scores > blind_threshold[:, None]) & ~blind_decision.get(
        "doubted", scores.new_zeros((), dtype=torch.bool)
    )
    if consensus_rounds:
        estimate = max_consensus(estimate, None if serving is None else shard.row_of(serving), links, consensus_rounds)
    zero = torch.zeros_like(ap[:, 0])
    shard.require_same(threshold, "auto_threshold")
    shard.require_same(zero + estimate.fronthaul_bytes, "fronthaul_bytes, as the links count them")
    assert estimate.diverged is not None
    return Result(
        scores=scores,
        ap_scores=estimate.ap_scores,
        gamma=estimate.gamma,
        **decision,
        diverged=shard.total(estimate.diverged),
        fronthaul_bytes=zero + estimate.fronthaul_bytes,
        iterations=zero + iterations,
        alive=links.alive,
        ap=ap,
        channels=_in_units(estimate.channels, original),
        history=earlier.scores() if history else None,
        blind_scores=blind_scores,
        blind_threshold=blind_threshold,
        blind_probabilities=blind_decision["probabilities"],
        blind_detected=blind_detected,
        staleness=None if estimate.staleness is None else estimate.staleness.nan_to_num(0) * links.alive,
        read_at="central" if one_score else "strongest_ap" if serving is None else "serving_ap",
        warnings=arrival_warnings(visible) + payload_warnings(estimate, visible),
        **decoded(estimate, visible, links.alive, ap),
        **arrivals(estimate, visible, links.alive)._asdict(),
    )
