"""The bound that no detector can beat."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from cadtorch._core.errors import InputError
from cadtorch._core.observation import Observation
from cadtorch._core.precision import full_precision
from cadtorch._core.result import Estimate, Result
from cadtorch._core.scene import activity_mask
from cadtorch._engine.likelihood import Likelihood
from cadtorch._engine.likelihood.spatial import exact_evidence
from cadtorch._engine.network.fronthaul import Fronthaul
from cadtorch._engine.network.graph import Graph
from cadtorch._engine.network.links import Links
from cadtorch._engine.runtime import execution
from cadtorch.detectors.cad.spatial import CADSpatial
from cadtorch.detectors.ratio import RatioDetector
from cadtorch.detectors.registry import register
from cadtorch.operators import as_operator

_SIGNATURE_STEPS = 20
_MOST_EXACT_VALUES = 1024
"""Of an AP's signal. The exact ratio with covariances inverts a matrix of that size at every AP."""
_ROUNDING = 2e-7
_NOT_TOLD = (
    "The genie is told who is active, but estimates their delays, offsets, fading in time and tones, and takes the "
    "antennas as independent. So it is no strict bound."
)
_NOT_EXACT = (
    f"With covariances and more than {_MOST_EXACT_VALUES:,} values in an AP's signal, the genie approximates each "
    "likelihood ratio as cad_spatial does. So it is no strict bound."
)


@register("genie", "Genie bound")
@dataclass(eq=False, kw_only=True, repr=False)
class Genie(RatioDetector):
    """A bound, not a detector: each device's likelihood ratio over all APs, given every other device's true state.

    It uses each link's `channel_covariance` where that is known.
    """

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
        result = execution.run(self, observation.to(precision=torch.float64), history, None, active=active)
        if observation.assumptions.needs_signatures:
            return replace(result, warnings=(*result.warnings, _NOT_TOLD))
        if self.uses_covariances(observation) and not _is_small(observation):
            return replace(result, warnings=(*result.warnings, _NOT_EXACT))
        return result

    def uses_covariances(self, observation: Observation) -> bool:
        return super().uses_covariances(observation) and not observation.assumptions.needs_signatures

    def floats_per_ap(self, observation: Observation, slots: int) -> int:
        if not self.uses_covariances(observation):
            return super().floats_per_ap(observation, slots)
        if not _is_small(observation):
            return CADSpatial().floats_per_ap(observation, slots)
        assert observation.y is not None
        samples, antennas = observation.y.shape[-2:]
        return 14 * (samples * antennas) ** 2 + observation.devices * (14 * antennas**2 + 4 * samples**2)

    def detect(self, observation: Observation, links: Links, active: Tensor | None = None) -> Iterator[Estimate]:
        gains = observation.gains
        if active is None or gains is None:
            raise InputError("Genie needs the truth: call it as Genie()(observation, active).")
        gamma = gains * active[:, None]
        if self.uses_covariances(observation):
            evidence = _with_covariances(observation, active)
        else:
            likelihood = Likelihood(observation, central=links.alive)
            for _ in range(1 if likelihood.state is None else _SIGNATURE_STEPS):
                statistics = likelihood(gamma, gains=gains)
            evidence = likelihood.evidence(statistics, likelihood.state, gamma, gains)
        yield Estimate(evidence.sum(1, keepdim=True).expand_as(gains), gamma)


def _is_small(observation: Observation) -> bool:
    assert observation.y is not None
    return observation.y.shape[-2:].numel() <= _MOST_EXACT_VALUES


def _with_covariances(observation: Observation, active: Tensor) -> Float[Tensor, "scenes aps devices"]:
    """Each AP's own evidence."""
    if not _is_small(observation):
        alone = CADSpatial().to(observation.device)
        isolated = Links(Graph.isolated(observation.aps), Fronthaul(), observation)
        states = alone.states(observation, isolated, alone.modes(observation), active[:, None])
        return deque(states, 1)[0].evidence
    y, correlation, gains = observation.y, observation.correlation, observation.gains
    assert y is not None and correlation is not None and gains is not None
    modes = correlation.modes(y, observation.antennas, y.shape[-1] - 1)
    # Matrices in float32 have eigenvalues a little below 0, which a high SNR would bring out.
    modes = modes._replace(powers=modes.powers.clamp_min(_ROUNDING * y.shape[-1]))
    covariances = gains[..., None, None] * modes.matrices()
    noise = y.real.new_ones(y.shape[:2]) + (0 if observation.distortion is None else observation.distortion)
    pilots = as_operator(observation.compact_pilots).matrix(y.dtype)
    return exact_evidence(y, pilots, noise, covariances, active)
