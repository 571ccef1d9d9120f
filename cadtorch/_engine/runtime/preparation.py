"""From a user's observation to what a detector is shown."""

import torch

from cadtorch._core.errors import InputError, check_choice
from cadtorch._core.observation import KNOWLEDGE, Observation
from cadtorch._core.shard import WHOLE
from cadtorch._engine.decision.conclusion import Inputs
from cadtorch._engine.likelihood.noise import with_noise
from cadtorch._engine.network.association import hand_over
from cadtorch._engine.network.graph import Graph
from cadtorch._engine.network.links import Links
from cadtorch._engine.runtime import combinations as table
from cadtorch._engine.runtime.algorithm import Algorithm
from cadtorch._engine.signal import SignalModel

_LEAST_SNR = 0.02
"""Received power over the noise power."""


def features_of(detector: Algorithm, observation: Observation) -> dict[str, object]:
    """Which features of the table of combinations are in use."""
    return dict.fromkeys(detector.traits, True) | {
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
        table.TONES: observation.assumptions.tones,
        table.DOPPLER: observation.assumptions.max_doppler,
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


def with_dropouts(observation: Observation) -> Observation:
    """Marks the signals that are far weaker than their noise alone would be, such as zeros, as missing."""
    if observation.present is not None:
        return observation
    return observation.replace(present=observation.shard.joined(observation.received_snr().detach()) > _LEAST_SNR)


def prepare(detector: Algorithm, observation: Observation, graph: Graph) -> Inputs:
    """Normalise it, and hide what the detector does not declare."""
    observation = with_dropouts(observation)
    links = Links(graph, detector.fronthaul, observation)
    observation = with_noise(observation).observation.normalized()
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
