"""The metrics that are read from the ROC, against sorting; and their intervals, against scores of a known law."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.stats
import torch

import cadtorch
from cadtorch._tools.evaluation.columns import flat

from helpers import SMALL, small


@dataclass(eq=False, kw_only=True)
class Given(cadtorch.Detector):
    scores: torch.Tensor

    def detect(self, observation, links):
        yield cadtorch.Estimate(self.scores[observation.scene_index][:, None])


def compared(active, *scores, **options):
    scenes, devices = active.shape
    scene = cadtorch.Scene(cadtorch.Observation(torch.ones(scenes, 1, 1, 1), torch.ones(1, devices), 1.0), active)
    detectors = {str(index): Given(scores=torch.as_tensor(each).float()) for index, each in enumerate(scores)}
    return cadtorch.compare(detectors, scene, progress=False, **options)


@pytest.mark.parametrize("decimals", [1, 6])
def test_the_metrics_equal_those_of_sorting(decimals):
    random = np.random.default_rng(0)
    active = random.random((40, 400)) < 0.2
    scores = (random.normal(size=active.shape) + 2.5 * active).round(decimals).astype(np.float32)
    (row,) = compared(active, scores, batch_size=7).rows
    silent, sent = np.sort(scores[~active])[::-1], scores[active]
    for rate, value in row["p_miss_at"].items():
        assert value == pytest.approx((sent <= silent[int(float(rate) * len(silent))]).mean(), abs=1e-12)
    rates = np.array([((sent <= each).mean(), (silent > each).mean()) for each in np.unique(scores)])
    assert rates.min(1).max() <= row["equal_error_rate"] <= rates.max(1).min()
    assert row["equal_error_rate"] == pytest.approx(scipy.stats.norm.sf(1.25), rel=0.08)


def test_too_few_silent_devices_give_no_number_and_a_note():
    active = np.arange(1200).reshape(4, 300) % 10 == 0
    results = compared(active, np.random.default_rng(0).normal(size=active.shape) + active)
    (row,) = results.rows
    assert row["p_miss_at"]["0.001"] is row["p_miss_at_interval"]["0.001"] is None
    assert row["p_miss_at"]["0.01"] > row["p_miss_at"]["0.1"] > 0
    assert "false-alarm rate of 0.001 needs 10,000 silent devices" in repr(results)
    with pytest.raises(cadtorch.InputError, match="needs 10,000 silent devices"):
        results.plot("p_miss_at_0.001")
    (row,) = compared(active & False, np.zeros(active.shape)).rows
    assert row["equal_error_rate"] is row["p_miss_at"]["0.1"] is None


@pytest.mark.slow
def test_intervals_cover_when_scenes_differ_and_pairing_narrows_a_difference():
    """Each scene shifts its scores by N(0, 0.5²), so that over all scenes they are normal with this spread."""
    random, spread, runs = np.random.default_rng(1), np.hypot(1, 0.5), 50
    tail = scipy.stats.norm.sf
    truth = {"equal_error_rate": tail(1.5 / spread), "p_miss_at_0.1": tail(3 / spread - scipy.stats.norm.isf(0.1))}
    difference = tail(1.3 / spread) - tail(1.5 / spread)
    covered, narrowing = dict.fromkeys([*truth, "difference"], 0), []
    active = np.tile(np.arange(150) < 50, (20, 1))
    for _ in range(runs):
        noise = random.normal(size=active.shape) + 0.5 * random.normal(size=(len(active), 1))
        results = compared(active, noise + 3 * active, noise + 2.8 * active, threshold=1.5)
        for name, value in truth.items():
            low, high = flat(results.rows[0])[f"{name}_interval"]
            covered[name] += low <= value <= high
        low, high = results.rows[1]["aer_difference_interval"]
        covered["difference"] += low <= difference <= high
        narrowing.append((high - low) / np.ptp(results.rows[1]["aer_interval"]))
    assert min(covered.values()) >= 0.88 * runs
    assert np.mean(narrowing) < 0.6
    (found,) = results.difference("1", "0")
    assert found == {
        "difference": pytest.approx(results.rows[1]["aer"] - results.rows[0]["aer"]),
        "interval": [low, high],
    }


def test_the_blind_read_out_is_that_of_a_file_with_no_gains_and_no_association(cli):
    arguments = ["detectors=[cad,unrolled_net,ml_local]", "scenes=6"]
    simulated = cli.evaluate(*arguments, *SMALL, "scenario.snr_db=0", "export=all.npz")
    np.savez(
        "bare.npz", **{key: each for key, each in np.load("all.npz").items() if key not in ("gains", "serving_ap")}
    )
    from_file = cli.evaluate(*arguments, "data=bare.npz")
    for told, blind in zip(simulated, from_file, strict=True):
        assert (told["read_at"], blind["read_at"]) == ("serving_ap", "strongest_ap")
        assert told["aer_best_blind"] == pytest.approx(blind["aer_best"]) == blind["aer_best_blind"]
        assert told["aer_auto_blind"] == pytest.approx(blind["aer"])
        assert told["false_alarms_blind"] == blind["false_alarms"]
    assert simulated[0]["aer_best_blind"] != simulated[0]["aer_best"]
    assert simulated[1]["aer_auto_blind"] != simulated[1]["aer"]
    assert "AER, the activity error rate" in cli.printed


def test_a_lone_ap_has_one_read_out(cli):
    for row in cli.evaluate("detectors=[cad,unrolled_net]", "scenario=single_cell", "scenes=2", "threshold=auto"):
        assert (row["aer_best_blind"], row["aer_auto_blind"]) == pytest.approx((row["aer_best"], row["aer"]))


def test_a_central_detector_has_one_read_out():
    (row,) = cadtorch.compare(cadtorch.MLCentral(), small(snr_db=-6.0), 4, progress=False).rows
    assert row["read_at"] == "central"
    assert row["aer_best"] == row["aer_best_blind"] > 0
