"""The network's relay and read-outs, and the weights of the first release, whose scores that release recorded."""

import json

import numpy as np
import pytest
import torch

import cadtorch
from cadtorch import Fronthaul, InputError
from cadtorch._engine.network.graph import Graph
from cadtorch._engine.network.links import Links
from cadtorch.detectors.learned.relay import Relay, Relayed
from cadtorch.detectors.weights import write_weights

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


def relay_on(graph, rounds, fronthaul):
    """A relay, random values for it, and the same values in NumPy."""
    observation = small().sample(1).observation.to(precision=torch.float64)
    weight, ratio, level, evidence = values = np.random.default_rng(0).uniform(0.1, 5, (4, 5, 60))
    own = Relayed(*(torch.from_numpy(each)[None] for each in (np.log(weight), np.log(ratio), level, evidence)))
    return Relay(Links(graph, fronthaul, observation), rounds, own.level), own, values


ONE_WAY = Graph.from_pairs(5, np.arange(1, 5), np.arange(4))
"""Each AP hears the one before it, so nobody hears the last."""


@pytest.mark.parametrize("fronthaul", [Fronthaul(), Fronthaul(bits=30)])
def test_the_relay_reaches_the_step_of_central_ml_even_where_links_point_one_way(fronthaul):
    relay, own, (weight, ratio, level, evidence) = relay_on(ONE_WAY, 150, fronthaul)
    found, _ = relay(0, own, None)
    total = weight.sum(0)
    expected = np.log(total / 5), np.log((weight * ratio).sum(0) / total), (weight * level).sum(0) / total
    for mean, central in zip(found, (*expected, evidence.mean(0)), strict=True):
        np.testing.assert_allclose(mean[0], np.broadcast_to(central, (5, 60)), atol=1e-5)


def test_relayed_evidence_travels_on_in_later_layers_and_keeps_its_mean():
    relay, own, (*_, evidence) = relay_on(ONE_WAY, 1, Fronthaul())
    first, trail = relay(0, own, None)
    for t in range(1, 10):
        last, trail = relay(t, own, trail)
    np.testing.assert_allclose(last.evidence[0].mean(0), evidence.mean(0))
    assert last.evidence.std(1).mean() < 0.7 * first.evidence.std(1).mean()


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
