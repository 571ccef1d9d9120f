"""From the shipped network's scores to probabilities that hold in the scene as a whole.

One AP cannot tell many weak devices from a few strong ones, and so its odds lean one way or the other. The read-out
sees every AP. It chooses a rising map of the log-odds for each scene, which leaves the scene's ranking as it is.
"""

import functools
from collections.abc import Iterable

import torch
from jaxtyping import Float
from safetensors.torch import load_file
from torch import Tensor, nn

from cadtorch._engine.decision.evidence import Evidence
from cadtorch._engine.decision.readout import Readout
from cadtorch._engine.decision.threshold import log_odds
from cadtorch.detectors.weights import SHIPPED

FILE = SHIPPED / "scene_calibration" / "unrolled_net_nothing.safetensors"
_KNOTS = (-9.0, -6.0, -4.0, -2.0, 0.0, 2.0, 4.0, 7.0)
"""The log-odds at which the map may bend."""
_EVIDENCE_LEVELS = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 100.0)
_LEAST_SHARE, _LEAST_POWER = 1e-3, 1e-6
_WIDTH, _FURTHEST, _SAME_WEIGHTS = 64, 6.0, 1e-9


def _log_shares(values: Float[Tensor, "scenes devices"], levels: Tensor) -> Float[Tensor, "scenes levels"]:
    """Of the devices above each level, softly."""
    return ((2 * (values[:, None] - levels[:, None])).sigmoid().mean(-1) + _LEAST_SHARE).log()


def _mean_and_spread(values: Tensor, weights: Tensor) -> list[Tensor]:
    weights = weights / weights.sum(1, keepdim=True).clamp_min(_LEAST_SHARE)
    mean = (weights * values).sum(1)
    return [mean, (weights * (values - mean[:, None]).square()).sum(1).sqrt()]


def description(readout: Readout, evidence: Evidence) -> Float[Tensor, "scenes features"]:
    """What the APs know on average, and how the scores, the evidence and the powers are spread over the devices."""
    scores, shard, estimate = readout.scores, readout.observation.shard, readout.estimate
    assert estimate.situation is not None and estimate.gamma is not None
    sums = shard.total(estimate.situation.nan_to_num(0, 0, 0).sum(1))
    aps = sums[:, -1].clamp_min(1)  # the last feature is 1 at each live AP
    log_power, log_evidence = (
        (shard.at(estimate.gamma, readout.ap) + _LEAST_POWER).log(),
        evidence.surprise.clamp(0, 1e6).log1p(),
    )
    single = [
        aps.log(),
        aps / readout.observation.network_aps,
        evidence.load,
        0 * aps + (readout.fused),
        (scores * (1 - scores)).mean(1),
    ]
    for values in (log_power, log_evidence):
        single += _mean_and_spread(values, scores) + _mean_and_spread(values, 1 - scores)
    knots, levels = (
        torch.tensor(each, dtype=scores.dtype).to(scores.device, non_blocking=True)
        for each in (_KNOTS, _EVIDENCE_LEVELS)
    )
    shares = [_log_shares(log_odds(scores), knots), _log_shares(2 * log_evidence, 2 * levels.log1p())]
    return torch.cat([sums[:, :-1] / aps[:, None], torch.stack(single, 1), *shares], 1)


class SceneCalibration(nn.Module):
    """It starts as the identity. `mean` and `spread` are those of the features that it was fitted to."""

    mean: Tensor
    spread: Tensor

    def __init__(self, mean: Tensor, spread: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", mean)
        self.register_buffer("spread", spread)
        self.hidden = nn.Sequential(nn.Linear(len(mean), _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU())
        self.out = nn.Linear(_WIDTH, len(_KNOTS) + 2)
        nn.init.zeros_(self.out.weight)
        nn.init.zeros_(self.out.bias)

    def forward(self, odds: Float[Tensor, "scenes devices"], scene: Float[Tensor, "scenes features"]) -> Tensor:
        """The log-odds as they hold."""
        outputs = self.out(self.hidden(((scene - self.mean) / self.spread).clamp(-_FURTHEST, _FURTHEST)))
        shift, slopes = outputs[:, :1], (2 * outputs[:, 1:].tanh()).exp()
        stretches = zip((-torch.inf, *_KNOTS), (*_KNOTS, torch.inf), strict=True)
        pieces = [odds.clamp(low, high) - min(max(0, low), high) for low, high in stretches]
        return shift + (torch.stack(pieces, -1) @ slopes[..., None])[..., 0]


def fingerprint(weights: Iterable[Tensor]) -> Tensor:
    return torch.cat([each.detach().flatten() for each in weights]).double().abs().sum()


@functools.cache
def _shipped(device: torch.device, dtype: torch.dtype) -> tuple[SceneCalibration, float]:
    """With the fingerprint of the weights that it was fitted to."""
    tensors = load_file(FILE)
    fitted_to = float(tensors.pop("fingerprint"))
    with torch.device("meta"):  # so that it draws no random numbers
        calibration = SceneCalibration(tensors["mean"], tensors["spread"])
    calibration.load_state_dict({name: each.to(device, dtype) for name, each in tensors.items()}, assign=True)
    return calibration, fitted_to


def probabilities(readout: Readout, evidence: Evidence, weights: Iterable[Tensor]) -> Float[Tensor, "scenes devices"]:
    """The scores themselves, unless the network's `weights` are those that the shipped calibration was fitted to."""
    scores, scene = readout.scores, description(readout, evidence)
    calibration, fitted_to = _shipped(scores.device, scores.dtype)
    if scene.shape[1] != len(calibration.mean):  # a network of another width
        return scores
    found = calibration(log_odds(scores), scene).sigmoid()
    is_fitted = (fingerprint(weights).to(scores.device) / fitted_to - 1).abs() < _SAME_WEIGHTS
    return torch.where(is_fitted & found.isfinite(), found, scores)
