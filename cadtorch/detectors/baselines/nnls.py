"""Non-negative least squares on the covariance."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import torch

from cadtorch._core.limits import require_memory
from cadtorch._core.linalg import power
from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._engine.likelihood.columns import Columns
from cadtorch._engine.network.links import Links
from cadtorch._engine.signal import SignalModel
from cadtorch.detectors.base import Detector
from cadtorch.detectors.registry import register
from cadtorch.functional import matched_filter


@register("nnls", "NNLS")
@dataclass(eq=False, kw_only=True, repr=False)
class NNLS(Detector):
    """Each AP minimises ‖Σ̂ - I - S diag(γ) Sᴴ‖ over γ ≥ 0, by FISTA with restarts. Scores are γ.

    Args:
        iterations: how many iterations to run.
    """

    iterations: int = 200

    def floats_per_ap(self, observation: Observation, slots: int) -> int:
        columns = SignalModel.of(observation).columns
        gram = 4 * columns**2 // observation.aps if observation.compact_pilots.ndim == 3 else 0
        return columns * (10 + 4 * observation.samples) + gram

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        needed = 4 * SignalModel.of(observation).columns ** 2 * observation.precision.itemsize
        require_memory(needed, "NNLS's table of pilot correlations", "Use fewer devices, or ml_local.")
        columns = Columns(observation)
        operator, allowed = columns.kernel.operator, columns.candidates
        parts = operator.components(observation.precision.to_complex()).unbind(-3)
        gram = reduce(torch.add, (power(one.mH @ other) for one in parts for other in parts))
        root = columns.kernel.root.to(parts[0].dtype)
        target = reduce(
            torch.add, (power(matched_filter(root, one)).sum(-1) - power(one).sum(-2, keepdim=True) for one in parts)
        )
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
            yield columns.estimate(gamma)
