"""Everything of each release still works. data/release_* were written by those releases: never regenerate them."""

import json
import runpy
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import cadtorch

from helpers import ROOT, SMALL

STORED = ROOT / "tests" / "data" / "release_0_1"
RECORDS = [json.loads(path.read_text()) for path in sorted(STORED.parent.glob("release_*/surface*.json"))]
surface = SimpleNamespace(**runpy.run_path(Path(__file__).with_name("surface.py")))


AUTOMATIC_SPARSITY = (1.25, 0.38)
"""These defaults stood for "automatic", which None now says."""


def is_kept(key, before, now):
    return now == before or (key.endswith("sparsity") and str(now) == "None" and float(before) in AUTOMATIC_SPARSITY)


def released(part):
    """Each entry of this part, from every release."""
    return [entry for record in RECORDS for entry in record.get(part, {}).items()]


def test_every_public_name_takes_the_same_arguments():
    now = surface.names()
    for name, before in released("names"):
        assert set(before["members"]) <= set(now[name]["members"]), name
        old, new = ({each[0]: each[1:] for each in record["parameters"]} for record in (before, now[name]))
        for key, (kind, default) in old.items():
            assert new[key][0] == kind, (name, key)
            assert is_kept(key, default, new[key][1]) or (default in ("<factory>", "") and new[key][1]), (name, key)
        by_position = [[key for key, (kind, _) in each.items() if kind.startswith("POS")] for each in (old, new)]
        assert by_position[1][: len(by_position[0])] == by_position[0], name
        assert all(default or kind.startswith("VAR") for key, (kind, default) in new.items() if key not in old), name


def test_every_config_key_stands_with_its_default():
    now = surface.keys()
    for config, before in released("keys"):
        assert not [key for key in before if not is_kept(key, before[key], now[config].get(key, "missing"))], config


def test_a_seed_keeps_its_scenes():
    now = surface.scenes()
    for name, before in released("scenes"):
        assert now[name] == pytest.approx(before, rel=1e-3, abs=1e-3), name


@pytest.mark.parametrize(("name", "before"), released("scores"))
def test_the_solvers_keep_their_scores(name, before):
    assert surface.scores(name) == pytest.approx(before, rel=2e-3, abs=1e-4)


def test_the_released_example_of_an_own_detector(cli, monkeypatch):
    shutil.copy(STORED / "matched.py.txt", "released_example.py")
    monkeypatch.setattr(sys, "path", list(sys.path))
    detectors = "detectors=[cad,{name:released_example.MatchedFilter,trust:0.2}]"
    ours, theirs = cli.evaluate(detectors, *SMALL, "scenes=4")
    assert ours["aer_best"] < theirs["aer_best"] < 0.7
    assert theirs["fronthaul_bytes_per_scene"] == 4 * 3 * 60 * 4


def test_a_released_training_run_goes_on(cli):
    shutil.copytree(STORED / "training", "training")
    sizes = ["detector.width=4", "detector.iterations=2", "trainer.validation_scenes=2"]
    folder = cli.train(*SMALL, *sizes, "trainer.max_steps=3")
    assert "Going on" in cli.printed
    assert torch.load(folder / "last.ckpt")["global_step"] == 3
    before, after = (cadtorch.load_detector(each / "last.ckpt").state_dict() for each in (STORED / "training", folder))
    assert 0 < max((after[name] - before[name]).abs().max() for name in before) < 0.05


def test_a_stored_default_sparsity_stays_automatic_and_a_stated_one_stays_stated(tmp_path):
    assert cadtorch.load_detector(STORED / "training" / "last.ckpt").sparsity is None
    assert cadtorch.UnrolledNet(sparsity=1.25).sparsity is None  # the shipped weights were trained so
    cadtorch.save_detector(cadtorch.Unrolled(pretrained=False, sparsity=1.25), tmp_path / "stated.safetensors")
    assert cadtorch.load_detector(tmp_path / "stated.safetensors").sparsity == 1.25
