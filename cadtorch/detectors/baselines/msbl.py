"""Sparse Bayesian learning for several antennas."""

from collections.abc import Iterator
from dataclasses import dataclass

from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._engine.likelihood.columns import Columns
from cadtorch._engine.network.links import Links
from cadtorch.detectors.base import Detector
from cadtorch.detectors.registry import register


@register("msbl", "M-SBL")
@dataclass(eq=False, kw_only=True, repr=False)
class MSBL(Detector):
    """M-SBL of Wipf and Rao, at each AP alone: expectation-maximisation of the powers. Scores are γ.

    Args:
        iterations: how many iterations to run. It converges slowly.
    """

    iterations: int = 200

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        columns = Columns(observation)
        gamma = columns.start()
        for _ in range(self.iterations):
            a, q = columns.kernel(gamma)
            gamma = gamma * ((1 - gamma * a).relu() + gamma * q)  # the posterior variance, and the squared mean
            yield columns.estimate(gamma)
