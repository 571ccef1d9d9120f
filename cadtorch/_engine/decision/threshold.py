"""Thresholds on powers and on probabilities that need no labels."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from cadtorch._core.observation import Observation
from cadtorch._engine.decision.readout import Readout
from cadtorch._engine.likelihood.statistics import interference

_SPARSE_RATE, _SPARSE_CUT = 0.04, 0.15
"""Below this rate, the least cut on a probability rises from 0, to the second number at a rate of 0."""
_SUREST = 1e-7
_OWN_SHARE, _FUSED_SHARE = 0.15, 1.4
_FIRST_RATE, _RATE_STEPS, _SPARSE_FALSE_ALARM = 0.1, 12, 2e-3
_SURE = 3.0
"""Larger values of ln(1 + γ/r) count as this, so that a few very strong devices do not form the upper group."""


def two_means_split(values: Float[Tensor, "scenes devices"]) -> Float[Tensor, " scenes"]:
    """Otsu's method: midway between the means of the two groups that lie furthest apart."""
    ordered = torch.cat([torch.zeros_like(values[:, :1]), values.sort().values], 1)
    count = ordered.shape[1]
    below = torch.arange(1, count, device=values.device)
    running = ordered.cumsum(1)
    low, high = running[:, :-1] / below, (running[:, -1:] - running[:, :-1]) / (count - below)
    best = (below * (count - below) * (high - low).square()).argmax(1, keepdim=True)
    return ((low + high) / 2).gather(1, best)[:, 0]


def _mean_and_spread(values: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    count = chosen.sum(1, keepdim=True).clamp_min(1)
    mean = (values * chosen).sum(1, keepdim=True) / count
    return mean, ((((values - mean) * chosen).square().sum(1, keepdim=True) + 0.3) / count).sqrt()


def anything_heard(observation: Observation, gamma: Tensor | None = None) -> Bool[Tensor, " scenes"]:
    """Whether some AP received more than noise alone would bring, by five standard deviations.

    A tone brings power too. With tones, the devices' estimates `gamma` count instead, by half, as they take up noise.
    """
    excess = observation.received_snr() - 1
    if observation.assumptions.tones and gamma is not None:
        excess = excess.minimum(gamma.sum(-1) / 2)
    return observation.shard.joined(excess * (observation.samples * observation.antennas).sqrt()).amax(1) > 5


def probability_threshold(readout: Readout) -> Float[Tensor, " scenes"]:
    """AER weighs a miss by 1/K and a false alarm by 1/(N - K), so the best cut is the activity rate.

    With very few active, that cut would bring about as many false alarms as devices, so it rises again.
    Training scenes always hold active devices. Where only noise was received, a device must be nearly certain.
    Scores outside 0 to 1 are taken as log-odds.
    """
    scores = readout.scores
    are_odds = ((scores < 0) | (scores > 1)).any(1)
    rate = torch.where(are_odds[:, None], scores.sigmoid(), scores).mean(1)
    cut = rate.maximum(_SPARSE_CUT * (1 - rate / _SPARSE_RATE)).clamp_max(0.98)
    cut = torch.where(anything_heard(readout.observation, readout.estimate.gamma), cut, 0.95)
    return torch.where(are_odds, cut.logit(), cut)


def log_odds(scores: Tensor) -> Tensor:
    return scores.logit(_SUREST)


def score_at(cut: Float[Tensor, " scenes"], probabilities: Tensor, scores: Tensor) -> Float[Tensor, " scenes"]:
    """The threshold on the scores that does what `cut` does on the probabilities, which rise with them."""
    gaps = log_odds(cut[:, None]) - log_odds(probabilities)
    nearest = (log_odds(scores) + gaps).gather(1, gaps.abs().argmin(1, keepdim=True))[:, 0].sigmoid()
    is_above = probabilities > cut[:, None]
    below, above = torch.where(is_above, 0, scores).amax(1), torch.where(is_above, scores, 1).amin(1)
    return nearest.clamp(below, above.nextafter(below))


def power_threshold(readout: Readout) -> Float[Tensor, " scenes"]:
    """Split ln(1 + γ/r) in two, and cut at equally many standard deviations from both groups.

    r is a share of 1/(a√M), the error of an estimate of zero power. The largest of many APs' estimates has a higher
    floor than one AP's, and so a larger share. Where the APs received nothing but noise, the cut stays clear of it.
    """
    observation, estimate = readout.observation, readout.estimate
    length, antennas = observation.pilot_length, observation.antennas
    noise = 1 / (length * antennas.sqrt())
    level = interference((estimate.ap_scores if estimate.gamma is None else estimate.gamma).clamp_min(0), length)
    if observation.floor is not None:  # under too low a noise power, silent devices take up the rest of the noise
        level = level.maximum(observation.floor.to(level) / 2)
    error, noise = map(observation.shard.joined, (level * noise, noise))
    unit = (_FUSED_SHARE if readout.fused else _OWN_SHARE) * error.gather(1, readout.ap).log().mean(
        1, keepdim=True
    ).exp()
    values = (readout.scores.clamp_min(0) / unit).log1p().clamp_max(_SURE)
    upper = values > two_means_split(values)[:, None]
    (low, low_spread), (high, high_spread) = _mean_and_spread(values, ~upper), _mean_and_spread(values, upper)
    cut = unit * ((low * high_spread + high * low_spread) / (low_spread + high_spread)).expm1()
    return cut[:, 0].maximum(noise.max() * torch.where(anything_heard(observation, estimate.gamma), 0.5, 8.0))


def activity_rate(ratios: Float[Tensor, "scenes devices"]) -> Float[Tensor, " scenes"]:
    """The share of active devices that makes these log-likelihood ratios likeliest, by expectation-maximisation."""
    rate = torch.full_like(ratios[:, :1], _FIRST_RATE)
    for _ in range(_RATE_STEPS):
        rate = (ratios + rate.logit(1e-6)).sigmoid().mean(1, keepdim=True)
    return rate[:, 0]


def ratio_threshold(readout: Readout) -> Float[Tensor, " scenes"]:
    """0, which gives the least AER at any rate; but more where so few are active that most detections would be false.

    A silent device's log-likelihood ratio passes x with a chance of at most exp(-x).
    """
    active = (readout.scores.shape[1] * activity_rate(readout.scores)).clamp_min(1)
    return (-(_SPARSE_FALSE_ALARM * active.square()).log()).clamp_min(0)
