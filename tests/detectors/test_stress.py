"""What the manual promises of the shipped weights, in a few cheap cells of `experiment=stress`."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch

import cadtorch
from cadtorch._cli.config.schema import defaults_of
from cadtorch.detectors.weights import SHIPPED
from docs.generate.stored import study

from helpers import remade, run, small

CELLS = {cell["label"]: cell for cell in defaults_of("experiment/stress")["sweep"]["values"]}
STORED = study("stress").rows


def check(classical, network):
    for best, automatic in (("aer_best", "aer"), ("aer_best_blind", "aer_auto_blind")):
        assert network[best] <= 1.05 * classical[best] + 0.003, network["setup"]
        assert network[automatic] <= 1.3 * network[best] + 0.003, network["setup"]
    if network["setup"].startswith("1 % active"):
        assert max(network["false_alarms"], network["false_alarms_blind"]) < network["active_devices"] / 4


@pytest.mark.slow
@pytest.mark.parametrize("label", ["20 neighbours", "1 % active", "1 antenna", "20 kB budget"])
def test_a_cell_of_the_grid(cli, label):
    cell = CELLS[label]
    study = {"detectors": ["cad", "unrolled_net"], "threshold": "auto", "sweep": {"key": "setup", "values": [cell]}}
    (cli.folder / "cell.yaml").write_text(json.dumps(study))
    classical, network = cli.evaluate("experiment=cell.yaml", "scenes=12", "seed=7")
    check(classical, network)
    assert not any("trained on" in each for each in network["warnings"])


def test_the_stored_grid_is_the_present_one_and_meets_the_promises():
    assert [row["setup"] for row in STORED[::2]] == [*CELLS, "POWDER", "umi"]
    for pair in zip(STORED[::2], STORED[1::2], strict=True):
        check(*pair)


@pytest.mark.parametrize("changes", [{}, {"antennas": 2, "snr_db": 0.0}], ids=str)
def test_probabilities_hold_in_an_overloaded_network_and_keep_the_order_of_the_scores(changes):
    scene = cadtorch.scenarios.urban(active=300, **changes).sample(8, seed=7)
    result = run(cadtorch.UnrolledNet(), scene)
    chances = result.probabilities
    assert (chances.gather(1, result.scores.argsort()).diff() > -1e-6).all()
    crowded = [near for low in np.arange(0, 1, 0.2) if (near := (chances > low) & (chances <= low + 0.2)).sum() > 300]
    assert crowded
    for near in crowded:
        assert float(scene.active[near].float().mean()) == pytest.approx(float(chances[near].mean()), abs=0.1)


def test_only_the_shipped_weights_get_their_calibration_for_the_scene():
    scene, detector = small().sample(2), cadtorch.UnrolledNet()
    result = run(detector, scene)
    assert not torch.equal(result.probabilities, result.scores)
    torch.testing.assert_close(run(detector, scene[1:]).probabilities, result.probabilities[1:], rtol=1e-3, atol=1e-5)
    detector.networks.out.weight[0] += 0.01
    result = run(detector, scene)
    assert torch.equal(result.probabilities, result.scores)
    assert run(cadtorch.CAD(), scene).probabilities is None


@pytest.mark.parametrize("file", sorted(SHIPPED.glob("*.safetensors")), ids=lambda file: file.stem)
def test_shipped_weights_are_small_and_know_their_range(file):
    detector, is_transformer = cadtorch.load_detector(file), file.stem == "transformer"
    assert file.stat().st_size < (2e6 if is_transformer else 1e6)
    usual = cadtorch.scenarios.transformer_cell() if is_transformer else small(devices=200, active=20, pilot_length=16)
    assert not run(detector, usual.sample(1)).warnings
    assert "antennas is 128" in " ".join(run(detector, replace(usual, antennas=128).sample(1)).warnings)


@pytest.mark.parametrize("knows", ["nothing", "association", "gains"])
def test_an_ap_that_recorded_zeros_finds_no_silent_devices(knows):
    scene = small().sample(4)
    y = scene.observation.y.clone()
    y[:, 0] = 0
    detected = run(cadtorch.UnrolledNet(knows=knows), scene, remade(scene.observation, y=y)).detected
    assert detected[(scene.observation.serving_ap == 0) & ~scene.active].float().mean() < 0.1
