"""These run Sionna itself, on a small network."""

import sys

import numpy as np
import pytest
import torch

from cadtorch import InputError, scenarios
from cadtorch.scenarios import microcell

SIZES = {"aps": 3, "devices": 30, "active": 6, "antennas": 2, "radius_m": 250.0}


def test_a_scene_is_the_same_in_any_batch_and_no_global_state_changes():
    before = torch.get_rng_state()
    batch = scenarios.umi(**SIZES).sample(2)
    assert torch.equal(torch.get_rng_state(), before)

    from sionna.phy import config

    with torch.random.fork_rng():
        config.seed, config.precision = 7, "double"
    theirs = config.torch_rng("cpu").get_state()
    try:
        alone = scenarios.umi(**SIZES).sample(1, start=1)
        assert config.precision == "double"
    finally:
        config.precision = "single"
    assert torch.equal(config.torch_rng("cpu").get_state(), theirs)
    torch.testing.assert_close(alone.observation.y, batch.observation.y[1:], rtol=1e-4, atol=1e-3)
    assert batch.observation.allowances.stated() == {"subcarrier_spacing_hz": 120e3, "max_delay_s": 2.1e-6}


def test_a_link_has_its_gain_and_arrives_no_sooner_than_light():
    lone = {"aps": 20, "devices": 1, "active": 1, "antennas": 2, "pilot_length": 256, "noise_error_db": -100.0}
    scene = scenarios.umi(**lone, snr_db=60.0).sample(8)
    observation = scene.observation
    assert float((observation.received_power() / observation.gains[..., 0]).mean()) == pytest.approx(1, abs=0.1)
    response = (observation.y / observation.pilots).numpy() * np.hanning(256)[:, None]
    profile = (abs(np.fft.ifft(response, axis=2)) ** 2).sum(-1)
    first_s = (profile > 0.1 * profile.max(-1, keepdims=True)).argmax(-1) / (256 * 120e3)
    flight_s = np.linalg.norm(scene.device_positions.numpy() - observation.ap_positions, axis=-1) / 3e8
    assert (first_s - flight_s).min() > -60e-9
    assert abs(np.median(first_s - flight_s)) < 40e-9


def test_far_links_have_the_path_loss_of_the_standard():
    """Table 7.4.1-1 with no line of sight: 35.3 dB a decade, and 7.82 dB of shadowing."""

    def ring(devices, generator):
        return 2000 * np.stack([np.cos(np.arange(devices)), np.sin(np.arange(devices))], 1)

    far = {"ap_positions": [[0, 0]], "device_positions": ring, "devices": 2000, "active": 0, "power_control": 0.0}
    gains_db = 10 * scenarios.umi(**far).sample(1).observation.gains.log10()
    assert float(gains_db.median()) == pytest.approx(10 - 35.3 * np.log10(2000 / 100), abs=0.7)
    assert float(gains_db.std()) == pytest.approx(7.82, abs=0.6)


def test_static_devices_keep_their_gains():
    static = scenarios.umi(**SIZES, static=True)
    assert (static.sample(2).observation.gains == static.sample(1, stream="train").observation.gains).all()


@pytest.mark.parametrize("changes", [{"rician_k_db": 3.0}, {"shadowing_db": 0.0}, {"gains_db": np.zeros((5, 3))}])
def test_keys_that_the_model_sets_are_refused(changes):
    with pytest.raises(InputError, match="does not apply to umi"):
        scenarios.umi(**changes)


def test_without_sionna_the_message_names_the_extra(monkeypatch):
    microcell._sionna.cache_clear()
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    with pytest.raises(InputError, match=r"\.\[umi\]"):
        scenarios.umi(**SIZES).sample(1)
