"""Files that a release wrote must open, whole, in every later one. Never regenerate those in data/format_1."""

import shutil

import numpy as np
import pytest
import torch

import cadtorch
from cadtorch._tools.report.results import Results
from cadtorch.io import read_scene

from helpers import ROOT, SMALL, counts

STORED = ROOT / "tests" / "data" / "format_1"


@pytest.mark.parametrize("scenes", ["scenes.npz", "scenes.mat"])
@pytest.mark.parametrize("weights", ["last.ckpt", "last.safetensors"])
def test_stored_weights_give_the_stored_scores_on_the_stored_scenes(scenes, weights):
    result = cadtorch.load_detector(STORED / weights)(read_scene(STORED / scenes).observation)
    torch.testing.assert_close(
        result.scores, torch.from_numpy(np.load(STORED / "detections.npz")["scores"]), rtol=0, atol=2e-3
    )


def test_stored_results_load_and_their_run_goes_on(cli):
    shutil.copytree(STORED / "run", "run")
    stored = Results.load("run")
    assert (stored.rows[0]["scenes"], len(stored.curves[0]["aer_by_iteration"])) == (2, 2)
    rows = cli.evaluate(*SMALL, "scenes=2", "detector.iterations=2", out="run")
    assert counts(rows) == counts(stored.rows)
    assert rows[0]["seconds_per_scene"] == stored.rows[0]["seconds_per_scene"]


def test_a_stored_run_can_be_extended_and_claims_nothing_that_its_first_scenes_lack(cli):
    shutil.copytree(STORED / "run", "run")
    arguments = [*SMALL, "scenes=5", "detector.iterations=2"]
    (row,) = cli.evaluate(*arguments, out="run")
    (fresh,) = cli.evaluate(*arguments)
    assert counts([row])[0] == pytest.approx(counts([fresh])[0])
    assert row["aer_best_blind"] is None
    assert fresh["aer_best_blind"] > 0


def test_a_stored_run_refuses_a_key_that_its_release_lacked(cli):
    shutil.copytree(STORED / "run", "run")
    message = cli.error(*SMALL, "scenes=2", "detector.iterations=2", "scenario.adc_bits=3", "out=run")
    assert "scenario.adc_bits was None, and is now 3" in message


def test_stored_results_are_drawn():
    stored = Results.load(STORED / "run")
    assert stored.plot("aer_vs_iteration").axes[0].lines[0].get_ydata()[0] == stored.curves[0]["aer_by_iteration"][0]
    assert stored.rows[0]["warnings"] == []
    assert "cad" in repr(stored)


def test_a_run_of_format_2_is_extended_to_the_rows_of_a_fresh_one(cli):
    """Never regenerate data/release_0_2."""
    shutil.copytree(STORED.parent / "release_0_2" / "run", "run")
    assert Results.load("run").difference("cad", "ml_local")[0]["interval"]
    arguments = [*SMALL, "scenes=3", "detectors=[cad,ml_local]", "threshold=auto"]
    for extended, fresh in zip(cli.evaluate(*arguments, out="run"), cli.evaluate(*arguments), strict=True):
        for key in ("active_devices", "aer_best", "aer_best_blind"):  # its automatic decision was another
            assert extended[key] == pytest.approx(fresh[key])
        assert "mix the two" in " ".join(extended["warnings"])


def test_stored_calibrated_weights_give_the_stored_scores():
    folder = STORED.parent / "release_0_2"
    scores = cadtorch.load_detector(folder / "calibrated.safetensors")(
        read_scene(STORED / "scenes.npz").observation
    ).scores
    np.testing.assert_allclose(scores, np.load(folder / "scores.npy"), atol=2e-3)


@pytest.mark.parametrize("name", ["late.npz", "late.mat"])
def test_stored_scenes_with_delays_and_offsets_give_the_stored_scores(name):
    folder = STORED.parent / "release_0_2"
    scores = cadtorch.CAD()(read_scene(folder / name).observation).scores
    np.testing.assert_allclose(scores, np.load(folder / "late_scores.npy"), rtol=0.02, atol=1e-3)


def test_stored_coded_frames_are_decoded(cli):
    (row,) = cli.evaluate(f"data={STORED.parent / 'release_0_2' / 'coded_frames.npz'}", "receiver.list_sizes=[4]")
    assert (row["messages"], row["p_error"]) == (4, 0)


def test_a_training_run_of_format_2_goes_on(cli):
    shutil.copytree(STORED.parent / "release_0_2" / "training", "training")
    sizes = {"aps": 3, "devices": 24, "active": 4, "pilot_length": 8, "antennas": 4}
    keys = [f"scenario.{key}={value}" for key, value in sizes.items()]
    keys += ["detector.width=4", "detector.iterations=2", "trainer.validation_scenes=2", "trainer.max_steps=3"]
    folder = cli.train(*keys)
    assert "Going on" in cli.printed
    assert torch.load(folder / "last.ckpt")["global_step"] == 3
