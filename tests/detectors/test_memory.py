"""Priors, earlier slots, and the payload."""

import math

import pytest
import torch

import cadtorch
from cadtorch._engine.signal.modulation import MODULATIONS, bits_of
from cadtorch.detectors import DETECTORS

from helpers import RUNNABLE, best_aer, make, remade, run, small

WITH_PRIOR = [name for name in RUNNABLE if getattr(DETECTORS[name], "takes_prior", False) and name != "genie"]


def aer_of(detector, scene, observation):
    return cadtorch.error_rates(run(detector, scene, observation), scene.active)["aer_best"]


@pytest.fixture(scope="module")
def slots():
    return small(static=True, stay=0.9, active=15, pilot_length=4).sample(48, seed=7)


@pytest.mark.parametrize("name", WITH_PRIOR)
def test_a_sure_prior_is_honoured(name):
    scene, prior = small().sample(2), torch.full((60,), 0.1)
    prior[:5], prior[5:10] = 0, 1
    result = run(make(name), scene, remade(scene.observation, prior=prior))
    assert result.scores.isfinite().all()
    assert not result.diverged.any()
    assert not result.detected[:, :5].any()
    assert result.detected[:, 5:10].all()


def test_a_prior_outside_0_to_1_is_refused():
    with pytest.raises(cadtorch.InputError, match="prior"):
        remade(small().sample(1).observation, prior=torch.full((60,), 1.1))


def test_the_simulator_keeps_the_activity_and_the_rate_of_staying():
    active = small(stay=0.8, devices=400, active=80, aps=1).sample(200).active
    assert active.float().mean() == pytest.approx(0.2, abs=0.015)
    assert active[1:][active[:-1]].float().mean() == pytest.approx(0.8, abs=0.015)


def test_a_smoother_beats_a_filter_which_beats_each_slot_alone(slots):
    ways = ({"stay": False}, {"memory": "filter"}, {"memory": "smoother"})
    alone, filtered, smoothed = (aer_of(make("cad_bayes"), slots, slots.observation.allowing(**way)) for way in ways)
    assert smoothed < filtered < 0.75 * alone


def test_a_stream_that_is_saved_half_way_gives_the_scores_of_one_call(slots, tmp_path):
    detector, observation = make("cad_bayes"), slots.observation[:8]
    stream = cadtorch.Stream(detector)
    scores = [stream(observation[t : t + 1]).scores for t in range(3)]
    stream.save(tmp_path / "stream.pt")
    scores.append(cadtorch.Stream(detector, saved=tmp_path / "stream.pt")(observation[3:]).scores)
    torch.testing.assert_close(torch.cat(scores), detector(observation).scores)


def test_a_saved_stream_keeps_its_own_stay(slots, tmp_path):
    detector, observation = make("cad_bayes"), slots.observation[:4]
    stream = cadtorch.Stream(detector, stay=0.6)
    stream(observation[:2])
    stream.save(tmp_path / "stream.pt")
    scores = cadtorch.Stream(detector, saved=tmp_path / "stream.pt")(observation[2:]).scores
    torch.testing.assert_close(scores, detector(observation.allowing(stay=0.6)).scores[2:])
    assert cadtorch.Stream(detector, stay=0.9, saved=tmp_path / "stream.pt").stay == 0.9


def test_a_wrong_stay_is_noticed():
    observation = small(static=True, active=12).sample(48).observation
    assert "stay" in " ".join(cadtorch.check_fit(observation.allowing(stay=0.8)).warnings)


def test_rates_and_stay_are_learned_with_no_labels():
    rates = torch.tensor([0.05, 0.4]).repeat_interleave(30)
    scene = small(static=True, stay=0.8, active=None, activity=rates, pilot_length=16).sample(160, seed=7)
    learner = cadtorch.GainLearner()
    learner.add(remade(scene.observation, gains=None, serving_ap=None))
    assert (torch.as_tensor(learner.rates) - scene.active.float().mean(0)).abs().mean() < 0.04
    assert learner.stay == pytest.approx(0.8, abs=0.06)


def test_detection_errors_do_not_make_the_learned_stay_too_low():
    scene = small(static=True, stay=0.8, active=15, pilot_length=5).sample(64, seed=7)
    learner = cadtorch.GainLearner()
    learner.add(remade(scene.observation, gains=None, serving_ap=None))
    assert learner.stay == pytest.approx(0.8, abs=0.05)


@pytest.mark.slow
def test_the_bit_error_rate_of_one_user_is_that_of_rayleigh_fading():
    """With a long pilot the channel is nearly known, and QPSK at one antenna has a closed form."""
    snr = 10.0
    sizes = {"devices": 2, "active": 1, "pilot_length": 64, "antennas": 1, "gain_law": "equal", "snr_db": 10.0}
    scenario = cadtorch.scenarios.single_cell(data_symbols=32, **sizes)
    (row,) = cadtorch.compare(cadtorch.CADBayes(), scenario, scenes=2000, threshold="auto", progress=False).rows
    assert row["ber"] == pytest.approx((1 - math.sqrt(snr / (2 + snr))) / 2, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("modulation", ["qpsk", "bpsk", "16qam"])
def test_joint_receivers_beat_the_plain_one(modulation):
    scenario = small(active=16, pilot_length=6, antennas=8, data_symbols=32, modulation=modulation, snr_db=20.0)
    detectors = {name: make(name) for name in ("cad_bayes", "cad_joint", "joint")}
    plain, between, central = cadtorch.compare(detectors, scenario, scenes=8, threshold="auto", progress=False).rows
    assert max(central["ber"], between["ber"]) < plain["ber"]
    assert between["fronthaul_bytes_per_scene"] > plain["fronthaul_bytes_per_scene"]


def test_coarse_symbols_save_bytes_and_beat_no_messages():
    scenario = small(active=16, pilot_length=6, antennas=4, data_symbols=32)
    faults = {"whole": {}, "coarse": {"bits": 3}, "none": {"link_loss": 1}}
    detectors = {name: make("cad_joint", fronthaul=cadtorch.Fronthaul(**each)) for name, each in faults.items()}
    whole, coarse, none = cadtorch.compare(detectors, scenario, scenes=4, threshold="auto", progress=False).rows
    assert coarse["fronthaul_bytes_per_scene"] < whole["fronthaul_bytes_per_scene"] / 4
    assert coarse["ber"] < none["ber"]


def test_the_data_helps_to_find_who_is_active():
    scene = small(active=16, pilot_length=4, antennas=8, data_symbols=32).sample(8)
    assert best_aer(make("joint"), scene) < best_aer(make("cad_bayes"), scene)


@pytest.mark.parametrize(("kind", "modulation"), [(cadtorch.CADJoint, "qpsk"), (cadtorch.Joint, "16qam")])
@pytest.mark.slow
def test_soft_bits_predict_how_many_bits_are_wrong(kind, modulation):
    scene = cadtorch.scenarios.urban(data_symbols=48, modulation=modulation).sample(1)
    ratios = run(kind(), scene).soft_bits[scene.active]
    is_wrong = (ratios < 0) != bits_of(scene.symbols[scene.active], MODULATIONS[modulation])
    predicted, is_sure = (-ratios.abs()).sigmoid(), ratios.abs() > 4
    assert 0.5 < is_wrong.sum() / predicted.sum() < 2
    assert is_wrong[is_sure].sum() < 2 * predicted[is_sure].sum()
