"""Joint maximum likelihood with known gains, with no central unit: its sums over the APs diffuse through the links."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch.core.errors import check_count
from cadtorch.core.observation import Observation
from cadtorch.core.result import Estimate
from cadtorch.detectors.baselines.ml_central import JointML
from cadtorch.detectors.registry import register
from cadtorch.detectors.stopping import astray
from cadtorch.likelihood import Likelihood, Statistics
from cadtorch.network.diffusion import Metropolis
from cadtorch.network.fronthaul import Inbox, Links
from cadtorch.network.graph import Graph
from cadtorch.network.updates import Coding

_NO_SAY = 1e-6
"""The least weight, which an AP has on a device that it cannot hear."""
_MEMORY = 0.4
"""The share of the last average that enters the next, so that an AP's findings travel on in later iterations."""
_TRACKING = 0.8
"""How much of the gap between its own ascent and the average an AP keeps. Without it, each leans to its own fit."""
_LEAST_SHARE = 0.2
"""Of an AP's own ratio, below which tracking does not take it."""
_WEIGHT_FADE = 0.7
"""Under a budget, what is left after each round of the weight of an opinion that is not sent again."""
_LEAST_LEVEL_SENT = -3.0


class Opinion(NamedTuple):
    """What an AP, or an average over APs, finds of each device's activity α. All are [scenes, aps, devices]."""

    weight: Tensor
    """M g a, which is large where the device is heard well."""
    ratio: Tensor
    """q/a, the factor by which α should grow."""
    level: Tensor
    """ln α."""

    @classmethod
    def of(cls, statistics: Statistics, gains: Tensor, antennas: Float[Tensor, " aps"], level: Tensor) -> Self:
        """An AP's own, from the statistics at γ = α g."""
        a, q = ((antennas[:, None] * gains * each + _NO_SAY) for each in statistics)
        return cls(a, q / a, level)

    def message(self) -> Float[Tensor, "3 scenes aps devices"]:
        """In logarithms, which bear quantising."""
        return torch.stack([self.weight.log(), self.ratio.log(), self.level])

    def averaged(self, inbox: Inbox, metropolis: Metropolis) -> "Opinion":
        """The weighted mean with the neighbours, whose `message` is in `inbox`."""
        log_weight, ascent, level = inbox.table
        heard = Opinion(log_weight.exp(), ascent.exp(), level)
        if inbox.age is not None:
            heard = heard._replace(weight=heard.weight * _WEIGHT_FADE**inbox.age)
        return _from_sums(metropolis.average(self._sums(), heard._sums(), inbox))

    def blended(self, other: "Opinion", share: float) -> "Opinion":
        """With this share of another's findings, at its own level."""
        return _from_sums(self._sums().lerp(other._sums(), share))._replace(level=self.level)

    def _sums(self) -> Tensor:
        return torch.stack([self.weight, self.weight * self.ratio, self.weight * self.level])


def _from_sums(sums: Tensor) -> Opinion:
    return Opinion(sums[0], sums[1] / sums[0], sums[2] / sums[0])


def _clip(message: Tensor) -> Tensor:
    log_weight, ascent, level = message
    return torch.stack([log_weight, ascent.clamp(-1, 1), level.clamp_min(_LEAST_LEVEL_SENT)])


def _urgency(now: Tensor, held: Tensor) -> Tensor:
    """The change in α, as far as the AP has a say in it."""
    return now[0].exp().log1p() * (now[2].exp() - held[2].exp()).abs()


_CODING = Coding(bits=3, share=0.05, clip=_clip, urgency=_urgency)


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
        likelihood, metropolis = Likelihood(observation), Metropolis(links, gains)
        links.plan(self.iterations * self.rounds, _CODING)
        sent = self.rounds * links.bytes_per_round(len(Opinion._fields))
        level, move, lead = self.first_level(gains), torch.zeros_like(gains), torch.zeros_like(gains)
        memory, tracking = (0, 0) if links.fronthaul.delay else (_MEMORY, _TRACKING)  # late messages make both swing
        shared, inbox = None, None
        for t in range(self.iterations):
            own = Opinion.of(likelihood(level.exp() * gains, gains=gains), gains, observation.antennas, level)
            own = own if shared is None else own.blended(shared, memory)
            shared = own = own._replace(ratio=(own.ratio + lead).maximum(_LEAST_SHARE * own.ratio))
            for round_ in range(t * self.rounds, (t + 1) * self.rounds):
                inbox = links.exchange(round_, shared.message(), inbox)
                shared = shared.averaged(inbox, metropolis)
            lead = tracking * (lead + shared.ratio - own.ratio).clamp(-1, 1)
            level, move = self.climb(shared.level, move, shared.ratio.log(), gains)
            activity = level.exp() * (shared.weight > 2 * _NO_SAY)
            gamma = activity * gains
            diverged = astray(gamma, likelihood.power, links.alive)
            yield Estimate(activity, gamma, (t + 1) * sent, diverged, shares=likelihood.shares)
