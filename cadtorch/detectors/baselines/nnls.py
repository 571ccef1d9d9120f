"""Non-negative least squares on the covariance."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch

from cadtorch.core.limits import require_memory
from cadtorch.core.observation import Observation
from cadtorch.core.result import Estimate
from cadtorch.detectors.base import Detector
from cadtorch.detectors.registry import register
from cadtorch.likelihood.kernel import covariance_root
from cadtorch.likelihood.whitened import power
from cadtorch.network.fronthaul import Links


@register("nnls", "NNLS")
@dataclass(eq=False, kw_only=True, repr=False)
class NNLS(Detector):
    """Each AP minimises ‖Σ̂ - I - S diag(γ) Sᴴ‖ over γ ≥ 0, by FISTA with restarts. Scores are γ.

    Args:
        iterations: how many iterations to run.
    """

    iterations: int = 200

    def floats_per_ap(self, observation: Observation, slots: int) -> int:
        gram = 4 * observation.devices**2 // observation.aps if observation.pilots.ndim == 3 else 0
        return observation.devices * (10 + 4 * observation.pilot_length) + gram

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        pilots, allowed = observation.pilots, observation.candidates
        needed = 4 * observation.devices**2 * observation.precision.itemsize
        require_memory(needed, "NNLS's table of pilot correlations", "Use fewer devices, or ml_local.")
        gram = power(pilots.mH @ pilots)
        root = covariance_root(observation).to(pilots.dtype)
        target = power(root.mH @ (pilots if pilots.ndim == 2 else pilots[:, None])).sum(-2) - observation.pilot_length
        bound = gram.sum(-1, keepdim=True).amax(-2, keepdim=True)  # on the largest eigenvalue
        gram, target = gram / bound, target / bound
        gamma = ahead = torch.zeros_like(target)
        age = torch.zeros_like(target[..., :1])
        for _ in range(self.iterations):
            new = (ahead + target - ahead @ gram).relu()
            new = new if allowed is None else new * allowed
            move = new - gamma
            age = (age + 1) * (((new - ahead) * move).sum(-1, keepdim=True) >= 0)
            gamma, ahead = new, new.addcmul(age / (age + 3), move)
            yield Estimate(gamma, gamma)
