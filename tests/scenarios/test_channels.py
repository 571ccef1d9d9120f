"""Measured channels, the covariances that the simulator states, the near field and Doppler."""

import numpy as np
import pytest
import scipy.io
import scipy.special
import torch

import cadtorch
from cadtorch import InputError
from cadtorch._core.correlation import Correlation
from cadtorch.scenarios import measured, urban

from helpers import small

SIZES = {"active": 3, "pilot_length": 6}


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]


def survey(*snapshots):
    """Of 2 APs, 9 devices and 3 antennas, in volts and with path loss."""
    return 1e-4 * normal(*snapshots, 2, 9, 3) * np.logspace(0, -1, 18).reshape(2, 9, 1)


def test_a_scene_holds_the_measured_channels_with_one_phase_for_each_device():
    scene = measured(channels=survey(), snr_db=7.0, **SIZES).sample(4)
    scaled = survey() * np.sqrt(10**0.7 / np.mean(abs(survey()) ** 2))
    turns = scene.channels.numpy() / scaled[:, scene.transmitters].transpose(1, 0, 2, 3)
    np.testing.assert_allclose(turns, np.broadcast_to(turns[:, :1, :, :1], turns.shape), atol=1e-4)
    np.testing.assert_allclose(abs(turns), 1, atol=1e-4)
    assert len(np.unique(np.angle(turns[:, 0, :, 0]).round(3))) == 12
    expected = scaled[..., None] * scaled[..., None, :].conj()
    np.testing.assert_allclose(scene.observation.channel_covariance[3], expected, rtol=1e-3, atol=1e-4)


def test_each_scene_draws_one_snapshot_for_all_links():
    channels = np.stack([np.ones((2, 9, 3)), 2 * np.ones((2, 9, 3))]) + 0j
    power = measured(channels=channels, snr_db=0.0, **SIZES).sample(40).channels.abs().square().flatten(1)
    assert set(power.double().numpy().round(3).ravel()) == {0.4, 1.6}
    assert (power.std(1) < 1e-5).all()


@pytest.mark.parametrize("static", [False, True])
def test_fewer_devices_are_distinct_positions_with_their_own_gains(static):
    scenario = measured(channels=survey(), devices=5, static=static, **SIZES)
    scene = scenario.sample(3)
    gains = scene.observation.gains
    assert all(len(each[0].unique()) == 5 for each in gains)
    assert torch.equal(gains[0], gains[1]) == static
    own = gains.gather(2, scene.transmitters[:, None].expand(-1, 2, -1))
    torch.testing.assert_close(scene.channels.abs().square().mean(-1), own)
    torch.testing.assert_close(scenario.sample(1, start=2).observation.y, scene.observation.y[2:])


def test_fading_takes_the_same_arrays_under_the_scenarios_gains():
    scene = urban(fading=survey(), **SIZES).sample(2)
    assert scene.observation.gains.shape == (2, 2, 9)
    torch.testing.assert_close(scene.observation.gains.amax(1), torch.full((2, 9), 10.0))
    own = scene.observation.gains.gather(2, scene.transmitters[:, None].expand(-1, 2, -1))
    torch.testing.assert_close(scene.channels.abs().square().mean(-1), own)


@pytest.mark.parametrize(
    "effect",
    [
        {"angular_spread_deg": 15.0},
        {"rician_k_db": 3.0},
        {"rician_k_db": 3.0, "angular_spread_deg": 15.0, "wavelength_m": 200.0},
        {"rician_k_db": 0.0, "angular_spread_deg": 15.0, "max_doppler": 0.3},
        {"fading": normal(20, 3) * [1, 1.2, 0.8] + normal(20, 1, seed=1)},
        {"fading": survey(5)[:, :, :2]},
    ],
)
def test_the_stated_covariance_is_that_of_the_drawn_channels(effect):
    scene = small(aps=2, devices=2, active=2, antennas=3, static=True, **effect).sample(4000)
    channels = scene.channels.take_along_dim(scene.transmitters.argsort(1)[:, None, :, None], 2)
    drawn = (channels[..., None] * channels[..., None, :].conj()).mean(0)
    error = (drawn - scene.observation[:1].channel_covariance[0]) / scene.observation.gains[0, ..., None, None]
    assert error.abs().max() < 0.07


def test_the_near_field_follows_each_antennas_distance():
    place, wavelength = np.array([[2.0, 1.5]]), 0.1
    keys = {"ap_positions": [[0, 0]], "device_positions": lambda *_: place, "devices": 1, "active": 1, "antennas": 64}
    channel = urban(**keys, rician_k_db=100.0, wavelength_m=wavelength).sample(1).channels[0, 0, 0].numpy()
    antennas = np.stack([np.zeros(64), np.arange(64) * wavelength / 2], 1)
    distance = np.linalg.norm(antennas - place, axis=1)
    np.testing.assert_allclose(
        channel / channel[0], np.exp(2j * np.pi * (distance[0] - distance) / wavelength), atol=2e-3
    )


