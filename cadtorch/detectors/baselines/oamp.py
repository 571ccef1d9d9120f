"""Orthogonal AMP, which needs no Gaussian pilots."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch

from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._engine.network.links import Links
from cadtorch.detectors.baselines.amp import MessagePassing, row_power, scale_rows
from cadtorch.detectors.registry import register


@register("oamp", "OAMP")
@dataclass(eq=False, kw_only=True, repr=False)
class OAMP(MessagePassing):
    """OAMP-MMV: a de-correlated LMMSE step at each AP, then the divergence-free MMSE denoiser, with one activity per
    device over all APs. Each AP's error variance is estimated from its residual."""

    topology = "central"
    one_score = True
    joint = True

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        y, gains, antennas = observation.y, observation.gains, observation.antennas
        assert y is not None and gains is not None
        pilots = self.columns(observation)
        devices, length = pilots.shape[-1], observation.pilot_length
        spectrum, basis = torch.linalg.eigh(pilots @ pilots.mH)
        spectrum, pilots, y = spectrum.clamp_min(0), basis.mH @ pilots, basis.mH @ y  # S Sᴴ is now diagonal
        matched = pilots.mH.resolve_conj()
        prior, rate = y.new_zeros(*y.shape[:2], devices, y.shape[-1]), self.first_rate(gains[:, :1], observation.prior)
        for _ in range(self.iterations):
            residual = y - pilots @ prior
            level = row_power(residual).mean(-1, keepdim=True) / antennas[:, None]
            variance = (level - 1).clamp_min(0.01) / devices
            whiten = 1 / (variance * spectrum + 1)
            gain = (whiten * spectrum).sum(-1, keepdim=True) / devices
            noisy = prior + matched @ scale_rows(residual, whiten / gain)
            energy = row_power(noisy)
            found = self.denoise(
                energy, (1 / gain - variance).clamp_min(0.1 / length), gains, antennas, rate, observation.prior
            )
            rate = found.rate
            slope = (found.shrink + found.bend * energy / antennas[:, None]).mean(-1, keepdim=True).clamp_max(0.95)
            prior = prior.lerp(scale_rows(noisy, (found.shrink - slope) / (1 - slope)), self.damping)
            yield found.estimate(
                observation, gains, scale_rows(noisy, found.shrink), self.runaway(level, observation, links)
            )
