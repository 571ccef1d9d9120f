"""Joint maximum likelihood over all APs, with known gains."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from cadtorch._core.errors import check_number
from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._engine.decision.readout import Readout
from cadtorch._engine.decision.threshold import two_means_split
from cadtorch._engine.likelihood import Likelihood
from cadtorch._engine.network.links import Links
from cadtorch._engine.runtime.iteration import has_diverged
from cadtorch.detectors.base import Detector
from cadtorch.detectors.registry import register

_FIRST_ACTIVITY = 0.1
_LEAST_POWER = 1e-5
"""The floor on α is relative to the device's gain, so that a silent device near an AP can vanish into the noise."""
_LONGEST_MOVE = 3


@dataclass(eq=False, kw_only=True, repr=False)
class JointML(Detector):
    """γ_bn = α_n g_bn, with α in [0, 1] multiplied by Σ_b g q / Σ_b g a in each iteration. Scores are α.

    Args:
        iterations: how many iterations to run.
        momentum: the share of the last move of ln α that is kept.
            It is dropped where it opposes the gradient, for stability over a wide range of gains.
    """

    iterations: int = 30
    momentum: float = 0.7

    knows = "gains"
    takes_signatures = takes_directions = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("detector.momentum", self.momentum, 0, 1)

    def first_level(self, like: Tensor) -> Tensor:
        """ln α at the start."""
        return torch.full_like(like, _FIRST_ACTIVITY).log()

    def climb(self, level: Tensor, move: Tensor, ascent: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
        """The next ln α, and the move that led to it. `ascent` is the logarithm of the factor above."""
        move = (ascent + self.momentum * move * (move * ascent > 0)).clamp(-_LONGEST_MOVE, _LONGEST_MOVE)
        return (level + move).clamp_max(0).maximum((_LEAST_POWER / gains.clamp_min(1)).log()), move

    def auto_threshold(self, readout: Readout) -> Tensor:
        return two_means_split(readout.scores.sqrt()).square().clamp(0.03, 0.5) / 2


@register("ml_central", "Central ML")
@dataclass(eq=False, kw_only=True, repr=False)
class MLCentral(JointML):
    """Joint maximum likelihood for one activity α per device, at a unit that holds every AP's signal. Scores are α."""

    topology = "central"
    one_score = True

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        gains = observation.gains
        assert gains is not None
        likelihood = Likelihood(observation, central=links.alive)
        weights = gains * observation.antennas[:, None]
        strongest = gains.amax(1, keepdim=True)
        level, move = self.first_level(strongest), torch.zeros_like(strongest)
        for _ in range(self.iterations):
            statistics = likelihood(level.exp() * gains, gains=gains)
            a, q = ((weights * each).sum(1, keepdim=True) + 1e-30 for each in statistics)
            level, move = self.climb(level, move, q.log() - a.log(), strongest)
            activity = level.exp() * (strongest > 0)
            gamma = activity * gains
            diverged = has_diverged(gamma, likelihood.power, links.alive)
            yield Estimate(activity.expand_as(gains), gamma, diverged=diverged, shares=likelihood.shares)
