"""Detectors to files and back."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import cadtorch
from cadtorch import InputError
from cadtorch.detectors.weights import FORMAT
from cadtorch.io import read_scene

from helpers import ROOT, run, small

DATA = ROOT / "tests" / "data"
FAULTY = {"neighbors": 3, "fronthaul": cadtorch.Fronthaul(link_loss=0.4, dead_aps=[1], seed=5)}
MAKERS = {
    "positional": lambda mine: mine.Mine(np.int64(3), 2.0, consensus_rounds=1),
    "layers": lambda mine: mine.Layered((3, 4), ["a"]),
    "rule": lambda mine: mine.Combining(0.3, momentum=0.2, **FAULTY),
    "subclass": lambda mine: mine.Deeper(extra=5, iterations=3, knows="gains"),
    "plain subclass": lambda mine: mine.Damped(0.5, step="adaptive"),
    "built-in": lambda mine: cadtorch.UnrolledNet(iterations=3, knows="association", **FAULTY),
    "no weights": lambda mine: cadtorch.CADBayes(iterations=2, **FAULTY),
}


@pytest.mark.parametrize("file", ["saved.safetensors", "new folder/saved.pt"])
@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_a_saved_detector_gives_the_same_scores(mine, tmp_path, make, file):
    detector, scene = make(mine), small().sample(2)
    run(detector, scene)  # gives lazy layers their shapes, and moves a batch norm's means
    with torch.no_grad():
        for weight in detector.parameters():
            weight += 0.01
    cadtorch.save_detector(detector.eval(), tmp_path / file)
    kind = type(detector) if type(detector).__module__ == "mine" else None
    loaded = cadtorch.load_detector(str(tmp_path / file), kind)
    assert type(loaded) is type(detector)
    assert torch.equal(loaded(scene.observation).ap_scores, run(detector, scene).ap_scores)
    assert not loaded(scene.observation).scores.requires_grad


def test_float64_comes_back_as_float64(mine, tmp_path):
    detector = mine.Mine().double()
    torch.nn.init.normal_(detector.head[0].weight)
    cadtorch.save_detector(detector, tmp_path / "a.safetensors")
    loaded = cadtorch.load_detector(tmp_path / "a.safetensors", mine.Mine)
    torch.testing.assert_close(loaded.state_dict(), detector.state_dict(), rtol=0, atol=0)


def test_a_subclass_takes_its_own_checkpoint_and_its_parent_does_not(mine, tmp_path):
    detector, path = mine.Deeper(extra=5, iterations=3), tmp_path / "a.pt"
    torch.nn.init.normal_(detector.shifts)
    cadtorch.save_detector(detector, path)
    shallow = mine.Deeper(checkpoint=path, iterations=2)
    assert torch.equal(shallow.shifts, detector.shifts)
    assert torch.equal(shallow.per_layer["biases"], detector.per_layer["biases"][:2])
    with pytest.raises(InputError, match="holds mine.Deeper, not unrolled_net"):
        cadtorch.UnrolledNet(checkpoint=path)
    with pytest.raises(InputError, match="trained with step=fixed"):
        cadtorch.load_detector(path, mine.Deeper, step="adaptive")


def test_an_argument_that_is_no_plain_value_must_be_given_again(mine, tmp_path):
    cadtorch.save_detector(mine.Bare(3, activation=torch.relu), path := tmp_path / "a.pt")
    with pytest.raises(InputError, match=r"load_detector\(path, Bare, activation=...\)"):
        cadtorch.load_detector(path, mine.Bare)
    assert cadtorch.load_detector(path, mine.Bare, activation=torch.relu, neighbors=2).neighbors == 2
    with pytest.raises(InputError, match="Bare has no argument widht. Did you mean 'width'"):
        cadtorch.load_detector(path, mine.Bare, activation=torch.relu, widht=2)


def test_a_class_may_move_out_of_a_script(mine, tmp_path):
    in_script, elsewhere = (type("Mine", (mine.Mine,), {"__module__": name}) for name in ("__main__", __name__))
    cadtorch.save_detector(in_script(width=3), path := tmp_path / "a.pt")
    assert cadtorch.load_detector(path, mine.Mine).head[0].out_features == 3
    cadtorch.save_detector(elsewhere(), path)
    with pytest.warns(UserWarning, match="loaded into mine.Mine"):
        cadtorch.load_detector(path, mine.Mine)


def test_a_file_never_causes_an_import(tmp_path, monkeypatch):
    (tmp_path / "bystander.py").write_text("from cadtorch import CAD as Mine")
    monkeypatch.syspath_prepend(tmp_path)
    cadtorch.save_detector(type("Mine", (cadtorch.CAD,), {"__module__": "bystander"})(), tmp_path / "a.pt")
    with pytest.raises(InputError, match=r"holds bystander.Mine.*load_detector\(path, Mine\)"):
        cadtorch.load_detector(tmp_path / "a.pt")
    assert "bystander" not in sys.modules


def test_what_cannot_be_saved(mine, tmp_path):
    for detector, path, message in [
        (mine.Layered(), tmp_path / "a.pt", "Run it once"),
        (mine.Mine(), tmp_path, "is a folder"),
        (Path("a.pt"), mine.Mine(), "takes a cadtorch.Detector"),
    ]:
        with pytest.raises(InputError, match=message):
            cadtorch.save_detector(detector, path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("file", ["layered.ckpt", "layered.safetensors"])
def test_stored_files_of_format_2_give_the_stored_scores(mine, file):
    """Never regenerate data/weights_2."""
    scene = read_scene(DATA / "format_1" / "scenes.npz")
    scores = cadtorch.load_detector(DATA / "weights_2" / file, mine.Layered)(scene.observation).scores
    np.testing.assert_allclose(scores, np.load(DATA / "weights_2" / "scores.npy"), atol=1e-4)


def test_checkpoints_that_cannot_be_used(tmp_path):
    cadtorch.save_detector(cadtorch.Unrolled(), tmp_path / "good")
    good = torch.load(tmp_path / "good", weights_only=True)
    torch.save({"state_dict": {}}, tmp_path / "foreign")
    torch.save(good | {"cadtorch": good["cadtorch"] | {"format": FORMAT + 1}}, tmp_path / "newer")
    (tmp_path / "short").write_bytes((tmp_path / "good").read_bytes()[:400])
    for name, message in {
        "missing": "no checkpoint",
        "short": "cut short",
        "foreign": "not a cadtorch",
        "newer": f"format {FORMAT + 1}",
    }.items():
        with pytest.raises(InputError, match=message):
            cadtorch.load_detector(tmp_path / name)
    with pytest.raises(InputError, match="Use detector=unrolled"):
        cadtorch.UnrolledNet(checkpoint=tmp_path / "good")
    with pytest.raises(InputError, match="has 20 layers"):
        cadtorch.Unrolled(iterations=21)
    with pytest.raises(InputError, match="trained with step=fixed"):
        cadtorch.Unrolled(step="adaptive")
    with pytest.raises(InputError, match="trained with gradient_probability=1"):
        cadtorch.Unrolled(gradient_probability=0.6)
