"""Files that a release wrote must open, whole, in every later one. Never regenerate those in data/format_1."""

import shutil

import numpy as np
import pytest
import torch

import cadtorch
from cadtorch.io import read_scene
from cadtorch.report.results import Results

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
