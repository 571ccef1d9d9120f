"""Holding any detector to the fronthaul's budget. The bytes reported are those counted here, never its own."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from torch.nn.functional import pad

from cadtorch.core.observation import Observation
from cadtorch.core.result import Estimate
from cadtorch.network.fronthaul import Links
from cadtorch.network.upload import quantized_upload

if TYPE_CHECKING:
    from cadtorch.detectors.base import Detector

_CONSENSUS_SHARE = 0.5
"""Of a budget, for the rounds of consensus of a detector that sends something else too."""

Detect = Callable[[Observation, Links], Iterator[Estimate]]


def within_budget(detector: "Detector", detect: Detect, observation: Observation, links: Links) -> Iterator[Estimate]:
    """The estimates of `detect`, from no more bytes than the budget. A bound is not held to it."""
    if links.fronthaul.budget_kb is None:
        return detect(observation, links)
    share = 0.0 if detector.topology == "local" else 1 - _CONSENSUS_SHARE if detector.consensus_rounds else 1.0
    links.limit_to(share)
    if detector.topology != "central":
        return (each._replace(fronthaul_bytes=links.counted(0)) for each in detect(observation, links))
    if detector.knows == "truth" or getattr(detector, "quantizes_own_upload", False):
        return detect(observation, links)
    signals = detector.needs_signals or bool(observation.allowances.angular_spread_deg)
    return _from_upload(detect, observation, links, signals)


def _from_upload(detect: Detect, observation: Observation, links: Links, signals: bool) -> Iterator[Estimate]:
    """Detect from the quantised signals. Where the gains are known, the rounding is counted as noise beside them."""
    assert links.fronthaul.budget_kb is not None
    upload = quantized_upload(observation, links.fronthaul.budget_kb, links.share, signals)
    gains, sent = observation.gains, (upload.size * links.alive).sum(1)
    noise = 1 + upload.distortion[..., None] * (gains is not None)
    amplitude = noise.sqrt()[..., None]
    signal = upload.signal / amplitude
    if observation.y is None:
        decoded = observation.replace(covariance=signal @ signal.mH / observation.antennas[:, None, None])
    else:
        decoded = observation.replace(y=pad(signal, (0, observation.y.shape[-1] - signal.shape[-1])))
    for each in detect(decoded.replace(gains=None if gains is None else gains / noise), links.unlimited()):
        yield each._replace(
            fronthaul_bytes=sent,
            gamma=None if each.gamma is None else each.gamma * noise,
            channels=each.channels * amplitude if signals and each.channels is not None else None,
        )
