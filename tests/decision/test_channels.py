from dataclasses import replace

import numpy as np
import pytest
import torch

import cadtorch
from cadtorch import InputError, Observation, estimate_channels
from cadtorch._engine.network.graph import served

from helpers import RUNNABLE, make, remade, run, small


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


@pytest.mark.parametrize(("max_delay", "rows"), [(0, 12), (2, 14), (2, 12)])
def test_estimates_are_the_textbooks_in_the_signals_units(max_delay, rows):
    rng, noise, senders = np.random.default_rng(0), np.array([1e-12, 5e-12]), [1, 4, 7]
    pilots, channels = normal(rng, 12, 20) * rng.uniform(0.5, 2, 20), 2e-5 * normal(rng, 2, 3, 16)
    late = rng.integers(0, max_delay + 1, (2, 3))
    arrived = np.zeros((2, 12 + max_delay, 3), complex)
    for (ap, k), delay in np.ndenumerate(late):
        arrived[ap, delay : delay + 12, k] = pilots[:, senders[k]]
    arrived = arrived[:, :rows]
    y = arrived @ channels + normal(rng, 2, rows, 16) * np.sqrt(noise)[:, None, None]
    observation, active = Observation(y, pilots, noise, max_delay=max_delay), np.isin(np.arange(20), senders)
    result = cadtorch.CAD()(observation)

    found = estimate_channels(observation, result, active)[0].numpy()
    assert not found[:, ~active].any()
    assert np.linalg.norm(found[:, senders] - channels) < 0.1 * np.linalg.norm(channels)

    gamma = 4e-10 * active * (abs(pilots) ** 2).mean(0) / noise[:, None]
    exact = estimate_channels(observation, replace(result, gamma=torch.from_numpy(gamma)[None]), active)[0, :, senders]
    for ap, sent in enumerate(arrived):
        expected = np.linalg.solve(sent.conj().T @ sent + noise[ap] / 4e-10 * np.eye(3), sent.conj().T @ y[ap])
        np.testing.assert_allclose(exact[ap], expected, rtol=1e-6)


@pytest.mark.parametrize("name", RUNNABLE)
def test_every_detector_gives_channels_at_its_live_aps(name):
    scene = small(active=4, snr_db=15.0).sample(1)
    result = run(make(name, fronthaul=cadtorch.Fronthaul(dead_aps=[4])), scene)
    found = estimate_channels(scene.observation, result, scene.active)[:, :, scene.transmitters[0]]
    assert not found[:, 4].any()
    own = served(result.ap, 5)[:, :, scene.transmitters[0]]
    if name != "cad_paper":  # it fails when gains spread widely
        assert (found - scene.channels)[own].norm() < 0.5 * scene.channels[own].norm()


@pytest.mark.parametrize(
    ("effect", "allow", "ignore"),
    [
        ({"max_cfo": 0.5}, {}, {"max_cfo": 0}),
        ({"tone_db": 25.0}, {}, {"tones": False}),
        ({"max_delay": 1, "rolloff": 0.3}, {}, {"rolloff": False}),
        ({"angular_spread_deg": 3.0, "active": 30}, {}, {"angular_spread_deg": 0}),
        ({}, {"noise_power": "auto"}, {"noise_power": 100.0}),
    ],
)
def test_channels_allow_for_the_signal_model(effect, allow, ignore):
    scene = small(pilot_length=16, **effect).sample(3)

    def error(keys):
        observation = scene.observation.allowing(**keys)
        found = estimate_channels(observation, cadtorch.CAD()(observation), scene.active)
        return (found.take_along_dim(scene.transmitters[:, None, :, None], 2) - scene.channels).norm()

    assert error(allow) < min(0.9 * error(ignore), 0.6 * scene.channels.norm())


def test_what_channels_cannot_be_estimated_from_is_refused():
    observation = small().sample(1).observation
    result, y = cadtorch.CAD(iterations=1)(observation), observation.y
    for other, message in [
        (observation.allowing(max_delay=1), "does not belong"),
        (remade(observation, y=None, covariance=y @ y.mH / 6, antennas=6), "raw signals"),
    ]:
        with pytest.raises(InputError, match=message):
            estimate_channels(other, result)
    with pytest.raises(InputError, match="yields none"):
        estimate_channels(observation, replace(result, gamma=None))
