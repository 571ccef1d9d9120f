"""The threshold and the verdict that decoys give a run of many scenes."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

import cadtorch
from benchmarks.setups import with_strangers
from cadtorch import decide
from cadtorch._engine.decision.fit import Fit
from cadtorch._engine.decision.separation import Separation
from cadtorch.scenarios import prach

from helpers import SMALL, make, small


class Matched(cadtorch.Detector):
    """A user's detector, whose scores have an odd scale and sign."""

    def detect(self, observation, links):
        power = (observation.pilots.mH @ observation.y).abs().square().mean(-1)
        yield cadtorch.Estimate(-1e3 / (1 + power))


@pytest.mark.parametrize(("rate", "shift"), [(0.02, 3.0), (0.3, 1.5)])
def test_the_estimated_aer_is_that_of_the_closed_form(rate, shift):
    generator = np.random.default_rng(0)
    scores = generator.normal(size=40_000) + shift * (generator.random(40_000) < rate)
    found = Separation.of(np.exp(scores), np.exp(generator.normal(size=10_000)))
    threshold = np.sort(scores)[-found.declared[found.aer.argmin()]]
    assert norm.cdf(threshold - shift) + norm.sf(threshold) < 2 * norm.sf(shift / 2) + 0.01
    assert found.aer.min() == pytest.approx(2 * norm.sf(shift / 2), abs=0.05)


@pytest.mark.parametrize("detector", [cadtorch.CAD(), Matched()])
def test_faint_devices_get_a_threshold_near_the_best(detector):
    scene = small(aps=1, devices=100, active=12, snr_db=-9.0, antennas=16, gain_law="equal").sample(48, seed=3)
    alone, pooled = (
        cadtorch.error_rates(each, scene.active)
        for each in (detector(scene.observation), decide(detector, scene.observation))
    )
    assert pooled["aer"] < pooled["aer_best"] + 0.04 < alone["aer"]


@pytest.mark.parametrize("name", ["cad", "cad_bayes"])
def test_with_nobody_active_it_stays_quiet(name):
    for seed in range(3):
        observation = small(active=0, devices=200, aps=2).sample(32, seed=seed).observation
        assert decide(make(name), observation).detected.float().mean() < 2e-3


def test_a_detector_that_is_tied_to_its_devices_keeps_its_own_decision():
    class Tied(Matched):
        def detect(self, observation, links):
            yield cadtorch.Estimate(next(super().detect(observation, links)).ap_scores * torch.ones(60))

    observation = small(devices=60).sample(16).observation
    result = decide(Tied(), observation)
    assert torch.equal(result.detected, Tied()(observation).detected)
    assert "fails with decoy pilots" in result.warnings[-1]


def test_a_stated_rate_of_pursuit_holds():
    observation, detector = small(aps=1).sample(16).observation, cadtorch.Correlator(false_alarm=0.01)
    assert decide(detector, observation).threshold[0] == pytest.approx(np.log(100))


def test_no_decoy_is_a_real_preamble_at_another_delay():
    scene, detector = prach().sample(12), cadtorch.Pursuit()
    with pytest.warns(UserWarning, match="No decoys"):
        threshold = cadtorch.false_alarm_threshold(detector, scene.observation, 0.001)
    assert cadtorch.error_rates(detector(scene.observation), scene.active, threshold)["p_miss"] < 0.02


@pytest.mark.parametrize("strangers", [0, 15])
def test_a_run_on_a_file_ends_with_the_share_that_is_false(cli, strangers, monkeypatch):
    monkeypatch.setattr(
        "cadtorch._tools.evaluation.review.model_fit", lambda *arguments: Fit()
    )  # slow, and tested apart
    scenario = small(aps=1, devices=100, active=6, pilot_length=16, antennas=8, gain_law="equal")
    scene = scenario.sample(32)
    observation = with_strangers(scene, scenario, strangers, 0).observation
    np.savez("capture.npz", y=observation.y, pilots=observation.pilots, noise_power=1.0)
    (row,) = cli.evaluate("data=capture.npz", "check_fit=true")
    detected = np.load(cli.out / "detections.npz")["detected"].astype(bool)
    assert row["estimated_false_share"] == pytest.approx((~scene.active.numpy()[detected]).mean(), abs=0.1)
    assert ("Do not trust the list" in " ".join(row["warnings"])) == bool(strangers)
    assert ("The list can be trusted" in cli.printed) != bool(strangers)


def test_a_simulation_uses_decoys_unless_each_scene_is_to_decide(cli):
    keys = [*SMALL, "scenario.aps=1", "scenario.devices=100", "scenario.active=12", "scenario.antennas=16"]
    keys += ["scenario.snr_db=-9", "scenario.gain_law=equal", "scenes=48"]
    (pooled,), (alone,) = (cli.evaluate(*keys, f"threshold={rule}") for rule in ("auto", "per_scene"))
    assert pooled["aer"] < pooled["aer_best"] + 0.05 < alone["aer"]
