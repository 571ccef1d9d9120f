"""The decision that is made with no labels and no keys."""

import pytest
import torch

import cadtorch
from cadtorch.scenarios import near_far, prach, urban

from helpers import best_aer, make, remade, run, small

DETECTORS = ["cad", "ml_local", "cad_bayes", "unrolled_net"]


@pytest.mark.parametrize("name", DETECTORS)
@pytest.mark.parametrize("active", [0, 1])
@pytest.mark.parametrize("noise", ["known", "auto"])
def test_nobody_or_one_device_brings_few_false_ones(name, active, noise):
    scene = small(active=active, devices=200, pilot_length=16).sample(80, seed=7)
    observation = remade(scene.observation, noise_power="auto") if noise == "auto" else None
    detected = run(make(name), scene, observation).detected
    assert detected[scene.active].all()
    assert detected[~scene.active].float().mean() <= 1e-3


@pytest.mark.parametrize(("aps", "antennas"), [(5, 2), (14, 1), (1, 2)])
def test_an_unknown_noise_at_few_antennas_is_not_taken_for_devices(aps, antennas):
    observation = urban(active=0, aps=aps, antennas=antennas).sample(60, seed=7).observation
    assert make("cad")(remade(observation, noise_power="auto")).detected.float().mean() <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cad", "ml_local"])
def test_one_user_in_a_prach_occasion_is_found_alone(name):
    scene = prach(active=1).sample(10, seed=7)
    detected = run(make(name), scene).detected
    assert detected[scene.active].all()
    assert detected[~scene.active].sum() <= 1


@pytest.mark.slow
def test_a_weak_user_in_a_prach_occasion_is_neither_a_crowd_nor_missed():
    scene = prach(active=1).sample(20)
    scene = scene.select(scene.observation.gains[:, 0][scene.active].argsort()[:4])
    for name, noise in (("ml_local", "auto"), ("cad_bayes", None)):
        assert torch.equal(run(make(name), scene, scene.observation.allowing(noise)).detected, scene.active)


@pytest.mark.parametrize("name", DETECTORS)
def test_under_a_heavy_load_it_is_near_the_best_threshold(name):
    scene = urban().sample(8, seed=7)
    rates = cadtorch.error_rates(run(make(name), scene), scene.active)
    assert rates["aer"] <= 1.3 * rates["aer_best"] + 0.003


def test_an_unknown_noise_power_does_not_tie_a_scene_to_its_batch():
    scene = small().sample(12)
    whole = run(make("cad"), scene, remade(scene.observation, noise_power="auto"))
    alone = run(make("cad"), scene, remade(scene.observation[5:6], noise_power="auto"))
    torch.testing.assert_close(alone.scores[0], whole.scores[5], rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("name", ["cad_bayes", "ml_diffusion"])
@pytest.mark.parametrize("bits", [1, 2])
def test_coarse_messages_are_no_worse_than_none(name, bits):
    scene = urban().sample(6, seed=7)
    coarse, none = (make(name, fronthaul=cadtorch.Fronthaul(**faults)) for faults in ({"bits": bits}, {"link_loss": 1}))
    assert best_aer(coarse, scene) <= 1.1 * best_aer(none, scene)


def test_widely_spread_gains_give_cad_bayes_a_sound_decision():
    scene = near_far().sample(8, seed=101)
    result = run(make("cad_bayes"), scene)
    assert not result.diverged.any()
    assert cadtorch.error_rates(result, scene.active)["aer"] < 0.1


def test_a_blind_cad_declares_weak_devices_that_stand_far_beyond_the_silent():
    scene = near_far().sample(12, seed=7)
    result = run(make("cad"), scene, remade(scene.observation, gains=None, serving_ap=None))
    rates = cadtorch.error_rates(result, scene.active)
    assert rates["aer"] <= 1.3 * rates["aer_best"] + 0.003


def test_the_huber_fit_beats_ml_in_heavy_tailed_noise():
    sizes = {"active": 20, "pilot_length": 40, "antennas": 40, "gain_law": "equal", "snr_db": -3.0}
    scene = cadtorch.scenarios.single_cell(noise_tail=2.5, **sizes).sample(24, seed=7)
    assert best_aer(make("ml_huber"), scene) < best_aer(make("ml_local"), scene) / 2


def test_plain_scores_have_error_rates():
    scores, active = torch.tensor([[0.9, 0.2, 0.4, 0.1]]), [[True, True, False, False]]
    assert cadtorch.error_rates(scores, active) == {"aer_best": 0.5}
    assert cadtorch.error_rates(scores, active, 0.3) == {"aer": 1, "p_miss": 0.5, "p_false_alarm": 0.5, "aer_best": 0.5}
    with pytest.raises(cadtorch.InputError, match="scenes, devices"):
        cadtorch.error_rates(scores[0], active)


def test_a_crowd_of_faint_devices_is_decided_by_the_probabilities():
    scene = urban(snr_db=-15.0).sample(8, seed=7)
    rates = cadtorch.error_rates(run(make("unrolled_net"), scene), scene.active)
    assert rates["aer"] <= 1.1 * rates["aer_best"]
