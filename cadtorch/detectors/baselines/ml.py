"""Maximum-likelihood power estimation at each AP alone."""

from collections.abc import Iterator
from dataclasses import dataclass

from cadtorch.core.errors import check_choice
from cadtorch.core.observation import Observation
from cadtorch.core.result import Estimate
from cadtorch.detectors.base import Detector
from cadtorch.detectors.baselines.coordinate import coordinate_descent
from cadtorch.detectors.baselines.newton import newton
from cadtorch.detectors.registry import register
from cadtorch.detectors.stopping import astray
from cadtorch.likelihood import Likelihood
from cadtorch.likelihood.grid import Grid
from cadtorch.likelihood.noise import with_white_columns
from cadtorch.network.association import served
from cadtorch.network.fronthaul import Links


@register("ml_local", "Local ML")
@dataclass(eq=False, kw_only=True, repr=False)
class MLLocal(Detector):
    """Each AP fits all N pilots to its own covariance. Scores are γ.

    Args:
        iterations: steps of `batched`, or sweeps of `coordinate`.
        solver: `batched` moves all devices at once; `coordinate` is exact coordinate descent, and far slower.
        seed: for the order of the coordinates.
    """

    iterations: int = 20
    solver: str = "batched"
    seed: int = 0

    takes_signatures = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("detector.solver", self.solver, ("batched", "coordinate"))

    def _solve(self, observation: Observation, links: Links, white: bool = False) -> Iterator[Estimate]:
        """Every signature and tone is a column of its own. `white` adds noise of unknown power."""
        grid, devices = Grid.of(observation), observation.devices
        several = observation.allowances.needs_signatures
        observation, tied = grid.widen(observation), observation.samples * white
        observation = with_white_columns(observation) if white else observation
        likelihood = Likelihood(observation)
        if self.solver == "batched":
            steps = newton(likelihood, observation, self.iterations, tied)
        else:
            steps = coordinate_descent(likelihood, observation, self.iterations, tied, self.seed)
        for gamma in steps:
            own = scores = gamma[..., : grid.size * devices]
            shares = own.unflatten(-1, (grid.size, devices)) if several else None
            if shares is not None:  # a link has one delay, so the power at the others is noise
                by_delay = shares.unflatten(2, (grid.delays, grid.ramps)).sum(3)
                own, scores = by_delay.sum(2), by_delay.amax(2)
            yield Estimate(scores, own, diverged=astray(gamma, likelihood.power, links.alive), shares=shares)

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        return self._solve(observation, links)


@register("ml_cell", "Per-cell ML")
@dataclass(eq=False, kw_only=True, repr=False)
class MLCell(MLLocal):
    """Each AP fits the pilots of its own devices, and white noise of unknown power for the other cells.

    It stops early by default: run on, its own devices' estimates soak up the interference.
    """

    iterations: int = 5

    knows = "association"

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        assert observation.serving_ap is not None
        if observation.network_aps == 1:
            return self._solve(observation, links)
        own = served(observation.serving_ap, observation.aps)
        return self._solve(observation.replace(candidates=own), links, white=True)
