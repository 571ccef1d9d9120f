"""Joint maximum likelihood over all APs, with known gains."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from cadtorch.core.errors import check_number
from cadtorch.core.observation import Observation
from cadtorch.core.result import Estimate
from cadtorch.decision.readout import Readout
from cadtorch.decision.threshold import two_means_split
from cadtorch.detectors.base import Detector, upload_bytes
from cadtorch.detectors.stopping import astray
from cadtorch.likelihood import Likelihood
from cadtorch.network.fronthaul import Links


@dataclass(eq=False, kw_only=True, repr=False)
class MLCentral(Detector):
    """γ_bn = α_n g_bn, with α in [0, 1] multiplied by Σ_b g q / Σ_b g a in each iteration. Scores are α.

    Two safeguards keep it stable over a wide range of gains. The floor on α is relative to each device's best gain, so
    that a silent device near an AP can vanish into the noise; and momentum is dropped where it opposes the gradient.

    Args:
        iterations: T.
        momentum: on ln α.
    """

    iterations: int = 30
    momentum: float = 0.7

    knows = "gains"
    topology = "central"
    one_score = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("detector.momentum", self.momentum, 0, 1)

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        gains = observation.gains
        assert gains is not None
        likelihood, sent = Likelihood(observation), upload_bytes(observation, links)
        weights = gains * observation.antennas[:, None]
        strongest = gains.amax(1, keepdim=True)
        floor = (1e-5 / strongest.clamp_min(1)).log()
        level = torch.full_like(strongest, 0.1).log()
        move = torch.zeros_like(level)
        for _ in range(self.iterations):
            a, q = likelihood(level.exp() * gains)
            ascent = ((weights * q).sum(1, keepdim=True) + 1e-30).log() - (
                (weights * a).sum(1, keepdim=True) + 1e-30
            ).log()
            move = (ascent + self.momentum * move * (move * ascent > 0)).clamp(-3, 3)
            level = (level + move).clamp_max(0).maximum(floor)
            activity = level.exp() * (strongest > 0)
            gamma = activity * gains
            yield Estimate(activity.expand_as(gains), gamma, sent, astray(gamma, likelihood.power, links.alive))

    def auto_threshold(self, readout: Readout) -> Tensor:
        return two_means_split(readout.scores.sqrt()).square().clamp(0.03, 0.5) / 2
