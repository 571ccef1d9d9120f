"""Theorem 1: the Bregman divergence of the averaged iterate from the fixed point, against t."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch._core.observation import Observation
from cadtorch._engine.likelihood import Likelihood
from cadtorch._tools.evaluation.tally import Tally
from cadtorch._tools.evaluation.trials import Trial
from cadtorch.detectors import Detector


def measured_iterations(iterations: int) -> list[int]:
    """Up to a quarter of the run, since its last iterate stands in for the fixed point."""
    return np.unique(np.geomspace(1, max(1, iterations // 4), 25).round().astype(int)).tolist()


def bregman_divergence(
    detector: Detector, observation: Observation, steps: list[int]
) -> Float[Tensor, "steps scenes aps"]:
    """f(mean) - f(γ*) - ∇f(γ*)·(mean - γ*), where the mean is over the first t iterates."""
    likelihood = Likelihood(observation.to(precision=torch.float64).normalized())
    total, means = torch.zeros((), dtype=torch.float64), []
    for t, estimate in enumerate(detector.iterate(observation), 1):
        assert estimate.gamma is not None
        last = estimate.gamma.double()
        total = total + last
        if t in steps:
            means.append(total / t)
    a, q = likelihood(last)
    least = likelihood.cost(last)
    return torch.stack([likelihood.cost(mean) - least - ((a - q) * (mean - last)).sum(-1) for mean in means])


@dataclass(kw_only=True)
class BregmanTrial(Trial):
    def _steps(self) -> list[int]:
        return measured_iterations(getattr(self.detector, "iterations", 1))

    def measure(self, scene: Any, threshold: float | None) -> Tally:
        with torch.no_grad():
            divergence = bregman_divergence(self.detector, self.seen(scene.observation), self._steps())
        return super().measure(scene, threshold) + Tally(
            {"bregman": divergence.nan_to_num().mean(-1).sum(-1).cpu().numpy()}
        )

    def curves(self, tally: Tally) -> dict[str, Any]:
        curve = {"iteration": self._steps(), "divergence": (tally.sums["bregman"] / tally.scenes).tolist()}
        return super().curves(tally) | {"bregman": curve}
