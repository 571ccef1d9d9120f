"""Approximate message passing on the raw signals, for the channels and the activity together."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._engine.likelihood.shares import log_sum
from cadtorch._engine.network.graph import Graph, neighbor_graph, served
from cadtorch._engine.network.links import Links
from cadtorch._engine.network.upload import evidence_bits, quantized_evidence
from cadtorch._engine.runtime.combinations import MESSAGE_PASSING
from cadtorch._engine.runtime.memory import prior_offset
from cadtorch._engine.signal import SignalModel
from cadtorch.detectors.ratio import BayesDetector
from cadtorch.detectors.registry import register
from cadtorch.operators.base import aligned


def row_power(values: Complex[Tensor, "*rows antennas"]) -> Float[Tensor, "*rows"]:
    return torch.linalg.vector_norm(torch.view_as_real(values), dim=(-1, -2)).square()


def scale_rows(values: Complex[Tensor, "*rows antennas"], factors: Float[Tensor, "*rows"]) -> Tensor:
    return torch.view_as_complex(torch.view_as_real(values) * factors[..., None, None])


class Denoised(NamedTuple):
    """The MMSE estimate of a channel that is 0 or CN(0, g I), from r = channel + CN(0, τ² I)."""

    evidence: Tensor
    """The log-likelihood ratio; summed over the APs when they share one activity."""
    shrink: Tensor
    """The estimate is shrink · r."""
    bend: Tensor
    """Its Jacobian is shrink · I + bend · rᴴ r."""
    probability: Tensor
    rate: Tensor
    shares: Tensor
    """The probability of each of a device's signatures, if it is active."""

    def estimate(self, observation: Observation, gains: Tensor, channels: Tensor, diverged: Tensor) -> Estimate:
        """`channels` has a row for each column of the signal model."""
        by_device = channels.unflatten(2, (-1, gains.shape[2])).sum(2)
        shares = self.shares if self.shares.shape[2] > 1 else None
        return Estimate(
            (self.evidence + prior_offset(observation)).expand_as(gains),
            self.probability * gains,
            0,
            diverged,
            by_device,
            shares=shares,
        )


@dataclass(eq=False, kw_only=True, repr=False)
class MessagePassing(BayesDetector):
    iterations: int = 30
    damping: float = 0.25

    needs_signals = True
    traits = (MESSAGE_PASSING,)
    joint: ClassVar[bool] = False
    """Whether the APs share one probability per device in every iteration."""

    def floats_per_ap(self, observation: Observation, slots: int) -> int:
        assert observation.y is not None
        return SignalModel.of(observation).columns * (12 * observation.y.shape[-1] + 16)

    def columns(self, observation: Observation) -> Complex[Tensor, "*scenes samples columns"]:
        """Every signature of every device, ready to broadcast against the signals."""
        model = SignalModel.of(observation)
        model.require_room(observation)
        operator = model.operator(observation.compact_pilots, observation.device)
        return aligned(operator.matrix(observation.precision.to_complex()), (observation.scenes, observation.aps))

    def denoise(
        self, energy: Tensor, noise: Tensor, gains: Tensor, antennas: Tensor, rate: Tensor, prior: Tensor | None = None
    ) -> Denoised:
        """`energy` is ‖r‖² of each column, and `noise` is τ². An active device arrives on one of its columns."""
        wiener, energy = gains / (gains + noise), energy.unflatten(2, (-1, gains.shape[2]))
        ratios = (wiener / noise)[:, :, None] * energy - (antennas[:, None] * (gains / noise).log1p())[:, :, None]
        evidence, shares = (log_sum(ratios) - math.log(ratios.shape[2])) * (gains > 0), ratios.softmax(2)
        evidence = evidence.sum(1, keepdim=True) if self.joint else evidence
        probability, rate = self.posterior(evidence, rate, prior)
        chance, wiener = probability[:, :, None] * shares, wiener[:, :, None]
        bend = chance * (1 - chance) * wiener.square() / noise[:, :, None]
        return Denoised(evidence, (chance * wiener).flatten(2), bend.flatten(2), probability, rate, shares)

    def runaway(self, residual_power: Tensor, observation: Observation, links: Links) -> Tensor:
        """Scenes where an AP's residual is far above what it received."""
        return ((residual_power[..., 0] > 10 * observation.received_snr().clamp_min(1)) & links.alive).any(1)


