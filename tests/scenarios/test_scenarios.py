import numpy as np
import pytest
import scipy.stats
import torch
from scipy.spatial.distance import cdist

from cadtorch import InputError, scenarios
from cadtorch._core.draws import Draws
from cadtorch._engine.network.graph import Graph
from cadtorch.scenarios.mixture import Mixture

from helpers import small


def test_draws_have_their_distributions_and_are_independent():
    draws = Draws(0, "test", count=200)
    values = draws.complex_normal("x", 200)
    assert scipy.stats.kstest(values.real.flatten() * 2**0.5, "norm").pvalue > 0.01
    assert scipy.stats.kstest(draws.uniform("x", 200).flatten(), "uniform").pvalue > 0.01
    for other in (values.roll(1, 0), values.roll(1, 1), values.conj(), draws.complex_normal("y", 200)):
        assert (values * other.conj()).mean().abs() < 0.02


@pytest.mark.parametrize("name", ["urban", "flat", "near_far", "wraparound", "single_cell"])
def test_a_scene_depends_on_its_seed_stream_and_index_alone(name):
    scenario = getattr(scenarios, name)()
    batch, alone = scenario.sample(3, seed=5), scenario.sample(1, seed=5, start=2)
    torch.testing.assert_close(alone.observation.y, batch.observation.y[2:], rtol=1e-4, atol=1e-2)
    assert torch.equal(alone.active, batch.active[2:])
    for other in (scenario.sample(3, seed=6), scenario.sample(3, seed=5, stream="calibration")):
        assert not torch.equal(other.active, batch.active)


def test_the_signal_has_the_models_covariance():
    scene = small(antennas=20_000).sample(1)
    observation = scene.observation
    pilots, y = observation.pilots, observation.y[0]
    model = (pilots * (observation.gains[0] * scene.active)[:, None]) @ pilots.mH + torch.eye(10)
    assert (torch.linalg.solve(model, y @ y.mH / 20_000) - torch.eye(10)).abs().max() < 0.15


def test_the_lattice_and_the_path_loss():
    scene = scenarios.near_far(shadowing_db=0.0).sample(1)
    aps, devices = scene.observation.ap_positions, scene.device_positions[0].numpy()
    assert np.sort(cdist(aps, aps))[:, 1] == pytest.approx(500)
    assert np.sort(np.hypot(*aps.T))[:2] == pytest.approx(250)
    assert 1700 < np.hypot(*devices.T).max() <= 1800
    loss = 128.1 + 37.6 * np.log10(cdist(aps, devices).clip(35) / 1000)
    expected = 10 + 128.1 + 37.6 * np.log10(0.5) - loss
    np.testing.assert_allclose(10 * scene.observation.gains[0].log10(), expected, atol=1e-2)
    assert (scene.observation.serving_ap[0].numpy() == loss.argmin(0)).all()


def test_power_control_shadowing_and_activity():
    np.testing.assert_allclose(scenarios.urban().sample(2).observation.gains.amax(1), 10, rtol=1e-4)
    shadowed, plain = (scenarios.near_far(shadowing_db=each).sample(2).observation.gains for each in (8.0, 0.0))
    assert float((10 * (shadowed / plain).log10()).std()) == pytest.approx(8, rel=0.02)
    counts = scenarios.wraparound(aps=1).sample(400).active.sum(1).float()
    assert float(counts.mean()) == pytest.approx(40, abs=1)
    assert float(counts.var()) == pytest.approx(36, rel=0.25)
    gains_db = 10 * scenarios.single_cell().sample(4).observation.gains.log10()
    assert scipy.stats.kstest(gains_db.flatten(), "uniform", (-15, 15)).pvalue > 0.01


@pytest.mark.parametrize("kind", ["gaussian", "qpsk", "unit_modulus", "dft", "hadamard"])
def test_every_pilot_has_the_same_energy(kind):
    pilots = small(pilots=kind, devices=64).sample(1).observation.pilots
    np.testing.assert_allclose(pilots.abs().square().mean(0), 1, rtol=1e-5)
    if kind in ("dft", "hadamard"):
        np.testing.assert_allclose(pilots @ pilots.mH, 64 * np.eye(10), atol=1e-3)


def test_the_scale_of_a_users_pilots_does_not_change_the_snr():
    usual = small().sample(1).observation
    scaled = small(pilots=usual.pilots.numpy() * np.linspace(0.01, 3, 60)).sample(1).observation
    torch.testing.assert_close(scaled.y, usual.y, rtol=1e-4, atol=1e-4)


def test_a_file_in_place_of_a_gain_table_is_pointed_to_its_reader():
    with pytest.raises(InputError, match="read_network"):
        scenarios.measured("gains.csv")


def test_a_gain_table_may_hold_a_device_that_nobody_hears():
    table = np.array([[10, 0], [-np.inf, -np.inf], [3, 20], [-np.inf, 5], [1, 2]])
    scene = scenarios.measured(table).sample(3)
    np.testing.assert_allclose(scene.observation.gains[2], 10 ** (table.T / 10), rtol=1e-5)
    assert scene.active.sum(1).tolist() == [1, 1, 1]
    controlled = scenarios.measured(table, power_control=1.0, snr_db=0.0).sample(1).observation.gains
    assert controlled.amax(1)[0].tolist() == pytest.approx([1, 0, 1, 1, 1])


def test_graphs_match_brute_force():
    points = np.random.default_rng(0).uniform(0, 100, (30, 2))
    offsets = abs(points[:, None] - points)
    for wrap, distance in ((None, cdist(points, points)), (100, np.hypot(*np.minimum(offsets, 100 - offsets).T))):
        assert (Graph.nearest(points, 4, wrap).senders == distance.argsort(1)[:, 1:4]).all()
        assert (
            Graph.within(points, 15, wrap).pairs().tolist() == np.argwhere((distance <= 15) & (distance > 0)).tolist()
        )
    assert Graph.nearest(np.zeros((3, 2)), 2).senders.tolist() == [[1], [0], [0]]
    assert Graph.within(points, 0.001).senders.shape == (30, 0)


def test_the_mixture_varies_and_repeats():
    drawn = [Mixture().draw(0, "train", index) for index in range(60)]
    for name in ("devices", "pilot_length", "antennas", "aps", "layout", "gain_law", "pilots", "snr_db"):
        assert len({getattr(each, name) for each in drawn}) > 1
    assert vars(Mixture().draw(0, "train", 7)) == vars(drawn[7])


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"active": 501}, "more than scenario.devices"), ({"antennas": 0}, "at least 1"), ({"pilots": "qspk"}, "qpsk")],
)
def test_bad_scenarios_name_the_cause(changes, message):
    with pytest.raises(InputError, match=message):
        scenarios.urban(**changes)


def test_a_parameter_of_pilots_is_read_anew_in_every_step():
    pilots = torch.nn.Parameter(small().sample(1).observation.pilots)
    scenario, optimiser = small(pilots=pilots), torch.optim.SGD([pilots], 0.1)
    for _ in range(2):
        optimiser.zero_grad()
        y = scenario.sample(1).observation.y
        assert torch.equal(y, small(pilots=pilots.detach()).sample(1).observation.y)
        y.abs().sum().backward()
        assert pilots.grad.abs().sum() > 0
        optimiser.step()
