"""Whether a file's gains are in the units of its signal. It rests on received power alone, and runs no detector."""

import numpy as np
from scipy.special import gammaincinv

from cadtorch._core.scene import Scene

_MARGIN = 10.0
"""How far gains may be off, as estimates are, before their units are doubted."""
_MARGIN_WITH_OTHER_POWER = 1e4
"""Tones, and noise of unknown power, add to what is received."""
_DEEP_FADE = 0.01
"""The chance of a fade deeper than the one allowed for."""
_USUAL_ACTIVITY = 0.1


def gains_warning(scene: Scene) -> str | None:
    """A signal cannot be much stronger than all devices together, nor a sender much stronger than the signal.

    Only APs that clearly hear something count, and most of them must agree, in most scenes.
    """
    observation, allowances = scene.observation, scene.observation.allowances
    assert observation.gains is not None
    gains = (observation.gains * observation.pilot_power()).numpy(force=True)
    received, antennas = observation.received_power().numpy(force=True), observation.antennas.numpy(force=True)
    noise = 0 if observation.noise_power is None else observation.noise_power.numpy(force=True)
    signal = received - noise
    hearing = (signal > noise * np.maximum(1, 6 / np.sqrt(observation.samples * antennas))) & gains.any(-1)
    if 2 * hearing.any(1).sum() < len(hearing):
        return None

    def lacks(senders: np.ndarray | np.bool | bool) -> float:
        """By what factor the signal is stronger than the gains of these devices explain."""
        explained = (gains * senders).sum(-1)
        ratio = np.divide(signal, explained, out=np.full_like(signal, np.inf), where=explained > 0)
        return float(np.quantile(ratio[hearing], 0.5, method="lower"))

    other_power = allowances.tones or allowances.unknown_noise
    margin = _MARGIN_WITH_OTHER_POWER if other_power else _MARGIN
    fade = gammaincinv(antennas, _DEEP_FADE) / antennas
    most = np.where(received > 0, _MARGIN * received / fade, np.inf)
    could_send = (gains <= most[..., None]).all(1, keepdims=True)
    labelled = lacks(scene.active.numpy(force=True)[:, None]) if scene.active is not None else np.inf
    too_low = lacks(True) > margin
    too_high = lacks(could_send) > margin and lacks(True) < 1
    if not (too_low or too_high or labelled < (fade.min() / _MARGIN) or margin / fade.min() < labelled < np.inf):
        return None
    off_db = 10 * np.log10(labelled if labelled < np.inf else lacks(True) / _USUAL_ACTIVITY)
    basis = "by the devices marked active" if labelled < np.inf else "if a tenth of the devices are active"
    return (
        f"Warning: the gains are about {abs(off_db):.0f} dB too {'low' if off_db > 0 else 'high'} for the received "
        f"power, {basis}. They must be received power per unit pilot power, in the units of |y|² and noise_power."
    )
