"""Each baseline against something independent of it."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import torch

import cadtorch
from cadtorch import scenarios
from cadtorch._engine.likelihood import Likelihood

from helpers import RUNNABLE, best_aer, make, run, small


def test_nnls_agrees_with_scipy():
    observation = small(aps=2, antennas=30).sample(1).observation
    gamma = cadtorch.NNLS(iterations=600)(observation).gamma[0]
    pilots = observation.pilots.numpy().astype(complex)
    columns = np.einsum("in,jn->ijn", pilots, pilots.conj()).reshape(-1, 60)
    for y, found in zip(observation.y[0].numpy(), gamma, strict=True):
        target = (y @ y.conj().T / 30 - np.eye(10)).ravel()
        expected, _ = scipy.optimize.nnls(np.vstack([columns.real, columns.imag]), np.r_[target.real, target.imag])
        np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.parametrize("changes", [{}, {"snr_db": 40.0}, {"power_control": 0.0}, {"gain_law": "equal", "active": 20}])
def test_batched_ml_reaches_the_likelihood_of_coordinate_descent(changes):
    observation = small(antennas=12, **changes).sample(3).observation
    cost = Likelihood(observation.normalized()).cost
    exact = cost(cadtorch.MLLocal(solver="coordinate", iterations=40)(observation).gamma)
    assert (cost(cadtorch.MLLocal(iterations=40)(observation).gamma) - exact).mean() < 0.01


def test_coordinate_descent_never_goes_up_and_ends_at_a_stationary_point():
    observation = small(antennas=12).sample(1).observation.to(precision=torch.float64)
    likelihood = Likelihood(observation.normalized())
    steps = [each.gamma for each in cadtorch.MLLocal(solver="coordinate", iterations=60).iterate(observation)]
    assert (torch.stack([likelihood.cost(gamma) for gamma in steps]).diff(dim=0) <= 1e-9).all()
    a, q = likelihood(steps[-1])
    assert (q / a).max() < 1.002
    assert (q / a)[steps[-1] > 0].min() > 0.998


@pytest.mark.parametrize("solver", ["batched", "coordinate"])
def test_ml_cell_fits_only_its_own_devices(solver):
    scene = small().sample(12)
    result = cadtorch.MLCell(solver=solver)(scene.observation)
    foreign = scene.observation.serving_ap[:, None] != torch.arange(5)[:, None]
    assert (result.ap_scores[foreign] == 0).all()
    assert result.scores[scene.active].mean() == pytest.approx(10, rel=0.2)


def state_evolution(devices, length, antennas, rate, gain, steps):
    """The NMSE on active devices after each step, by Monte-Carlo on the scalar channel."""
    random = np.random.default_rng(0)
    draw = random.normal(size=(2, 200_000, antennas, 2)).view(complex)[..., 0] / np.sqrt(2)
    active = np.arange(200_000) < rate * 200_000
    x, noise, errors = np.sqrt(gain) * draw[0] * active[:, None], (1 + devices * rate * gain) / length, []
    for _ in range(steps):
        r = x + np.sqrt(noise) * draw[1]
        ratio = (abs(r) ** 2).sum(1) * (1 / noise - 1 / (noise + gain)) - antennas * np.log1p(gain / noise)
        estimate = scipy.special.expit(ratio + scipy.special.logit(rate))[:, None] * gain / (gain + noise) * r
        errors.append((abs(estimate - x)[active] ** 2).mean() / gain)
        noise = (1 + devices * (abs(estimate - x) ** 2).mean()) / length
    return errors


def test_amp_follows_its_state_evolution():
    scene = scenarios.urban(aps=1, devices=4000, active=400, pilot_length=600, antennas=4, snr_db=-10.0).sample(3)
    estimates = cadtorch.AMPCell(iterations=10, damping=1.0, activity=0.1).iterate(scene.observation)
    truth, rows = scene.channels[:, 0], torch.arange(3)[:, None]
    measured = [float((each.channels[rows, 0, scene.transmitters] - truth).abs().square().sum()) for each in estimates]
    expected = state_evolution(4000, 600, 4, 0.1, 0.1, 10)
    assert expected[-1] < expected[0] / 5
    np.testing.assert_allclose(np.array(measured) / float(truth.abs().square().sum()), expected, rtol=0.12)


@pytest.mark.parametrize("pilots", ["dft", "hadamard", "gaussian"])
def test_oamp_nears_the_oracles_channel_error_with_any_pilots(pilots):
    scene = scenarios.urban(aps=1, devices=256, active=16, pilot_length=64, snr_db=0.0, pilots=pilots).sample(4)
    observation = scene.observation
    watts = cadtorch.Observation(
        observation.y * 1e-6, observation.pilots * 2, 1e-12, gains=observation.gains * 0.25e-12
    )
    found = cadtorch.OAMP()(watts).channels[torch.arange(4)[:, None], 0, scene.transmitters] * 2e6
    used = observation.pilots.T[scene.transmitters].mT
    oracle = torch.linalg.solve(used.mH @ used + torch.eye(16), used.mH @ observation.y[:, 0])
    error, least = ((each - scene.channels[:, 0]).abs().square().mean() for each in (found, oracle))
    assert 0.9 * least < error < 1.25 * least


def test_the_genies_score_is_the_exact_likelihood_ratio():
    scene = small(aps=2).sample(1)
    observation, scores = scene.observation, run(cadtorch.Genie(), scene).scores[0]
    cost = Likelihood(observation.to(precision=torch.float64).normalized()).cost
    for n in [0, 1, *scene.transmitters[0, :2].tolist()]:
        off, on = (
            scene.active.index_fill(1, torch.tensor(n), state)[:, None] * observation.gains for state in (False, True)
        )
        assert scores[n] == pytest.approx(6 * float((cost(off) - cost(on)).sum()), rel=1e-4)


def test_no_detector_beats_the_genie_and_all_beat_chance():
    scene = small(snr_db=0.0, active=15).sample(40)
    bound = best_aer(cadtorch.Genie(), scene)
    assert bound > 0.01
    for name in set(RUNNABLE) - {"genie"}:
        assert 0.9 * bound < best_aer(make(name), scene) < 0.75, name


@pytest.mark.parametrize("active", [25, 150])
def test_cad_bayes_estimates_the_activity(active):
    scene = scenarios.urban(active=active).sample(8)
    told, untold = (cadtorch.CADBayes(activity=rate)(scene.observation) for rate in (active / 500, None))
    probability = (untold.gamma / scene.observation.gains).gather(1, untold.ap[:, None])
    assert float(probability.mean()) == pytest.approx(active / 500, rel=0.1)
    assert (told.detected != untold.detected).float().mean() < 0.01


def test_ml_central_is_stable_over_80_db():
    table = np.random.default_rng(0).uniform(-20, 80, (120, 1)) - np.random.default_rng(1).uniform(0, 50, (120, 6))
    scene = scenarios.measured(table).sample(8)
    result = cadtorch.MLCentral(iterations=60)(scene.observation)
    assert not result.diverged.any()
    assert cadtorch.error_rates(result, scene.active)["aer_best"] < best_aer(cadtorch.Genie(), scene) + 0.1
