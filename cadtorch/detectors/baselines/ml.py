"""Maximum-likelihood power estimation at each AP alone."""

from collections.abc import Iterator
from dataclasses import dataclass

from cadtorch._core.errors import check_choice
from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._engine.likelihood.columns import Columns
from cadtorch._engine.network.graph import served
from cadtorch._engine.network.links import Links
from cadtorch._engine.runtime.combinations import DOPPLER, ONE_COLUMN, check_combination
from cadtorch._engine.runtime.iteration import has_diverged
from cadtorch.detectors.base import Detector
from cadtorch.detectors.baselines.coordinate import coordinate_descent
from cadtorch.detectors.baselines.newton import newton
from cadtorch.detectors.registry import register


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

    def check(self, observation: Observation) -> None:
        super().check(observation)
        used = {ONE_COLUMN: self.solver == "coordinate", DOPPLER: observation.assumptions.max_doppler}
        check_combination(used, "Coordinate descent")

    def _solve(self, observation: Observation, links: Links, white: bool = False) -> Iterator[Estimate]:
        """Every signature and tone is a column of its own. `white` adds noise of unknown power."""
        columns = Columns(observation, white)
        if self.solver == "batched":
            steps = newton(columns, self.iterations)
        else:
            steps = coordinate_descent(columns, self.iterations, self.seed)
        for powers in steps:
            yield columns.estimate(powers)._replace(diverged=has_diverged(powers, columns.power, links.alive))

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
