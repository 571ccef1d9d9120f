"""Counts any detector's bytes, and holds it to the fronthaul's budget. Under a budget, its own count is ignored."""

from collections.abc import Callable, Iterator

from jaxtyping import Int
from torch import Tensor
from torch.nn.functional import pad

from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._engine.network.links import Links
from cadtorch._engine.network.upload import quantized_upload
from cadtorch._engine.runtime.algorithm import Algorithm
from cadtorch._engine.runtime.combinations import JOINT

_CONSENSUS_SHARE = 0.5
"""Of a budget, for the rounds of consensus of a detector that sends something else too."""

Detect = Callable[[Observation, Links], Iterator[Estimate]]


def upload_bytes(
    observation: Observation, links: Links, signals: bool, traits: tuple[str, ...]
) -> Int[Tensor, " scenes"]:
    """What the live APs send to a central unit: Y, or Σ̂ where that is smaller and is enough."""
    length = observation.samples
    floats = 2 * (length + observation.assumptions.data_symbols * (JOINT in traits)) * observation.antennas.long()
    floats = floats if signals else floats.clamp_max(length**2)
    return (links.alive * floats).sum(1) * observation.precision.itemsize


def _with_bytes(estimates: Iterator[Estimate], count: Callable[[], Tensor]) -> Iterator[Estimate]:
    """For those that give no count of their own."""
    for each in estimates:
        is_counted = isinstance(each.fronthaul_bytes, Tensor) or each.fronthaul_bytes
        yield each if is_counted else each._replace(fronthaul_bytes=count())


def metered(detector: Algorithm, detect: Detect, observation: Observation, links: Links) -> Iterator[Estimate]:
    """The estimates of `detect` with their bytes, which stay within any budget. A bound sends none."""
    has_budget = links.fronthaul.budget_kb is not None
    if has_budget:
        links.limit_to(0.0 if detector.topology == "local" else 1 - _CONSENSUS_SHARE * bool(detector.consensus_rounds))
    if detector.topology != "central":
        estimates = detect(observation, links)
        estimates = (each._replace(fronthaul_bytes=0) for each in estimates) if has_budget else estimates
        return _with_bytes(estimates, links.counted)
    if detector.knows == "truth" or getattr(detector, "quantizes_own_upload", False):
        return detect(observation, links)
    signals = detector.needs_signals or bool(observation.assumptions.angular_spread_deg)
    if has_budget:
        return _from_upload(detect, observation, links, signals)
    sent = upload_bytes(observation, links, signals, detector.traits)
    return _with_bytes(detect(observation, links), lambda: sent)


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
            likelihood=None,  # that of the quantised signals, whose powers have other units
            gamma=None if each.gamma is None else each.gamma * noise,
            channels=each.channels * amplitude if signals and each.channels is not None else None,
        )
