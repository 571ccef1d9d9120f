"""The network's relay and read-outs, and the weights of the first release, whose scores that release recorded."""

import json

import numpy as np
import pytest
import torch

import cadtorch
from cadtorch import Fronthaul, InputError
from cadtorch.detectors.learned.relay import Relayed, relay
from cadtorch.detectors.weights import write_weights
from cadtorch.network.fronthaul import Links
from cadtorch.network.graph import Graph

from helpers import ROOT, remade, run, small

FIRST = ROOT / "tests" / "data" / "first_weights"
SCORES = json.loads((FIRST / "scores.json").read_text())
CASES = {"plain": {}, "faulty": {"neighbors": 3, "fronthaul": Fronthaul(link_loss=0.3, delay=1, dead_aps=1)}}


@pytest.mark.parametrize("key", SCORES)
def test_the_first_weights_keep_their_scores(key):
    name, case = key.split()
    result = run(cadtorch.load_detector(FIRST / f"{name}.safetensors", **CASES[case]), small(snr_db=-4.0).sample(1, 7))
    found = result.ap_scores.flatten()[::13].tolist() + result.scores[0, :12].tolist()
    assert found == pytest.approx(SCORES[key], rel=2e-3, abs=1e-5)
    assert not any("trained on" in each for each in result.warnings)


def test_a_present_file_that_lacks_a_tensor_is_not_filled_in(tmp_path):
    weights = cadtorch.UnrolledNet(checkpoint=FIRST / "unrolled_net_nothing.safetensors").weights()
    del weights.tensors["networks.shift_out.weight"]
    write_weights(weights, tmp_path / "cut.safetensors")
    with pytest.raises(InputError, match="shift_out"):
        cadtorch.load_detector(tmp_path / "cut.safetensors")


@pytest.mark.parametrize("fronthaul", [Fronthaul(), Fronthaul(bits=30)])
def test_the_relay_gives_the_step_of_central_ml_over_its_reach(fronthaul):
    observation = small().sample(1).observation.to(precision=torch.float64)
    graph = Graph.nearest(observation.ap_positions, 3)
    weight, ratio, level, evidence = np.random.default_rng(0).uniform(0.1, 5, (4, 5, 60))
    own = Relayed(*(torch.from_numpy(each)[None] for each in (np.log(weight), np.log(ratio), level, evidence)))
    found, _ = relay(Links(graph, fronthaul, observation), 0, own, (None, None))
    mean = np.eye(5)
    mean[tuple(graph.pairs().T)] = 1
    mean = np.linalg.matrix_power(mean / 3, 2)
    total = mean @ weight
    expected = np.log(total), np.log(mean @ (weight * ratio) / total), mean @ (weight * level) / total, mean @ evidence
    np.testing.assert_allclose(torch.cat(found), expected, atol=1e-6)


def test_relayed_signals_travel_only_as_far_as_the_messages_that_are_paid_for():
    chain = np.eye(5, k=1) + np.eye(5, k=-1)
    observation = small(gain_law="equal").sample(1).observation.to(precision=torch.float64)
    y = observation.y.to(torch.complex128)
    changed = torch.cat([1.02 * y[:, :1].roll(1, 2), y[:, 1:]], 1)
    detector = cadtorch.UnrolledNet(pretrained=False, knows="gains", rounds=3, iterations=1)
    torch.nn.init.ones_(detector.per_layer["output_biases"])
    one, two = (run(detector, None, remade(observation, y=each, adjacency=chain)) for each in (y, changed))
    assert (one.ap_scores != two.ap_scores).any(2)[0].tolist() == [True, True, True, True, False]
    assert one.fronthaul_bytes.tolist() == [8 * (3 + 4 * 3) * 60 * 8]


def test_weights_are_tied_to_their_rounds_unless_they_are_fine_tuned(cli):
    file = FIRST / "unrolled_net_gains.safetensors"
    with pytest.raises(InputError, match="rounds=0"):
        cadtorch.UnrolledNet(checkpoint=file, rounds=2)
    sizes = ["scenario.aps=3", "scenario.devices=30", "scenario.active=4", "detector.iterations=2"]
    steps = ["trainer.max_steps=2", "trainer.validation_scenes=1"]
    tuned = cadtorch.load_detector(
        cli.train(f"detector.checkpoint={file}", "detector.rounds=2", *sizes, *steps) / "last.ckpt"
    )
    assert (tuned.knows, tuned.rounds) == ("gains", 2)
    assert tuned.networks.out.weight[-3:].any()
