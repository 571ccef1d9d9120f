"""LMMSE estimates of the detected devices' channels, from the powers that a detector found."""

import torch
from jaxtyping import Bool, Complex
from torch import Tensor
from torch.nn.functional import pad

from cadtorch.core.errors import InputError
from cadtorch.core.limits import require_memory
from cadtorch.core.observation import Observation
from cadtorch.core.result import Result
from cadtorch.core.scene import activity_mask

_CHUNK_BYTES = 2**27


def check_estimable(observation: Observation) -> None:
    """Raise unless one vector for each link describes the signal."""
    if observation.y is None:
        raise InputError("Channel estimates need the raw signals y; a covariance is not enough.")
    if observation.allowances.unknown_noise:
        raise InputError("Channel estimates need the noise power. State it, in place of noise_power=auto.")
    cure = "They allow for max_delay alone; set the others to 0 or false to ignore them."
    observation.allowances.changed(max_delay=0, angular_spread_deg=0).refuse("Channel estimates", cure)


def _as_received(observation: Observation, delay: Tensor | None) -> Complex[Tensor, "scenes aps samples devices"]:
    """Each pilot as late as it reaches each AP. With no delays, the first two axes broadcast."""
    pilots = observation.pilots.to(torch.complex128)
    pilots = pilots[None, None] if pilots.ndim == 2 else pilots[:, None]
    if delay is None:
        return pilots
    longest = observation.allowances.max_delay
    rows = torch.arange(observation.samples, device=delay.device)[:, None] + longest - delay[:, :, None]
    return pad(pilots, (0, 0, longest, longest)).expand(*delay.shape[:2], -1, -1).gather(2, rows)


def _lmmse(observation: Observation, gamma: Tensor, delay: Tensor | None) -> Tensor:
    """Γ Sᴴ Σ⁻¹ Y, in float64, as Σ spans the whole range of the gains."""
    unit = observation.normalized()
    assert unit.y is not None
    pilots = _as_received(unit, delay)
    weighted = pilots * gamma.clamp_min(0)[:, :, None]
    covariance = weighted @ pilots.mH + torch.eye(unit.samples, device=unit.device)
    channels = weighted.mH @ torch.linalg.solve_ex(covariance, unit.y.to(torch.complex128)).result
    scale = observation.unit_gain().sqrt()
    return (channels * scale[..., None]).to(unit.y.dtype)


def estimate_channels(
    observation: Observation, result: Result, detected: Bool[Tensor, "scenes devices"] | None = None
) -> Complex[Tensor, "scenes aps devices antennas"]:
    """√g h of each detected device at each live AP, in the units of y per unit pilot, and 0 for the others.

    Each AP needs only its own signal and γ. Undetected devices count as interference, at the powers found for them.

    Args:
        observation: what the detector was given.
        result: what it returned.
        detected: [scenes, devices], in place of `result.detected`.
    """
    check_estimable(observation)
    gamma, delay = result.gamma, result.delay
    shape = (observation.scenes, observation.aps, observation.devices)
    if gamma is None:
        raise InputError("Channel estimates need γ, and this detector yields none.")
    if gamma.shape != shape or (delay is not None) != bool(observation.allowances.max_delay):
        raise InputError("The result does not belong to this observation: their sizes or their max_delay differ.")
    chosen = result.detected if detected is None else activity_mask(detected, shape[::2]).to(gamma.device)
    scene_bytes = 3 * 16 * observation.aps * observation.samples * observation.devices
    require_memory(scene_bytes, "Estimating the channels of one scene", "Use fewer devices or APs.")
    size = max(1, _CHUNK_BYTES // scene_bytes)
    parts = [slice(start, start + size) for start in range(0, observation.scenes, size)]
    channels = torch.cat([_lmmse(observation[at], gamma[at], None if delay is None else delay[at]) for at in parts])
    return channels * (chosen[:, None] & result.alive[..., None])[..., None]
