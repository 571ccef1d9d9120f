"""The pursuit and its relatives, on scenes."""

import numpy as np
import pytest
import torch

import cadtorch

from helpers import best_aer, run, small


def test_on_prach_it_finds_the_weak_users_that_a_correlator_misses():
    scene = cadtorch.scenarios.prach().sample(40)
    result = run(cadtorch.Pursuit(), scene)
    ours, theirs = (cadtorch.error_rates(each, scene.active) for each in (result, run(cadtorch.Correlator(), scene)))
    assert ours["p_miss"] < 0.02 < 0.3 < theirs["p_miss"]
    assert ours["p_false_alarm"] < 0.003
    errors = (result.delay_s[:, 0].gather(1, scene.transmitters) - scene.delay_s[:, 0]).abs() * 15e3 * 139
    assert errors.median() < 0.02


@pytest.mark.parametrize("kind", [cadtorch.Correlator, cadtorch.Pursuit, cadtorch.CLMP, cadtorch.SOMP])
@pytest.mark.parametrize("aps", [1, 3])
def test_a_silent_device_passes_a_score_as_seldom_as_it_says(kind, aps):
    scene = cadtorch.scenarios.prach(active=0, aps=aps).sample(30)
    assert 0.02 < (run(kind(), scene).ap_scores > -np.log(0.05)).double().mean() < 0.08


def test_it_finds_delays_and_offsets_off_the_grid_beside_a_tone():
    rng, length = np.random.default_rng(0), 48
    pilots = np.exp(2j * np.pi * rng.random((length, 30)))
    times = np.arange(length + 2)[:, None] - np.arange(length)
    y = (rng.normal(size=(50, 4)) + 1j * rng.normal(size=(50, 4))) / 2**0.5
    y += 10 * np.exp(1.234j * np.arange(50))[:, None] * rng.normal(size=4)
    for device, delay, cfo in [(4, 0.37, 0.61), (17, 1.82, -0.93)]:
        pulse = np.sinc(times - delay) * np.cos(0.3 * np.pi * (times - delay)) / (1 - (0.6 * (times - delay)) ** 2)
        sent = pilots[:, device] * np.exp(2j * np.pi * cfo * np.arange(length) / length)
        y += 6 * np.outer(pulse @ sent, np.exp(2j * np.pi * rng.random(4)))
    result = cadtorch.Pursuit()(
        cadtorch.Observation(y[None], pilots, 1.0, max_delay=2, max_cfo=1, rolloff=0.3, tones=True)
    )
    assert result.detected[0].nonzero().flatten().tolist() == [4, 17]
    assert result.delay[0, 0, [4, 17]].tolist() == pytest.approx([0.37, 1.82], abs=0.02)
    assert result.cfo[0, [4, 17]].tolist() == pytest.approx([0.61, -0.93], abs=0.02)


def test_neighbours_find_a_device_that_is_faint_at_each():
    scene = cadtorch.scenarios.prach(aps=5, gain_law="equal", snr_db=-19.0).sample(12)
    assert best_aer(cadtorch.Pursuit(), scene) < 0.7 * best_aer(cadtorch.Pursuit(neighbors=1), scene)


def test_somp_fits_the_picked_columns_by_least_squares():
    scene = small(aps=1, gain_law="equal", active=3, pilot_length=20, snr_db=20.0).sample(1)
    seen, picked = scene.observation.normalized(), scene.active[0]
    fitted = torch.linalg.lstsq(seen.pilots[:, picked], seen.y[0, 0]).solution.abs().square().mean(-1)
    torch.testing.assert_close(run(cadtorch.SOMP(iterations=3), scene).gamma[0, 0, picked], fitted, rtol=1e-3, atol=0)
