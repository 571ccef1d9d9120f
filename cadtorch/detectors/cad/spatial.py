"""Cooperation with known spatial covariances: APs trade likelihood ratios."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from cadtorch._core.correlation import Modes
from cadtorch._core.errors import check_count, check_number
from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._engine.network.graph import Graph
from cadtorch._engine.network.links import Links
from cadtorch._engine.runtime.combinations import SPATIAL
from cadtorch._engine.runtime.memory import prior_offset
from cadtorch.detectors.ratio import BayesDetector
from cadtorch.detectors.registry import register
from cadtorch.nn import SpatialLayer, SpatialState
from cadtorch.nn.coding import EVIDENCE_CODING
from cadtorch.nn.sighting import has_table

_LEAST_RANK, _ANTENNAS_PER_DIRECTION = 4, 4
_SUREST_PRIOR = 1e-6


@register("cad_spatial", "Spatial CAD", learned=True)
@dataclass(eq=False, kw_only=True, repr=False)
class CADSpatial(BayesDetector):
    """A stack of `SpatialLayer`, which tells devices apart by where their waves come from as well as by their pilots.

    It needs no training, and uses every link in both directions. Scores are log-likelihood ratios.

    Args:
        rank: how many directions of each covariance are kept. By default a quarter of the antennas, and at least 4.
        relay: the share of what an AP hears that it passes on, so that evidence travels further than one hop.
    """

    iterations: int = 24
    damping: float = 0.5
    rank: int | None = None
    relay: float = 0.8

    knows = "covariances"
    topology = "decentralised"
    needs_signals = True
    traits = (SPATIAL,)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("detector.relay", self.relay, 0, 1)
        if self.rank is not None:
            check_count("detector.rank", self.rank, 0)
        layers = (SpatialLayer(damping=self.damping, relay=self.relay) for _ in range(self.iterations))
        self.layers = nn.ModuleList(layers).requires_grad_(False)

    def start_training(self, **changes: Any) -> None:
        self.requires_grad_()

    def graph(self, observation: Observation) -> Graph:
        return super().graph(observation).both_ways()

    def rank_for(self, antennas: int) -> int:
        """The last direction needs no place of its own."""
        usual = max(_LEAST_RANK, antennas // _ANTENNAS_PER_DIRECTION)
        return min(usual if self.rank is None else self.rank, antennas - 1)

    def floats_per_ap(self, observation: Observation, slots: int) -> int:
        assert observation.y is not None
        antennas = observation.y.shape[-1]
        rank = 0 if observation.correlation is None else self.rank_for(antennas)
        per_device = antennas * (10 + 4 * rank) + 12 * rank
        if not has_table(observation.compact_pilots.shape):
            per_device += 16 * observation.samples
        return super().floats_per_ap(observation, slots) + observation.devices * per_device

    def modes(self, observation: Observation) -> Modes:
        """The covariances, factored. With only the gains, antennas are taken as independent."""
        y, correlation = observation.y, observation.correlation
        assert y is not None and observation.gains is not None
        if correlation is None:
            return Modes.white(y, observation.antennas).scaled(observation.gains)
        return correlation.modes(y, observation.antennas, self.rank_for(y.shape[-1])).scaled(observation.gains)

    def states(
        self, observation: Observation, links: Links, modes: Modes, prior: Tensor | float | None
    ) -> Iterator[SpatialState]:
        """After each layer, for a normalised observation."""
        assert observation.y is not None
        noise = 1.0 if observation.distortion is None else 1 + observation.distortion
        links.plan(self.iterations, EVIDENCE_CODING)
        state = SpatialLayer.start(observation.y, observation.compact_pilots, noise, modes, prior)
        for layer in self.layers:
            state = layer(state, links)
            yield state

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        assert observation.gains is not None
        prior, offset = self.activity if observation.prior is None else observation.prior, prior_offset(observation)
        for state in self.states(observation, links, self.modes(observation), prior):
            may_be_last = state.round == self.iterations or self.tolerance is not None
            yield Estimate(
                state.evidence + offset,
                state.probability * observation.gains,
                channels=state.channels if may_be_last else None,
                logits=state.evidence + state.rate.logit(_SUREST_PRIOR),
                staleness=state.staleness if may_be_last else None,
            )
