"""The CAD step against plain loops of its equations."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import cadtorch
from cadtorch.functional import similarity_prox
from cadtorch.nn.forms import PublishedForm, Situation, StepParameters

from helpers import best_aer, plain_statistics, remade, run, small

GRID = np.linspace(-6, 6, 240_001)
numbers = st.floats(-2, 2)


@given(numbers, numbers, st.floats(0.01, 2), st.floats(-1, 1))
def test_the_similarity_prox_minimises_its_objective(z, neighbor, weight, pull):
    new = similarity_prox(*(torch.tensor(each, dtype=torch.float64) for each in (z - neighbor, weight, pull)))
    objective = weight * abs(GRID - neighbor) + (GRID - z - weight * pull) ** 2 / 2
    assert z + weight * (pull - float(new)) == pytest.approx(GRID[objective.argmin()], abs=1e-4)


@given(st.floats(0.05, 3), st.floats(0, 3))
def test_the_sparsity_step_is_the_prox_of_its_penalty_to_first_order(own, others):
    step, beta, scale = 0.01, 0.38, 0.039
    norm = np.hypot(GRID, others)
    objective = step * beta * (norm - scale * np.log1p(norm / scale)) + (GRID - own) ** 2 / 2
    point, zero = torch.tensor(own), torch.zeros(())
    now = Situation(point, point, 10 * point, None, zero, zero, 10 * torch.tensor(np.hypot(own, others)), None)
    z = float(PublishedForm().descend(now, StepParameters(step, beta, scale, 0.0, None, 0.0)))
    assert own - z == pytest.approx(own - GRID[objective.argmin()], rel=0.05, abs=6e-5)


def sigmoid(value):
    return np.exp(-np.logaddexp(0, -value))


def loop(detector, observation, published):
    """Algorithm 1, one AP at a time. Only the random draws come from the library."""
    graph = detector.graph(observation)
    visible, _, links = detector.prepare(observation, graph)
    pilots, y, unit = visible.pilots.numpy(), visible.y[0].numpy(), 0.1 if published else 1
    aps, (length, devices) = len(y), pilots.shape
    beta, tau, rho, epsilon = detector.sparsity, detector.similarity, detector.combiner_rate, detector.step_damping
    beta = beta or (0.38 if published else 1.25)
    gamma = np.array(
        [[unit * max((abs(each) ** 2).mean() - 1, 0.01) / ((abs(pilots) ** 2).sum() / length)] * devices for each in y]
    )
    before, gradients = gamma.copy(), np.zeros_like(gamma)
    pull, link_pull = np.zeros_like(gamma), np.zeros((aps, aps, devices))
    for t in range(detector.iterations):
        computing, chosen = detector._draw(t, links)
        new = gamma.copy()
        for b in range(aps):
            others, own = graph.senders[b][graph.mask[b]], gamma[b]
            a, q = plain_statistics(own / unit, pilots, y[b])
            delta = 1 if computing is None else computing[b]
            gradient = delta * ((a - q) / unit if published else np.log(a / q))
            eta = detector.step_size
            if detector.step == "adaptive":
                d, w = (own - before[b], 1) if published else (np.log(own / before[b]), own * a)
                bottom = abs((w * d * (gradient - gradients[b])).sum()) + epsilon * (w * d * d).sum()
                eta = (w * d * d).sum() / bottom if t else min(eta, 1 / epsilon)
            gradients[b] = gradient
            norm = np.sqrt(own**2 + (gamma[others] ** 2).sum(0)) + detector.sparsity_scale
            if published:
                z = (own - eta * gradient - tau * eta * pull[b]) * np.maximum(0, 1 - eta * beta / norm)
            else:
                move = -eta * (gradient + delta * np.log1p(beta * own / norm) + tau * pull[b])
                z = np.log(own) + np.clip(move + detector.momentum * np.log(own / before[b]), -8, 8)
            combiner = np.zeros(aps)
            for other in others:
                scale = 1 if published else np.linalg.norm(own) + np.linalg.norm(gamma[other])
                combiner[other] = 2 / len(others) * sigmoid(-rho * np.linalg.norm(own - gamma[other]) / scale)
            for other in graph.senders[b][chosen[b]]:
                weight = max(tau * eta * combiner[other] * (len(others) + 1), 1e-200)
                target = gamma[other] if published else np.log(gamma[other])
                shifted = z + weight * link_pull[b, other] - target
                moved = target + np.sign(shifted) * np.maximum(abs(shifted) - weight, 0)  # the soft threshold
                updated = np.clip(shifted / weight, -1, 1)
                pull[b] += combiner[other] * (updated - link_pull[b, other])
                z, link_pull[b, other] = moved, updated
            if not published:
                pull[b] = combiner @ link_pull[b]
            new[b] = np.maximum(z, 0) if published else np.maximum(np.exp(z), 1e-9)
        before, gamma = gamma, new
    return gamma / unit


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (cadtorch.CADPaper, {}),
        (cadtorch.CADPaper, {"combiner_rate": 0.5, "similarity": 0.5}),
        (cadtorch.CADPaper, {"combiner_rate": 0.5, "step": "adaptive", "gradient_probability": 0.6}),
        (cadtorch.CAD, {"random_neighbor": True}),
        (cadtorch.CAD, {"random_neighbor": True, "gradient_probability": 0.6, "seed": 4}),
        (cadtorch.CAD, {"random_neighbor": True, "step": "adaptive", "momentum": 0.0}),
    ],
)
def test_cad_is_algorithm_1(kind, settings):
    adjacency = np.array([[0, 1, 1, 1, 0], [1, 0, 0, 0, 0], [0, 1, 0, 1, 0], [1, 1, 1, 0, 0], [0, 0, 0, 0, 0]])
    observation = (
        small(gain_law="equal", active=15, adjacency=adjacency).sample(1).observation.to(precision=torch.float64)
    )
    detector = kind(iterations=12, **settings)
    expected = loop(detector, observation, kind is cadtorch.CADPaper)
    np.testing.assert_allclose(detector(observation).gamma[0], expected, rtol=1e-5, atol=1e-8)


def test_all_neighbors_at_once_is_the_mean_over_the_draw():
    observation = small(aps=3, gain_law="equal").sample(1).observation
    drawn = [cadtorch.CAD(iterations=1, random_neighbor=True, seed=seed)(observation).gamma[0, 0] for seed in range(30)]
    outcomes = torch.stack(drawn).log().unique(dim=0)
    assert len(outcomes) == 3
    torch.testing.assert_close(outcomes.mean(0), cadtorch.CAD(iterations=1)(observation).gamma[0, 0].log())


def test_alone_and_without_sparsity_cad_finds_the_local_ml_estimate():
    observation = small(antennas=30).sample(2).observation
    alone = cadtorch.CAD(neighbors=1, sparsity=0.0, iterations=600)(observation)
    torch.testing.assert_close(alone.gamma, cadtorch.MLLocal(iterations=60)(observation).gamma, rtol=0.02, atol=0.01)


@pytest.mark.parametrize("name", ["cad", "cad_paper", "cad_bayes", "unrolled", "unrolled_net"])
def test_a_signal_travels_one_hop_per_iteration(name):
    chain = np.eye(5, k=1) + np.eye(5, k=-1)
    observation = small(gain_law="equal").sample(1).observation.to(precision=torch.float64)
    y = observation.y.to(torch.complex128)
    changed = torch.cat([1.02 * y[:, :1].roll(1, 2), y[:, 1:]], 1)
    detector = cadtorch.detectors.DETECTORS[name](iterations=4)
    first, second = (list(detector.iterate(remade(observation, y=each, adjacency=chain))) for each in (y, changed))
    for iteration, (one, two) in enumerate(zip(first, second, strict=True), 1):
        reached = ((one.ap_scores != two.ap_scores) | (one.gamma != two.gamma)).any(2)[0]
        assert reached[:2].all()
        assert not reached[iteration + 1 :].any()
    assert reached[2]


def test_the_zero_start_stalls_and_says_so():
    scene = cadtorch.scenarios.paper(aps=5).sample(1)
    stalled = run(cadtorch.CADPaper(init="zero", iterations=20), scene)
    assert stalled.diverged.all()
    assert cadtorch.error_rates(stalled, scene.active)["aer_best"] > 0.2


def test_cooperation_helps_the_published_form():
    scene = cadtorch.scenarios.paper(aps=6).sample(3)
    assert best_aer(cadtorch.CADPaper(), scene) < min(0.11, best_aer(cadtorch.CADPaper(neighbors=1), scene))


def test_history_and_tolerance():
    scene = small().sample(5)
    full = run(cadtorch.CAD(iterations=60), scene, history=True)
    torch.testing.assert_close(full.history[:, 6], run(cadtorch.CAD(iterations=7), scene).scores)
    early = run(cadtorch.CAD(iterations=60, tolerance=0.02), scene, history=True)
    assert early.iterations.max() < 60
    assert len(early.iterations.unique()) > 1
    torch.testing.assert_close(early.scores, full.history[range(5), early.iterations - 1])
    assert torch.equal(early.fronthaul_bytes * 60, full.fronthaul_bytes * early.iterations)
    chunked = run(cadtorch.CAD(iterations=60, tolerance=0.02, memory_mb=0.01), scene, history=True)
    torch.testing.assert_close(chunked.history, early.history, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("associated", [True, False])
def test_consensus_leaves_every_ap_with_the_networks_scores(associated):
    observation = cadtorch.scenarios.urban(devices=80, active=10).sample(2).observation
    observation = observation if associated else remade(observation, gains=None, serving_ap=None)
    plain, agreed = cadtorch.CAD()(observation), cadtorch.CAD(consensus_rounds=8)(observation)
    assert torch.equal(agreed.ap_scores, plain.scores[:, None].expand(-1, 20, -1))
    assert (agreed.fronthaul_bytes > plain.fronthaul_bytes).all()
    assert not torch.equal(cadtorch.CAD(consensus_rounds=1)(observation).ap_scores, agreed.ap_scores)


@pytest.mark.parametrize("kind", [cadtorch.CAD, cadtorch.UnrolledNet])
def test_skipping_some_gradients_costs_little(kind):
    scene = cadtorch.scenarios.paper(aps=7).sample(2)
    assert best_aer(kind(gradient_probability=0.6), scene) < 0.03
