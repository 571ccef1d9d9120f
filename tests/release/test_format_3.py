"""The files that release 0.3 wrote open, whole. Never regenerate data/release_0_3."""

import csv
import shutil

import numpy as np
import pytest
import torch

import cadtorch
from cadtorch.io import read_scene

from helpers import ROOT, counts

STORED = ROOT / "tests" / "data" / "release_0_3"
SCORES = np.load(STORED / "scores.npz")
SIZES = {"aps": 3, "devices": 24, "active": 4, "pilot_length": 8, "antennas": 4, "radius_m": 600.0}
KEYS = [f"scenario.{key}={value}" for key, value in SIZES.items()]


@pytest.mark.parametrize("name", ["slots.npz", "slots.mat"])
def test_scenes_with_data_and_memory_give_the_stored_scores(name):
    scene = read_scene(STORED / name)
    assert scene.observation.assumptions.stated() == {"adc_bits": 6, "data_symbols": 4, "stay": 0.8}
    assert torch.equal(scene.symbols.abs().sum(-1) > 0, scene.active)
    scores = cadtorch.Joint()(scene.observation.allowing(stay=False)).scores
    np.testing.assert_allclose(scores, SCORES["joint"], rtol=0.01, atol=0.05)


def test_a_stream_goes_on():
    stream = cadtorch.Stream(cadtorch.CADBayes(), saved=STORED / "stream.pt")
    scores = stream(read_scene(STORED / "slots.npz").observation[4:]).scores
    np.testing.assert_allclose(scores, SCORES["stream"], rtol=0.01, atol=0.05)


def test_learned_gains_give_the_stored_scores():
    learner = cadtorch.GainLearner(STORED / "gains.npz")
    scores = cadtorch.CADBayes()(learner.apply(read_scene(STORED / "slots.npz").observation)).scores
    assert learner.slots == 40
    np.testing.assert_allclose(scores, SCORES["learned"], rtol=0.01, atol=0.05)


def test_detections_keep_their_variables_and_columns(cli):
    cli.evaluate(f"data={STORED / 'slots.npz'}", "detector=cad_bayes")
    before, now = (np.load(folder / "detections.npz") for folder in (STORED, cli.out))
    assert {name: now[name].shape for name in before} == {name: before[name].shape for name in before}
    np.testing.assert_allclose(now["scores"], before["scores"], rtol=0.01, atol=0.05)
    before, now = (next(csv.reader((each / "detections.csv").read_text().splitlines())) for each in (STORED, cli.out))
    assert now[: len(before)] == before


def test_a_run_is_extended_to_the_rows_of_a_fresh_one(cli):
    shutil.copytree(STORED / "run", "run")
    arguments = [*KEYS, "scenes=3", "detectors=[cad,cad_bayes]"]
    rows = cli.evaluate(*arguments, out="run")
    assert "began with cadtorch 0.3.0" in " ".join(rows[0]["warnings"])
    for extended, fresh in zip(counts(rows), counts(cli.evaluate(*arguments)), strict=True):
        assert extended == pytest.approx(fresh, rel=2e-3)  # the stored threshold has the rounding of its machine


def test_a_training_run_goes_on(cli):
    shutil.copytree(STORED / "training", "training")
    sizes = ["detector.width=4", "detector.iterations=2", "trainer.validation_scenes=2"]
    folder = cli.train(*KEYS, *sizes, "trainer.max_steps=3")
    assert "Going on" in cli.printed
    assert torch.load(folder / "last.ckpt")["global_step"] == 3
