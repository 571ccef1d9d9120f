"""A threshold on estimated powers that needs no labels."""

import torch
from jaxtyping import Float, Int
from torch import Tensor

from cadtorch.observation import Observation

_NOISE_MARGIN = 4.0


def interference(gamma: Float[Tensor, "scenes aps devices"], pilot_length: int) -> Float[Tensor, "scenes aps"]:
    """L / a for a silent device: by the Tse-Hanly equation, I = 1 + Σ γ I / (I + γ L). Newton's method, from above."""
    level = 1 + gamma.sum(-1, keepdim=True)
    for _ in range(4):
        share = gamma / torch.add(level, gamma, alpha=pilot_length)
        slope = pilot_length * share.square().sum(-1, keepdim=True)
        level = (1 + level * (share.sum(-1, keepdim=True) - slope).clamp_min(0)) / (1 - slope).clamp_min(1e-3)
    return level[..., 0]


def two_means_split(values: Float[Tensor, "scenes devices"]) -> Float[Tensor, " scenes"]:
    """Otsu's method: midway between the means of the two groups that lie furthest apart."""
    ordered = torch.cat([torch.zeros_like(values[:, :1]), values.sort().values], 1)
    count = ordered.shape[1]
    below = torch.arange(1, count, device=values.device)
    running = ordered.cumsum(1)
    low, high = running[:, :-1] / below, (running[:, -1:] - running[:, :-1]) / (count - below)
    best = (below * (count - below) * (high - low).square()).argmax(1, keepdim=True)
    return ((low + high) / 2).gather(1, best)[:, 0]


def power_threshold(
    scores: Float[Tensor, "scenes devices"], gamma: Tensor, ap: Int[Tensor, "scenes devices"], observation: Observation
) -> Float[Tensor, " scenes"]:
    """Split ln(1 + γ/r) in two, where r = 1/(a√M) is the error of an estimate of zero power; stay above the noise."""
    noise = 1 / (observation.pilot_length * observation.antennas.sqrt())
    level = interference(gamma, observation.pilot_length)
    resolution = (level * noise).gather(1, ap).log().mean(1).exp()
    split = resolution * two_means_split((scores / resolution[:, None]).log1p()).expm1()
    return split.maximum(_NOISE_MARGIN * noise.max())
