"""The first step of a call: from a user's observation to the chunks that a detector is shown."""

from typing import NamedTuple

import torch
from jaxtyping import Int
from torch import Tensor

from cadtorch._core.errors import InputError, check_choice
from cadtorch._core.limits import free_memory, require_memory
from cadtorch._core.observation import KNOWLEDGE, Observation
from cadtorch._core.shard import WHOLE
from cadtorch._engine.likelihood.noise import Noise, with_noise
from cadtorch._engine.network.graph import Graph, hand_over
from cadtorch._engine.network.links import Links
from cadtorch._engine.runtime import combinations as table
from cadtorch._engine.runtime.algorithm import DEFAULT_MEMORY_MB, Algorithm
from cadtorch._engine.signal import SignalModel

_LEAST_SNR = 0.02
"""A signal whose power is under this share of the noise power counts as missing."""
_CACHE_BYTES = 2**27
"""On the CPU, larger chunks are slower."""
_SHARE_OF_FREE = 0.5
"""Of a GPU's free memory, the most that a chunk takes."""


class Inputs(NamedTuple):
    """One chunk of scenes, made ready for a detector."""

    visible: Observation
    """Normalised, with no side knowledge but what the detector declares."""
    serving_ap: Int[Tensor, "scenes devices"] | None
    """For the read-out alone."""
    links: Links


def features_of(detector: Algorithm, observation: Observation) -> dict[str, object]:
    """Which features of the table of combinations are in use."""
    assumed = [f"`{key}`" for key in observation.assumptions.stated()]
    return dict.fromkeys([*detector.traits, *assumed], True) | {
        table.CENTRAL: detector.topology == "central",
        table.BOUND: detector.knows == "truth",
        table.NEEDS_SIGNALS: detector.needs_signals,
        table.NEEDS_GAINS: detector.knows in ("gains", "covariances", "truth"),
        table.NEEDS_ASSOCIATION: detector.knows == "association",
        table.TOLERANCE: detector.tolerance is not None,
        table.FAULTY_LINKS: detector.fronthaul.needs_neighbors,
        table.COVARIANCE: observation.y is None,
        table.NO_GAINS: observation.gains is None,
        table.NO_ASSOCIATION: observation.serving_ap is None and observation.network_aps > 1,
        table.SIGNATURES: observation.assumptions.needs_signatures,
        table.NO_DATA: not observation.assumptions.data_symbols,
        table.SELECTION: detector.fronthaul.keep < 1 or detector.fronthaul.budget_kb,
        table.SHARED: observation.shard is not WHOLE,
    }


def check(detector: Algorithm, observation: Observation) -> None:
    name = type(detector).__name__
    if not isinstance(observation, Observation):
        raise InputError(f"{name} takes an Observation, such as scene.observation, not a {type(observation).__name__}.")
    check_choice(f"{name}.knows", detector.knows, KNOWLEDGE)
    check_choice(f"{name}.topology", detector.topology, ("local", "decentralised", "central"))
    table.check_combination(features_of(detector, observation), name)
    SignalModel.of(observation)  # refuses one whose columns cannot be told apart


def _pilots_refusal(detector: Algorithm, observation: Observation) -> str | None:
    if detector.takes_signatures or not observation.assumptions.needs_signatures:
        return None
    return (
        f"{type(detector).__name__} reads observation.pilots, and so cannot allow for "
        f"{observation.assumptions.describe()}. Build it on cadtorch.Likelihood, use a detector such as cad, or set "
        "that to 0 or false to ignore it."
    )


def completed(observation: Observation) -> Noise:
    """Mark the signals that are missing, such as zeros, and estimate the noise power if it is unknown."""
    if observation.present is None:
        received = observation.shard.joined(observation.received_snr().detach())
        observation = observation.replace(present=received > _LEAST_SNR)
    return with_noise(observation)


def prepare(detector: Algorithm, observation: Observation, graph: Graph) -> Inputs:
    """Open the links, normalise a `completed` observation, and hide what the detector does not declare."""
    links, observation = Links(graph, detector.fronthaul, observation), observation.normalized()
    if not detector.takes_directions:
        observation = observation.replace(assumptions=observation.assumptions.changed(angular_spread_deg=0))
    if observation.network_aps == 1 and observation.serving_ap is None:
        shape = (observation.scenes, observation.devices)
        observation = observation.replace(serving_ap=torch.zeros(shape, dtype=torch.long, device=observation.device))
    observation = hand_over(observation, links.alive)
    hidden = {"nothing": ("gains", "serving_ap"), "association": ("gains",)}.get(detector.knows, ())
    hidden += () if detector.uses_covariances(observation) else ("correlation",)
    hidden += () if detector.takes_prior else ("prior",)
    serving = observation.serving_ap
    if serving is not None:  # a detector counts only the APs that it is given
        observation = observation.replace(serving_ap=observation.shard.row_of(serving))
    visible = observation.replace(**dict.fromkeys(hidden), pilots_refusal=_pilots_refusal(detector, observation))
    return Inputs(visible, serving, links)


def chunk_size(detector: Algorithm, observation: Observation, graph: Graph) -> int:
    """How many scenes the detector takes at a time. Raises if one scene is too large."""
    model = SignalModel.of(observation)
    extra, what = model.extra_floats(observation.compact_pilots.ndim == 3), f"{type(detector).__name__} on one scene"
    floats = observation.aps * (detector.floats_per_ap(observation, graph.senders.shape[1]) + extra)
    size, cure = floats * observation.precision.itemsize, "Use fewer devices, APs or neighbours."
    if extra:
        what += f", with a grid of {model.signatures:,} signatures for each of {observation.devices:,} devices,"
        cure += f" Or allow for less than {observation.assumptions.describe()}."
    require_memory(size, what, cure)
    return max(1, int(_chunk_bytes(detector, observation.device) // size))


def _chunk_bytes(detector: Algorithm, device: torch.device) -> float:
    stated, free = detector.memory_mb * 1e6, free_memory(device)
    if free is None:
        return min(stated, _CACHE_BYTES) if device.type == "cpu" else stated
    return _SHARE_OF_FREE * free if detector.memory_mb == DEFAULT_MEMORY_MB else min(stated, _SHARE_OF_FREE * free)
