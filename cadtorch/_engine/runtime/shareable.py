"""Which detectors give the same result when a network's APs are shared among ranks. The others are refused."""

import copy
from collections import deque

import numpy as np
import torch
from torch import Tensor

from cadtorch._core.observation import Observation
from cadtorch._core.shard import WHOLE
from cadtorch._engine.network.fronthaul import Fronthaul
from cadtorch._engine.network.graph import Graph
from cadtorch._engine.runtime.algorithm import Algorithm, is_built_in
from cadtorch._engine.runtime.iteration import checked_estimates
from cadtorch._engine.runtime.preparation import completed, prepare

_PAIR_AND_OUTSIDER = Graph.from_pairs(3, np.array([0, 1]), np.array([1, 0]))
_WEAKER = 0.7
"""Weaker and not stronger, so that the kernel rounds the other APs' statistics as before."""
_ROUNDING = 1e-4


def check_shareable(detector: Algorithm, observation: Observation) -> None:
    """Raise if a user's detector needs more than its links bring. The observation is one rank's part."""
    shard = observation.shard
    if not is_built_in(type(detector)) and shard.total(_looks_past_links(detector, observation)):
        shard.refuse(type(detector).__name__, "gives scores that depend on APs that no link reaches, or on chance")


def _three_aps(observation: Observation, changed: bool) -> Observation:
    """One scene with three copies of this rank's first AP. The last one may have another signal and other gains."""

    def copies(values: Tensor | None, *axes: int) -> Tensor | None:
        if values is None:
            return None
        first = values[:, :1]
        return torch.cat([first, first, _WEAKER * first.flip(axes) if changed else first], 1)

    scene = observation[:1]
    serving = torch.arange(scene.devices, device=scene.device)[None] % 3
    return scene.replace(
        shard=WHOLE,
        y=copies(scene.y, -2),
        covariance=copies(scene.covariance, -2, -1),
        gains=copies(scene.gains, -1),
        correlation=scene.correlation and scene.correlation.map(lambda part: part[:, [0, 0, 0]]),
        serving_ap=None if scene.serving_ap is None else serving,
        noise_power=None if scene.noise_power is None else scene.noise_power.flatten()[:1].expand(3),
        antennas=scene.antennas[:1].expand(3),
        candidates=None,
        ap_positions=None if scene.ap_positions is None else scene.ap_positions[:3],
        adjacency=None,
        link_weights=None,
        present=None,
        prior=None,
        distortion=None,
    )


@torch.no_grad()
def _looks_past_links(detector: Algorithm, observation: Observation) -> Tensor:
    """Whether an AP's scores change with the signal of an AP that is linked to nobody."""
    detector = copy.copy(detector)
    detector.fronthaul = Fronthaul()
    scores = []
    for changed in (False, True):
        trial = completed(_three_aps(observation, changed)).observation
        visible, _, links = prepare(detector, trial, _PAIR_AND_OUTSIDER)
        estimates = checked_estimates(detector.detect(visible, links), visible, type(detector).__name__)
        scores.append(deque(estimates, 1)[0].ap_scores[:, :2].nan_to_num(0, 0, 0))
    return (scores[0] - scores[1]).abs().max() > _ROUNDING * scores[0].abs().max()
