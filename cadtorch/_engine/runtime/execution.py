"""One call of a detector. `run` cuts the scenes into chunks, and `_run_chunk` is the path of each."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from cadtorch._core.fusion import Options, compiling
from cadtorch._core.limits import Batches
from cadtorch._core.observation import Observation
from cadtorch._core.precision import full_precision
from cadtorch._core.result import Result
from cadtorch._core.shard import Part
from cadtorch._engine.decision.arrival import arrival_warnings, arrivals
from cadtorch._engine.decision.evidence import Conclusion, decide
from cadtorch._engine.decision.payload import decoded, payload_warnings
from cadtorch._engine.decision.readout import Readout, max_consensus, read_out
from cadtorch._engine.network.graph import Graph
from cadtorch._engine.runtime.algorithm import Algorithm
from cadtorch._engine.runtime.coverage import beyond, conditions, overload
from cadtorch._engine.runtime.iteration import ESTIMATES, Outcome, iterate
from cadtorch._engine.runtime.memory import remembering
from cadtorch._engine.runtime.preparation import Inputs, chunk_size, completed, prepare

_STALE = 0.05
"""A warning comes if more than this share of the channels' power does not follow their covariances."""


def _run_chunk(
    detector: Algorithm, observation: Observation, graph: Graph, history: bool | str, **per_scene: Tensor
) -> Result:
    inputs = prepare(detector, observation, graph)
    outcome = iterate(detector, inputs, history, **per_scene)
    readouts = read_out(outcome.estimate, inputs.visible, inputs.serving_ap, inputs.links.alive)
    use = None if history == ESTIMATES else detector.use_of_evidence(observation)  # a loss needs no evidence
    conclusions = decide(detector, *readouts, inputs.links.alive, use)
    return _result(detector, observation, inputs, outcome, readouts, conclusions)


@full_precision
def run(
    detector: Algorithm, observation: Observation, history: bool | str, options: Options | None, **per_scene: Tensor
) -> Result:
    """The observation must have passed the detector's `check`.

    With `options` the layers are compiled. `per_scene` holds further arguments of `detect`.
    """
    with compiling(options):
        return _run(detector, observation, history, **per_scene)


def _run(detector: Algorithm, observation: Observation, history: bool | str, **per_scene: Tensor) -> Result:
    graph = detector.graph(observation)
    observation, warnings = completed(observation)
    if history == ESTIMATES:
        return _run_chunk(detector, observation, graph, history, **per_scene)
    size = observation.shard.least(chunk_size(detector, observation, graph), observation.device)
    chunks = Batches(size, halves=not isinstance(observation.shard, Part))

    def in_chunks(scenes: Observation) -> Result:
        def run_chunk(indices: range) -> Result:
            part = slice(indices.start, indices.stop)
            own = {name: value[part] for name, value in per_scene.items()}
            return _run_chunk(detector, scenes[part], graph, history, **own)

        return Result.join(chunks.map(run_chunk, range(scenes.scenes)))

    remembers = detector.takes_prior and observation.assumptions.stay is not None
    result = remembering(detector, in_chunks, observation) if remembers else in_chunks(observation)
    return replace(result, warnings=(*warnings, *_warnings(detector, observation, graph, result), *result.warnings))


def _result(
    detector: Algorithm,
    original: Observation,
    inputs: Inputs,
    outcome: Outcome,
    readouts: tuple[Readout, Readout],
    conclusions: tuple[Conclusion, Conclusion],
) -> Result:
    """Gather what the four steps found, in the units of the `original` observation."""
    (visible, serving, links), (readout, blind), (conclusion, blind_conclusion) = inputs, readouts, conclusions
    estimate, shard = readout.estimate, visible.shard
    if detector.consensus_rounds and not outcome.every_estimate:
        rows = None if serving is None else shard.row_of(serving)
        estimate = max_consensus(estimate, rows, links, detector.consensus_rounds)
    zero, channels = torch.zeros_like(readout.ap[:, 0]), estimate.channels
    shard.require_same(conclusion.threshold, "auto_threshold")
    shard.require_same(zero + estimate.fronthaul_bytes, "fronthaul_bytes, as the links count them")
    assert estimate.diverged is not None
    result = Result(
        scores=readout.scores,
        ap_scores=estimate.ap_scores,
        gamma=estimate.gamma,
        **conclusion._asdict(),
        diverged=shard.total(estimate.diverged),
        fronthaul_bytes=zero + estimate.fronthaul_bytes,
        iterations=zero + outcome.iterations,
        alive=links.alive,
        ap=readout.ap,
        channels=None if channels is None else channels * original.unit_gain().sqrt()[..., None].to(original.precision),
        history=outcome.history,
        estimates=outcome.every_estimate,
        blind_scores=blind.scores,
        blind_threshold=blind_conclusion.threshold,
        blind_probabilities=blind_conclusion.probabilities,
        blind_detected=blind_conclusion.detected(blind.scores),
        staleness=None if estimate.staleness is None else estimate.staleness.nan_to_num(0) * links.alive,
        read_at="central" if detector.one_score else "strongest_ap" if serving is None else "serving_ap",
    )
    if visible.assumptions.needs_signatures:
        found = arrivals(estimate, visible, links.alive)
        result = replace(result, **found._asdict(), warnings=arrival_warnings(visible))
    if visible.data is not None:
        warnings = result.warnings + payload_warnings(estimate, visible)
        result = replace(result, **decoded(estimate, visible, links.alive, readout.ap), warnings=warnings)
    return result


def _about_antennas(detector: Algorithm, observation: Observation, result: Result) -> Iterator[str]:
    name = type(detector).__name__
    if not detector.uses_covariances(observation):
        if detector.knows == "covariances":
            yield f"There is no channel_covariance, so {name} took the antennas as independent."
        elif observation.assumptions.angular_spread_deg and not detector.takes_directions:
            yield f"{name} cannot allow for angular_spread_deg, and took the antennas as independent."
    elif result.staleness is not None and not result.staleness.is_meta:
        total = observation.shard.total(result.staleness.detach().sum())
        if total > _STALE * observation.shard.total(result.alive.sum()):
            yield (
                f"channel_covariance is stale: over {_STALE:.0%} of the channels' power does not follow it, so {name} "
                "trusted it less. Check that noise_power is not too low. If devices have moved, survey them again, or "
                "set learn_gains=true."
            )


def _warnings(detector: Algorithm, observation: Observation, graph: Graph, result: Result) -> Iterator[str]:
    yield from _about_antennas(detector, observation, result)
    unused = {"prior": observation.prior, "stay": observation.assumptions.stay}
    if not detector.takes_prior and (names := [name for name, value in unused.items() if value is not None]):
        yield f"{type(detector).__name__} has no use for {' or '.join(names)}. cad_bayes and unrolled_net have."
    if observation.present is not None and not result.alive.is_meta and (lost := int((~observation.present).sum())):
        scenes = int((~observation.present.any(1)).sum())
        yield (
            f"{lost:,} signal(s) of one AP in one scene lie far below the noise power, and count as missing."
            + f" {scenes:,} scene(s) are missing at every AP, and do not count toward error rates." * bool(scenes)
        )
    if detector.trained_on:
        activity = result.scores if detector.gives_probabilities else None
        yield from beyond(detector.trained_on, conditions(detector, observation, graph, activity))
        yield from overload(activity)
