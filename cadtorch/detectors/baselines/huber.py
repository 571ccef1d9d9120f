"""A covariance fit that bears impulsive noise."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from scipy.special import gammainc, gammaincinv

from cadtorch._core.errors import check_number
from cadtorch._core.linalg import power
from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._engine.likelihood.columns import Columns
from cadtorch._engine.network.links import Links
from cadtorch._engine.runtime.iteration import has_diverged
from cadtorch.detectors.base import Detector
from cadtorch.detectors.baselines.newton import newton
from cadtorch.detectors.registry import register
from cadtorch.functional.gaussian import whitener

_STEPS_PER_WEIGHTING = 5


@register("ml_huber", "Huber ML")
@dataclass(eq=False, kw_only=True, repr=False)
class MLHuber(Detector):
    """`MLLocal` with Huber's loss, after Ollila and others. Scores are γ.

    An antenna's signal counts for less once its Mahalanobis distance under the fitted covariance passes a limit.

    Args:
        iterations: steps of the fit. The weights are renewed every five.
        quantile: the share of antennas that keep their full weight in Gaussian noise.
    """

    iterations: int = 25
    quantile: float = 0.9

    needs_signals = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("detector.quantile", self.quantile, 0, 0.9999, above=True)

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        y, rows = observation.y, observation.samples
        assert y is not None
        limit = float(gammaincinv(rows, self.quantile))
        mean_weight = float(gammainc(rows + 1, limit)) + limit * (1 - self.quantile) / rows  # in Gaussian noise
        energy, powers = power(y).sum(-2), None
        typical = torch.where(energy > 0, energy, torch.nan).nanmedian(-1, keepdim=True).values.nan_to_num(1)
        distance = rows * energy / typical
        for done in range(0, self.iterations, _STEPS_PER_WEIGHTING):
            weights = limit / distance.clamp_min(limit) / mean_weight
            columns = Columns(observation.replace(y=y * weights.sqrt()[..., None, :]))
            for powers in newton(columns, min(_STEPS_PER_WEIGHTING, self.iterations - done), powers):  # noqa: B020
                yield columns.estimate(powers)._replace(diverged=has_diverged(powers, columns.power, links.alive))
            assert powers is not None
            white = whitener(powers, columns.kernel.operator)
            distance = power(white @ y.to(white.dtype)).sum(-2).to(energy.dtype)