def test_covariances_are_not_built_for_a_detector_that_does_not_ask(monkeypatch):
    monkeypatch.setattr(Correlation, "matrices", lambda *_: pytest.fail("built"))
    scenario = small(angular_spread_deg=10.0)
    seen = cadtorch.Observation.join([scenario.sample(1, start=start).observation for start in (0, 1)])
    assert cadtorch.CADBayes(iterations=2)(seen).scores.shape == (2, 60)


def test_joined_scenes_keep_their_own_covariances():
    parts = [small(rician_k_db=level, static=True).sample(2).observation for level in (0.0, 10.0)]
    joined = cadtorch.Observation.join(parts)
    torch.testing.assert_close(joined.channel_covariance, torch.cat([part.channel_covariance for part in parts]))


@pytest.mark.parametrize("effect", [{}, {"rician_k_db": 3.0}])
def test_channels_fade_through_the_pilot_and_the_data_by_jakes_model(effect):
    keys = {"aps": 1, "devices": 1, "active": 1, "antennas": 4, "snr_db": 60.0, "pilots": np.ones((8, 1))}
    scene = urban(**keys, max_doppler=0.7, data_symbols=8, **effect).sample(3000)
    fading = scene.observation.y[:, 0] / torch.cat([torch.ones(3000, 8), scene.symbols[:, 0]], 1)[..., None] / 1e3
    found = (fading * fading[:, :1].conj()).mean((0, 2))
    np.testing.assert_allclose(found, scipy.special.j0(2 * np.pi * 0.7 * np.arange(16) / 8), atol=0.04)
    torch.testing.assert_close(fading[:, 0], scene.channels[:, 0, 0] / 1e3, rtol=0, atol=0.01)


@pytest.mark.parametrize(("scale", "power"), [(2**0.5, "(1.9|2)"), (1e-3, "(9.9|1)")])
def test_a_fading_function_of_another_power_is_refused(scale, power):
    with pytest.raises(InputError, match=f"mean power of {power}"):
        small(fading=lambda _, generator: scale * normal(5, 60, 6, seed=generator)).sample(1)


def test_a_fading_function_with_few_links_is_not_refused_by_chance():
    keys = {"aps": 1, "devices": 2, "active": 1, "antennas": 1}
    for seed in range(20):
        assert len(small(**keys, fading=lambda _, generator: normal(1, 2, 1, seed=generator)).sample(1, seed)) == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"channels": survey().real}, "must be complex"),
        ({"channels": survey()[0]}, r"shape \[9, 3\]"),
        ({"channels": np.where(np.arange(9)[:, None] == 4, np.nan, survey())}, "AP 0 and device 4"),
        ({"channels": 0 * survey()}, "only zeros"),
        ({"channels": survey(), "devices": 10}, "cannot be 10 devices"),
        ({"channels": survey(), "ap_positions": np.eye(3)}, "3 AP positions"),
        ({"channels": survey(), "gains_db": np.zeros((9, 2))}, "either gains or channels"),
        ({"channels": survey(), "rician_k_db": 3.0}, "place of scenario.rician_k_db"),
        ({"gains_db": np.zeros((8, 2)), "fading": survey()}, "8 rows"),
        ({"gains_db": np.zeros((8, 2)), "rician_k_db": 3.0, "wavelength_m": 1.0}, "positions"),
        ({"channels": survey(), "max_doppler": 100.0}, "cycles over the pilot"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        measured(**keys | SIZES)


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["npz", "mat"])
def test_both_commands_take_channels_and_their_export_gives_the_same_errors(cli, ending):
    arrays = {"channels": normal(3, 80, 4), "ap_positions": np.arange(6.0).reshape(3, 2)}
    np.savez("survey.npz", **arrays)
    scipy.io.savemat("survey.mat", arrays)
    keys = ["scenario=measured", f"scenario.channels=survey.{ending}", "scenario.devices=60", "scenario.pilot_length=6"]
    run = ["detectors=[cad_bayes,cad_spatial]", "scenes=4", "threshold=auto"]
    white, spatial = cli.evaluate(*keys, *run, "channels=true", f"export=scenes.{ending}")
    assert spatial["knows"] == "covariances"
    assert spatial["aer"] < 0.03 < white["aer"]
    assert spatial["nmse"] < 0.3 * white["nmse"]
    assert [row["aer"] for row in cli.evaluate(f"data=scenes.{ending}", *run)] == [white["aer"], spatial["aer"]]
    if ending == "npz":
        steps = ["detector=cad_spatial", "detector.iterations=3", "trainer.max_steps=3", "trainer.validation_scenes=2"]
        trained = cadtorch.load_detector(cli.train(*keys, *steps) / "last.ckpt")
        assert trained.layers[0].log_factors.abs().max() > 0
