import numpy as np
import pytest
import torch

import cadtorch
from cadtorch._engine.likelihood import Likelihood, kernel, table
from cadtorch._engine.likelihood.factor import inverse_factor

from helpers import plain_statistics, remade, small


def problem(snr_db, scenes=1, **changes):
    scene = small(**{"snr_db": snr_db, "active": 5, "aps": 3} | changes).sample(scenes, seed=3)
    observation = scene.observation.normalized()
    return observation, observation.gains * scene.active[:, None] + 1e-3


@pytest.mark.parametrize("snr_db", range(-10, 81, 10))
@pytest.mark.parametrize("antennas", [4, 25])
@pytest.mark.parametrize("path", ["automatic", "whitened", "without oneDNN"])
def test_statistics_match_a_float64_loop(snr_db, antennas, path, monkeypatch):
    if path == "whitened":
        monkeypatch.setattr(kernel, "PACKED_BYTES", 0)
    if path == "without oneDNN":
        monkeypatch.setattr(kernel, "kept_table", lambda pilots: table.Table.of(torch.view_as_real(pilots)))
    observation, gamma = problem(snr_db, scenes=17, antennas=antennas)
    a, q = Likelihood(observation)(gamma)
    for scene, ap in np.ndindex(17, 3):
        true_a, true_q = plain_statistics(gamma[scene, ap], observation.pilots, observation.y[scene, ap])
        np.testing.assert_allclose(a[scene, ap], true_a, rtol=1e-2)
        np.testing.assert_allclose(q[scene, ap], true_q, rtol=2e-2)


def test_the_path_follows_the_dynamic_range_and_the_size(monkeypatch):
    assert set(Likelihood(problem(10)[0]).paths) == {"packed float32"}
    assert "packed float64" in Likelihood(problem(60)[0]).paths
    monkeypatch.setattr(kernel, "PACKED_BYTES", 1000)
    assert set(Likelihood(problem(10)[0]).paths) == {"whitened float32"}


@pytest.mark.parametrize("snr_db", [-10, 10, 40, 80])
def test_the_gradient_is_the_papers_and_autograds(snr_db):
    observation, gamma = problem(snr_db)
    observation, gamma = observation.to(precision=torch.float64).normalized(), gamma.double().requires_grad_()
    likelihood = Likelihood(observation)
    a, q = (each.detach()[0, 0].numpy() for each in likelihood(gamma))
    (automatic,) = torch.autograd.grad(likelihood.cost(gamma).sum(), gamma)
    np.testing.assert_allclose((a - q) / a, automatic[0, 0].numpy() / a, atol=1e-4)

    pilots, y, powers = observation.pilots.numpy(), observation.y[0, 0].numpy(), gamma.detach()[0, 0].numpy()
    for n in range(0, 60, 7):  # Sherman-Morrison, from the covariance without device n
        others = np.where(np.arange(60) == n, 0, powers)
        alone_a, alone_q = (each[n] for each in plain_statistics(others, pilots, y))
        shrink = 1 + powers[n] * alone_a
        assert a[n] - q[n] == pytest.approx(alone_a / shrink - alone_q / shrink**2, abs=1e-4 * a[n])


@pytest.mark.parametrize("antennas", [2, 7])
def test_the_backward_pass_matches_finite_differences(antennas):
    observation, gamma = problem(5, devices=9, pilot_length=4, antennas=antennas)
    likelihood = Likelihood(observation.to(precision=torch.float64).normalized())
    assert set(likelihood.paths) == {"packed float64"}
    assert torch.autograd.gradcheck(likelihood, gamma.double().requires_grad_())


@pytest.mark.parametrize("size", [1, 5, 16, 17, 50, 100])
def test_the_inverse_factor_inverts(size):
    root = torch.randn(50, size, 2 * size, dtype=torch.complex128, generator=torch.Generator().manual_seed(size))
    matrix = root @ root.mH + torch.eye(size)
    factor = inverse_factor(matrix)
    torch.testing.assert_close(factor @ factor.mH, torch.linalg.inv(matrix))


@pytest.mark.parametrize("batch", [2, 60])
def test_a_failed_factor_is_nan_and_never_finite_garbage(batch):
    matrix = torch.eye(20, dtype=torch.complex64).repeat(batch, 1, 1)
    matrix[1, 3, 3] = -1
    assert inverse_factor(matrix).isnan().any((1, 2)).nonzero().flatten().tolist() == [1]


def test_a_skipped_ap_is_not_computed(monkeypatch):
    observation, gamma = problem(10, scenes=2)
    likelihood, rows, real = Likelihood(observation), [], kernel.packed_statistics
    full = likelihood(gamma)
    monkeypatch.setattr(
        kernel, "packed_statistics", lambda gamma, *rest, **_: (rows.append(len(gamma)), real(gamma, *rest))[1]
    )
    a, q = likelihood(gamma, np.array([False, True, False]))
    assert rows == [2]
    torch.testing.assert_close(a[:, 1], full.a[:, 1], rtol=1e-3, atol=0)
    assert torch.equal(a[:, ::2], q[:, ::2])


def test_a_covariance_gives_what_its_signals_give():
    observation = small().sample(3).observation
    y = observation.y
    covariance = remade(observation, y=None, covariance=y @ y.mH / 6, antennas=6)
    torch.testing.assert_close(
        cadtorch.CAD()(covariance).gamma, cadtorch.CAD()(observation).gamma, rtol=0.02, atol=2e-3
    )


def test_gradients_reach_the_pilots():
    observation = small().sample(1).observation
    pilots = observation.pilots.to(torch.complex128)
    direction = torch.randn(pilots.shape, dtype=pilots.dtype, generator=torch.Generator().manual_seed(0))

    def total(step):
        moved = remade(observation, y=observation.y.to(pilots.dtype), pilots=pilots + step * direction)
        return cadtorch.CAD(iterations=2)(moved).scores.sum()

    assert torch.autograd.gradcheck(total, torch.zeros((), dtype=torch.float64, requires_grad=True))
