import numpy as np
import pytest
import torch

import cadtorch
from cadtorch import Fronthaul, MLCentral, MLDiffusion
from cadtorch._engine.network.diffusion import Diffusion
from cadtorch._engine.network.graph import Graph
from cadtorch._engine.network.links import Links

from helpers import best_aer, remade, run, small

CHAIN = np.eye(5, k=1) + np.eye(5, k=-1)


def test_averages_keep_the_mean_and_reach_it():
    observation = small().sample(1).observation
    graph = Graph.from_pairs(5, np.array([0, 0, 0, 3]), np.array([1, 2, 3, 4])).both_ways()
    links, values = Links(graph, Fronthaul(), observation), observation.gains.double()
    for round_ in range(150):
        inbox = links.exchange(round_, values, None)
        values = Diffusion(links, values).average(values, inbox.table, inbox)
    torch.testing.assert_close(values, observation.gains.double().mean(1, keepdim=True).expand_as(values))


@pytest.mark.parametrize("rounds", [1, 2])
def test_a_signal_travels_one_hop_per_round(rounds):
    observation = small(gain_law="equal").sample(1).observation
    y = observation.y.to(torch.complex128)
    changed = torch.cat([1.02 * y[:, :1].roll(1, 2), y[:, 1:]], 1)
    detector = MLDiffusion(iterations=2, rounds=rounds)
    first, second = (detector.iterate(remade(observation, y=each, adjacency=CHAIN)) for each in (y, changed))
    for iteration, (one, two) in enumerate(zip(first, second, strict=True), 1):
        reached = (one.ap_scores != two.ap_scores).any(2)[0]
        assert reached.tolist() == [ap <= rounds * iteration for ap in range(5)]
        assert one.fronthaul_bytes.tolist() == [iteration * rounds * 8 * 3 * 60 * 8]


def test_it_settles_near_the_central_estimate():
    scene = small(gain_law="equal", active=20, antennas=4).sample(2)
    observation = remade(scene.observation, adjacency=CHAIN)
    central = run(MLCentral(iterations=60), scene, observation).scores
    near, alone = (run(MLDiffusion(iterations=60, neighbors=n), scene, observation).scores for n in (5, 1))
    assert (near - central).abs().mean() < 0.2 * (alone - central).abs().mean()


@pytest.mark.parametrize("faults", [{"link_loss": 0.3}, {"delay": 3}, {"bits": 6}, {"budget_kb": 300}])
def test_it_still_gains_from_faulty_links(faults):
    scene = cadtorch.scenarios.urban(aps=7, devices=175, active=45, radius_m=800.0, pilot_length=12).sample(8)
    faulty = best_aer(MLDiffusion(fronthaul=Fronthaul(**faults)), scene)
    assert faulty < 0.75 * best_aer(MLDiffusion(neighbors=1, rounds=1), scene)