@register("amp_cell", "Per-cell AMP")
@dataclass(eq=False, kw_only=True, repr=False)
class AMPCell(MessagePassing):
    """MMV-AMP with the MMSE denoiser, at each AP for its own devices. Other cells count as noise."""

    def modelled(self, observation: Observation, links: Links) -> Tensor:
        """The gains of the devices that each AP detects, and 0 for the others."""
        assert observation.gains is not None and observation.serving_ap is not None
        return observation.gains * served(observation.serving_ap, observation.aps)

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        y, length, antennas = observation.y, observation.pilot_length, observation.antennas
        assert y is not None
        pilots = self.columns(observation)
        matched = pilots.mH.resolve_conj() / length
        gains = self.modelled(observation, links)
        rate = self.first_rate(gains[:, :1] if self.joint else gains, observation.prior)
        channels, residual = y.new_zeros(*y.shape[:2], pilots.shape[-1], y.shape[-1]), y
        for _ in range(self.iterations):
            level = (row_power(residual).mean(-1, keepdim=True) / antennas[:, None]).clamp_min(0.1)
            noisy = channels + matched @ residual
            found = self.denoise(row_power(noisy), level / length, gains, antennas, rate, observation.prior)
            estimate, rate = scale_rows(noisy, found.shrink), found.rate
            jacobian = scale_rows(noisy, found.bend).mH @ noisy
            onsager = (residual @ jacobian + residual * found.shrink.sum(-1)[..., None, None]) / length
            channels = channels.lerp(estimate, self.damping)
            residual = residual.lerp(y - pilots @ estimate + onsager, self.damping)
            yield found.estimate(observation, gains, estimate, self.runaway(level, observation, links))


@register("amp_fusion", "Fused AMP")
@dataclass(eq=False, kw_only=True, repr=False)
class AMPFusion(AMPCell):
    """Cooperative MIMO: each AP also detects its neighbours' devices, and a central unit sums the evidence."""

    topology = "central"
    one_score = True
    quantizes_own_upload = True

    def graph(self, observation: Observation) -> Graph:
        return neighbor_graph(observation, self.neighbors, self.neighbor_radius_m)

    def modelled(self, observation: Observation, links: Links) -> Tensor:
        assert observation.gains is not None and observation.serving_ap is not None
        own = served(observation.serving_ap, observation.aps)
        senders = torch.from_numpy(links.graph.senders).to(own.device)  # padded with the AP itself
        return observation.gains * (own | own[:, senders].any(2))

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        modelled, bits = self.modelled(observation, links) > 0, evidence_bits(observation, links)
        sent = ((modelled.sum(2) * (bits or 8 * observation.precision.itemsize) + 7) // 8).sum(1)
        offset = prior_offset(observation)
        for estimate in super().detect(observation, links):
            evidence = estimate.ap_scores - offset
            evidence = evidence if bits is None else quantized_evidence(evidence, bits) * modelled
            fused = (evidence.sum(1, keepdim=True) + offset).expand_as(evidence)
            yield estimate._replace(ap_scores=fused, fronthaul_bytes=sent)


@register("amp_central", "Central AMP")
@dataclass(eq=False, kw_only=True, repr=False)
class AMPCentral(AMPCell):
    """One AMP over all APs' signals, with one activity per device."""

    topology = "central"
    one_score = True
    joint = True

    def modelled(self, observation: Observation, links: Links) -> Tensor:
        assert observation.gains is not None
        return observation.gains
