"""Which detectors give the same result when a network's APs are shared among ranks. The others are refused."""

import copy
from collections import deque
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from cadtorch.core.observation import Observation
from cadtorch.core.shard import WHOLE
from cadtorch.detectors.validity import checked_estimates
from cadtorch.network.fronthaul import Fronthaul
from cadtorch.network.graph import Graph

if TYPE_CHECKING:
    from cadtorch.detectors.base import Detector

_PAIR_AND_OUTSIDER = Graph.from_pairs(3, np.array([0, 1]), np.array([1, 0]))
_WEAKER = 0.7
"""Weaker and not stronger, so that the kernel rounds the other APs' statistics as before."""
_ROUNDING = 1e-4


def check_shareable(detector: "Detector", observation: Observation) -> None:
    """Raise if the observation is one rank's part, and the detector needs more of the network than its links bring."""
    from cadtorch.detectors.arguments import is_built_in  # which imports the base class, as that does this module

    shard, name = observation.shard, type(detector).__name__
    if shard is WHOLE:
        return
    if detector.topology == "central":
        shard.refuse(name, "is central and needs every AP in one place")
    if detector.tolerance is not None:
        shard.refuse("detector.tolerance", "asks the whole network after each iteration whether to stop")
    if observation.allowances.unknown_noise:
        shard.refuse("noise_power=auto", "pools what all APs received")
    if not is_built_in(type(detector)) and shard.total(_looks_past_links(detector, observation)):
        shard.refuse(name, "gives scores that depend on APs that no link reaches, or on chance")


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
        serving_ap=None if scene.serving_ap is None else serving,
        noise_power=scene.noise_power[:1].expand(3),
        antennas=scene.antennas[:1].expand(3),
        candidates=None,
        ap_positions=None if scene.ap_positions is None else scene.ap_positions[:3],
        adjacency=None,
    )


@torch.no_grad()
def _looks_past_links(detector: "Detector", observation: Observation) -> Tensor:
    """Whether an AP's scores change with the signal of an AP that is linked to nobody."""
    detector = copy.copy(detector)
    detector.fronthaul = Fronthaul()
    scores = []
    for changed in (False, True):
        visible, _, links = detector.prepare(_three_aps(observation, changed), _PAIR_AND_OUTSIDER)
        estimates = checked_estimates(detector.detect(visible, links), visible, type(detector).__name__)
        scores.append(deque(estimates, 1)[0].ap_scores[:, :2].nan_to_num(0, 0, 0))
    return (scores[0] - scores[1]).abs().max() > _ROUNDING * scores[0].abs().max()
