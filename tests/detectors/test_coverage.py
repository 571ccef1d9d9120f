"""Weights remember what they were trained on, and warn of anything else."""

import json
import sys

import pytest
import safetensors.torch
import torch

import cadtorch
from cadtorch import Fronthaul, InputError

from helpers import SMALL, run, small

OWN = """
import torch, cadtorch
class Tiny(cadtorch.Detector):
    def __init__(self, **options):
        super().__init__(**options)
        self.scale = torch.nn.Parameter(torch.ones(()))
    def detect(self, observation, links):
        likelihood = cadtorch.Likelihood(observation)
        a, q = likelihood(likelihood.start())
        yield cadtorch.Estimate((self.scale * (q / a).log()).sigmoid(), logits=self.scale * (q / a).log())
"""
SHORT = [*SMALL, "scenario.antennas=6", "trainer.validation_scenes=1"]


def of_range(detector, **changes):
    scene = small(**{"aps": 4, "pilot_length": 8, "radius_m": 700.0} | changes).sample(4)
    return [each for each in run(detector, scene).warnings if "trained on" in each]


def test_a_fine_tuned_network_warns_outside_its_own_run(cli):
    tuning = ["detector.pretrained=true", "detector.iterations=4", "trainer.learning_rate=1e-5"]
    file = cli.train(*SHORT, *tuning, "trainer.max_steps=3") / "last.safetensors"
    detector = cadtorch.load_detector(file)
    assert of_range(detector) == []
    for changes, words in (
        ({"antennas": 2}, "antennas is 2, but the weights were trained on 6."),
        ({"devices": 200, "active": 26}, "devices is 200"),
        ({"snr_db": 30.0}, "received power"),
        ({"active": 40}, "seem active"),
        ({"max_cfo": 0.3}, "max_cfo is 0.3"),
    ):
        assert any(words in each for each in of_range(detector, **changes)), changes
    (lossy,) = of_range(cadtorch.load_detector(file, fronthaul=Fronthaul(link_loss=0.5)))
    assert "fronthaul.link_loss is 0.5" in lossy
    (row,) = cli.evaluate(
        "detector=unrolled_net", f"detector.checkpoint={file}", *SHORT[:-1], "scenes=2", "neighbors=1"
    )
    assert "The largest neighbourhood is 1" in cli.printed
    assert any("neighbourhood" in each for each in row["warnings"])


def test_an_own_detector_keeps_its_ranges_through_a_break_and_a_save(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (cli.folder / "tiny_ranges.py").write_text(OWN)
    arguments = ["detector=tiny_ranges.Tiny", "scenario=mixture", "scenario.links=400", "trainer.validation_scenes=1"]
    arguments += ["scenario.shares.urban=0", "scenario.shares.flat=0"]
    cli.train(*arguments, "trainer.max_steps=3")
    folders = cli.train(*arguments, "trainer.max_steps=4"), cli.train(*arguments, "trainer.max_steps=4", out="whole")
    kind = sys.modules["tiny_ranges"].Tiny
    resumed, whole = (cadtorch.load_detector(each / "last.ckpt", kind) for each in folders)
    cadtorch.save_detector(resumed, "again.safetensors")
    again = cadtorch.load_detector("again.safetensors", kind)
    assert again.trained_on == whole.trained_on
    assert again.trained_on["devices"][0] < again.trained_on["devices"][1]
    assert any("devices is 60" in each for each in of_range(again))
    assert of_range(kind()) == []


def test_damaged_ranges_are_refused(tmp_path):
    weights = cadtorch.Unrolled().weights()
    description = weights.description() | {"trained_on": {"devices": "many"}}
    tensors = {name: torch.clone(each) for name, each in weights.tensors.items()}
    safetensors.torch.save_file(tensors, tmp_path / "a.safetensors", {"cadtorch": json.dumps(description)})
    with pytest.raises(InputError, match="ranges"):
        cadtorch.load_detector(tmp_path / "a.safetensors")
