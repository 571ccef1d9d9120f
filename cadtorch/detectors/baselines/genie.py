"""The bound that no detector can beat."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool
from torch import Tensor

from cadtorch.core.errors import InputError
from cadtorch.core.observation import Observation
from cadtorch.core.precision import full_precision
from cadtorch.core.result import Estimate, Result
from cadtorch.core.scene import activity_mask
from cadtorch.detectors.ratio import RatioDetector
from cadtorch.detectors.registry import register
from cadtorch.likelihood import Likelihood
from cadtorch.network.links import Links
from cadtorch.runtime import execution

_SIGNATURE_STEPS = 20
_NOT_TOLD = "The genie is told who is active, but estimates their delays, offsets and tones. So it is no strict bound."


@register("genie", "Genie bound")
@dataclass(eq=False, kw_only=True, repr=False)
class Genie(RatioDetector):
    """A bound, not a detector: each device's likelihood ratio over all APs, given every other device's true state."""

    knows = "truth"
    topology = "central"
    one_score = True

    @full_precision
    def forward(  # type: ignore[override]
        self,
        observation: Observation,
        active: Bool[Tensor, "scenes devices"] | None = None,
        history: bool | str = False,
    ) -> Result:
        self.check(observation)
        if active is None:
            raise InputError("Genie is a bound and needs the truth: `active`, of shape [scenes, devices].")
        active = activity_mask(active, (observation.scenes, observation.devices)).to(observation.device)
        result = execution.run(self, observation.to(precision=torch.float64), history, active=active)
        return replace(result, warnings=result.warnings + (_NOT_TOLD,) * observation.assumptions.needs_signatures)

    def detect(self, observation: Observation, links: Links, active: Tensor | None = None) -> Iterator[Estimate]:
        gains = observation.gains
        if active is None or gains is None:
            raise InputError("Genie needs the truth: call it as Genie()(observation, active).")
        gamma = gains * active[:, None]
        likelihood = Likelihood(observation, central=links.alive)
        for _ in range(1 if likelihood.state is None else _SIGNATURE_STEPS):
            statistics = likelihood(gamma, gains=gains)
        evidence = likelihood.evidence(statistics, likelihood.state, gamma, gains)
        yield Estimate(evidence.sum(1, keepdim=True).expand_as(gains), gamma)
