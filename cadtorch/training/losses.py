"""What training minimises."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, softplus

from cadtorch.core.result import Estimate
from cadtorch.core.scene import Scene
from cadtorch.decision.threshold import interference
from cadtorch.detectors.base import Detector
from cadtorch.network.association import at, hand_over

_STRONGEST_AP, _EVERY_AP, _POWER = 0.15, 0.1, 0.5
_EARLY_LAYERS = 0.5
"""The weight of all earlier layers together, beside 1 for the last."""


def cross_entropy(estimate: Estimate, active: Bool[Tensor, "scenes devices"], serving: Tensor, alive: Tensor) -> Tensor:
    """Unweighted, so that scores are probabilities: at the serving AP, the one that finds most power, and all."""
    assert estimate.logits is not None and estimate.serving_logits is not None and estimate.gamma is not None
    target = active.to(estimate.logits.dtype)
    own = binary_cross_entropy_with_logits(at(estimate.serving_logits, serving), target)
    losses = binary_cross_entropy_with_logits(
        estimate.logits, target[:, None].expand_as(estimate.logits), reduction="none"
    )
    losses, strongest = losses * alive[..., None], (estimate.gamma * alive[..., None]).argmax(1)
    return own + _STRONGEST_AP * at(losses, strongest).mean() + _EVERY_AP * losses.mean()


def power_mismatch(gamma: Tensor, true_gamma: Tensor, resolution: Tensor) -> Tensor:
    """The KL divergence that one device's wrong power causes in Σ, made linear in the log ratio past e². Its minimum
    is near the posterior mean, which is the power that the other devices' statistics need."""
    gap = ((true_gamma + resolution) / (gamma + resolution)).log()
    tame = gap.clamp_max(2)
    return (tame.exp() * (1 + gap - tame) - gap - 1).mean()


def smooth_aer(gamma: Float[Tensor, "scenes devices"], active: Bool[Tensor, "scenes devices"]) -> Tensor:
    """A smooth stand-in for the least AER over thresholds. Powers have no fixed scale, so the threshold is searched."""
    count = active.sum().clamp_min(1)
    level = (gamma + 1e-6).log()
    centre = ((gamma.detach() + 1e-3).log() * active).sum() / count
    margins = 3 * (level.flatten() - centre - torch.linspace(-7, 1, 33, device=gamma.device)[:, None])
    signed = torch.where(active.flatten(), -margins, margins)
    weights = torch.where(active.flatten(), 1 / count, 1 / (~active).sum().clamp_min(1))
    return (softplus(signed).log1p() * weights).sum(1).amin()


def detection_loss(detector: Detector, scene: Scene) -> Tensor:
    observation, active = scene.observation, scene.active
    alive = detector.fronthaul.alive(observation)
    serving = (hand_over(observation, alive) if detector.fronthaul.dead_aps else observation).serving_ap
    assert active is not None and serving is not None
    estimates = list(detector.iterate(observation))
    if estimates[-1].logits is None:  # the logarithm keeps hard scenarios from drowning easy ones
        return (smooth_aer(at(estimates[-1].ap_scores, serving), active) + 0.02).log()
    gains = observation.normalized().gains
    assert gains is not None
    true_gamma = gains * active[:, None] * alive[..., None]
    resolution = interference(true_gamma, observation.pilot_length)[..., None] / observation.pilot_length
    powers = [power_mismatch(each.gamma, true_gamma, resolution) for each in estimates if each.gamma is not None]
    losses = torch.stack([cross_entropy(each, active, serving, alive) for each in estimates]) + _POWER * torch.stack(
        powers
    )
    ramp = torch.arange(1, len(losses), device=losses.device).square()
    return losses[-1] + _EARLY_LAYERS * (losses[:-1] * ramp).sum() / ramp.sum().clamp_min(1)
