"""Joint maximum likelihood with known gains, with no central unit: its sums over the APs diffuse through the links."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from cadtorch._core.errors import check_count
from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._engine.likelihood import Likelihood
from cadtorch._engine.network.diffusion import Diffusion, summable
from cadtorch._engine.network.graph import Graph
from cadtorch._engine.network.links import Links
from cadtorch._engine.network.updates import Coding
from cadtorch._engine.runtime.iteration import has_diverged
from cadtorch.detectors.baselines.ml_central import JointML
from cadtorch.detectors.registry import register

_NO_SAY = 1e-6
"""The least weight, which an AP has on a device that it cannot hear."""
_MEMORY = 0.4
"""The share of the last average that enters the next, so that an AP's findings travel on in later iterations."""
_TRACKING = 0.8
"""How much of the gap between its own ascent and the average an AP keeps. Without it, each leans to its own fit."""
_LEAST_SHARE = 0.2
"""Of an AP's own ratio, below which tracking does not take it."""
_LEAST_LEVEL_SENT = -3.0


def _clip(message: Tensor) -> Tensor:
    log_weight, ascent, level = message
    return torch.stack([log_weight, ascent.clamp(-1, 1), level.clamp_min(_LEAST_LEVEL_SENT)])


def _urgency(now: Tensor, held: Tensor) -> Tensor:
    """The change in α, as far as the AP has a say in it."""
    return now[0].exp().log1p() * (now[2].exp() - held[2].exp()).abs()


_CODING = Coding(bits=3, share=0.05, clip=_clip, urgency=_urgency, least_bits=6)


@register("ml_diffusion", "Diffusion ML")
@dataclass(eq=False, kw_only=True, repr=False)
class MLDiffusion(JointML):
    """`MLCentral`'s iteration at every AP, with averages over neighbours in place of its sums. Scores are α.

    It uses every link in both directions, as averaging needs.

    Args:
        rounds: exchanges in each iteration. More come closer to the central result.
    """

    momentum: float = 0.3
    rounds: int = 3

    topology = "decentralised"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("detector.rounds", self.rounds)

    def graph(self, observation: Observation) -> Graph:
        return super().graph(observation).both_ways()

    def floats_per_ap(self, observation: Observation, slots: int) -> int:
        return super().floats_per_ap(observation, slots) + observation.devices * (16 + 6 * slots)

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        gains = observation.gains
        assert gains is not None
        likelihood, diffusion = Likelihood(observation), Diffusion(links, gains)
        links.plan(self.iterations * self.rounds, _CODING)
        weights = observation.antennas[:, None] * gains
        level, move, lead = self.first_level(gains), torch.zeros_like(gains), torch.zeros_like(gains)
        memory, tracking = (0, 0) if links.delay else (_MEMORY, _TRACKING)  # late messages make both swing
        shared, inbox = None, None
        for t in range(self.iterations):
            sums = torch.stack(likelihood(level.exp() * gains, gains=gains)) * weights + _NO_SAY
            weight, rise = sums if shared is None else sums.lerp(summable(shared)[:2], memory)
            ratio = (rise / weight + lead).maximum(_LEAST_SHARE * rise / weight)
            shared = torch.stack([weight.log(), ratio.log(), level])
            for round_ in range(t * self.rounds, (t + 1) * self.rounds):
                shared, inbox = diffusion.hop(round_, shared, inbox)
            log_weight, ascent, level = shared
            lead = tracking * (lead + ascent.exp() - ratio).clamp(-1, 1)
            level, move = self.climb(level, move, ascent, gains)
            activity = level.exp() * (log_weight > math.log(2 * _NO_SAY))
            gamma = activity * gains
            diverged = has_diverged(gamma, likelihood.power, links.alive)
            yield Estimate(activity, gamma, diverged=diverged, shares=likelihood.shares)
