"""LMMSE estimates of the detected devices' channels, from the powers that a detector found."""

from dataclasses import replace

import torch
from jaxtyping import Bool, Complex
from torch import Tensor
from torch.nn.functional import one_hot

from cadtorch._core.errors import InputError
from cadtorch._core.limits import require_memory
from cadtorch._core.observation import Observation
from cadtorch._core.result import Result
from cadtorch._core.scene import activity_mask
from cadtorch._engine.likelihood import Likelihood
from cadtorch._engine.likelihood.noise import with_noise
from cadtorch._engine.signal import SignalModel

_CHUNK_BYTES = 2**27
_SIGNATURE_STEPS = 15


def _lmmse(observation: Observation, gamma: Tensor, delay: Tensor | None) -> Tensor:
    """Whole-symbol delays are those that the detector found. Any other signatures are fitted here, at its powers."""
    unit, likelihood = observation.normalized(), Likelihood(observation)
    model, state = likelihood.model, likelihood.state
    assert unit.y is not None
    gamma = gamma.clamp_min(0).to(unit.precision)
    only_delays = model.columns * model.sectors == model.delays * model.devices and not model.has_fractional_delays
    if state is not None and delay is not None and only_delays:
        state = replace(state, shares=one_hot(delay, model.delays).mT.to(gamma))
    elif state is not None:
        for _ in range(_SIGNATURE_STEPS):
            _, state = likelihood.step(gamma, state)
    channels = likelihood.channels(unit.y, gamma, state)
    return (channels * observation.unit_gain().sqrt()[..., None]).to(unit.y.dtype)


def estimate_channels(
    observation: Observation, result: Result, detected: Bool[Tensor, "scenes devices"] | None = None
) -> Complex[Tensor, "scenes aps devices antennas"]:
    """√g h of each detected device at each live AP, in the units of y per unit pilot, and 0 for the others.

    Each AP needs only its own signal and γ. Undetected devices count as interference, at the powers found for them.
    Under a frequency offset it is the channel at the pilot's first symbol, and on subcarriers at the first of those.

    Args:
        observation: what the detector was given.
        result: what it returned.
        detected: [scenes, devices], in place of `result.detected`.
    """
    if observation.y is None:
        raise InputError("Channel estimates need the raw signals y; a covariance is not enough.")
    antennas, observation = observation.y.shape[-1], with_noise(observation).observation
    gamma, delay = result.gamma, result.delay
    shape = (observation.scenes, observation.aps, observation.devices)
    if gamma is None:
        raise InputError("Channel estimates need γ, and this detector yields none.")
    if gamma.shape != shape or (delay is not None) != bool(observation.assumptions.max_delay):
        raise InputError("The result does not belong to this observation: their sizes or their max_delay differ.")
    chosen = result.detected if detected is None else activity_mask(detected, shape[::2]).to(gamma.device)
    scene_bytes = 3 * 16 * observation.aps * antennas * SignalModel.of(observation).columns
    require_memory(scene_bytes, "Estimating the channels of one scene", "Use fewer devices or APs.")
    size = max(1, _CHUNK_BYTES // scene_bytes)
    parts = [slice(start, start + size) for start in range(0, observation.scenes, size)]
    channels = torch.cat([_lmmse(observation[at], gamma[at], None if delay is None else delay[at]) for at in parts])
    return channels * (chosen[:, None] & result.alive[..., None])[..., None]
