"""One call of a detector: its checks, its chunks, its iteration within a budget, and the read-out."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from cadtorch._core.batches import Batches
from cadtorch._core.fusion import Options, compiling
from cadtorch._core.guards import FromFrozen
from cadtorch._core.observation import Observation
from cadtorch._core.precision import full_precision
from cadtorch._core.result import Estimate, Result
from cadtorch._core.shard import Part
from cadtorch._engine.decision.conclusion import Inputs, conclude
from cadtorch._engine.likelihood.noise import with_noise
from cadtorch._engine.network.graph import Graph
from cadtorch._engine.network.links import Links
from cadtorch._engine.runtime.algorithm import Algorithm
from cadtorch._engine.runtime.chunks import chunk_size
from cadtorch._engine.runtime.coverage import beyond, conditions, overload
from cadtorch._engine.runtime.memory import remembering
from cadtorch._engine.runtime.metering import metered
from cadtorch._engine.runtime.preparation import prepare, with_dropouts
from cadtorch._engine.runtime.stopping import until_settled
from cadtorch._engine.runtime.validity import checked_estimates

_STALE = 0.05
ESTIMATES = "estimates"
"""As `history`, it keeps every `Estimate` of one pass over the whole batch, which is what a loss needs."""


def estimates_of(detector: Algorithm, inputs: Inputs, **per_scene: Tensor) -> Iterator[Estimate]:
    def detect(observation: Observation, links: Links) -> Iterator[Estimate]:
        return checked_estimates(detector.detect(observation, links, **per_scene), observation, type(detector).__name__)

    return metered(detector, detect, inputs.visible, inputs.links)


def _run_chunk(
    detector: Algorithm, observation: Observation, graph: Graph, history: bool | str, **per_scene: Tensor
) -> Result:
    inputs = prepare(detector, observation, graph)
    estimates = estimates_of(detector, inputs, **per_scene)
    kept = tuple(estimates) if history == ESTIMATES else ()
    result = conclude(
        [(kept[-1], len(kept))] if kept else until_settled(estimates, detector.tolerance),
        observation,
        inputs,
        judge=detector,
        use_of_evidence=None if kept else detector.use_of_evidence(observation),
        one_score=detector.one_score,
        consensus_rounds=0 if kept else detector.consensus_rounds,
        history=bool(history) and not kept,
    )
    return replace(result, estimates=kept)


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


def _marked_if_frozen(detector: Algorithm, result: Result) -> Result:
    """So that a backward pass explains why it finds no gradient."""
    is_frozen = not result.scores.requires_grad and any(not each.requires_grad for each in detector.parameters())
    if not (is_frozen and torch.is_grad_enabled()) or torch._C._are_functorch_transforms_active():
        return result
    outputs = {name: getattr(result, name) for name in ("scores", "ap_scores", "gamma")}
    return replace(result, **{name: each.as_subclass(FromFrozen) for name, each in outputs.items() if each is not None})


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
    observation, warnings = with_noise(with_dropouts(observation))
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
    result = replace(result, warnings=(*warnings, *_warnings(detector, observation, graph, result), *result.warnings))
    return _marked_if_frozen(detector, result)
