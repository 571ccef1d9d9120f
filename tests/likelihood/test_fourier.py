import numpy as np
import pytest
import scipy.linalg
import torch

import cadtorch
from cadtorch._core.dft import DFTPilots
from cadtorch._core.draws import Draws
from cadtorch._engine.likelihood import Likelihood, columns, fourier
from cadtorch._engine.likelihood.fourier import fourier_table
from cadtorch.operators import DFT
from cadtorch.unsourced.tree.scenario import unsourced

from helpers import RUNNABLE, make, plain_statistics, remade, run, small

SIZES = {"devices": 256, "pilot_length": 16, "aps": 3, "active": 5}


def dft_scene(scenes=1, **changes):
    return small(**SIZES | {"pilots": "dft"} | changes).sample(scenes, seed=3)


def powers(scene):
    return scene.observation.gains * scene.active[:, None] + 1e-3


def exact(dft):
    return np.exp(-2j * np.pi * np.outer(dft.rows.numpy(), np.arange(dft.devices)) / dft.size)


def paths(observation):
    return {path.split()[0] for path in Likelihood(observation).paths}


@pytest.mark.parametrize("snr_db", range(-10, 81, 10))
@pytest.mark.parametrize(("antennas", "devices"), [(4, 256), (25, 256), (4, 4096)])
def test_statistics_match_a_float64_loop(snr_db, antennas, devices):
    scene = dft_scene(9 if devices == 256 else 2, snr_db=snr_db, antennas=antennas, devices=devices)
    observation, gamma, pilots = scene.observation, powers(scene), exact(scene.observation.compact_pilots)
    assert paths(observation) == {"fourier"}
    a, q = Likelihood(observation)(gamma)
    for row in np.ndindex(*gamma.shape[:2]):
        true_a, true_q = plain_statistics(gamma[row], pilots, observation.y[row])
        np.testing.assert_allclose(a[row], true_a, rtol=1e-2)
        np.testing.assert_allclose(q[row], true_q, rtol=2e-2)


@pytest.mark.parametrize(("devices", "size"), [(1, 1), (2, 2), (12, 12), (13, 13), (9, 16), (9, 15)])
def test_the_products_hold_for_any_size_and_for_repeated_rows(devices, size):
    dft = DFTPilots([0, size // 2, size - 1, size // 3, 0], devices, size)
    pilots = scipy.linalg.dft(size)[dft.rows, :devices]
    np.testing.assert_allclose(dft.matrix(torch.complex128), pilots, atol=1e-12)
    outer = np.einsum("in,jn->nij", pilots, pilots.conj()).reshape(devices, -1)
    table, packed = fourier_table(DFT(dft)), outer.real + outer.imag
    np.testing.assert_allclose(table.combine(torch.eye(devices).double()), packed, atol=1e-12)
    np.testing.assert_allclose(table.quadratic_forms(torch.eye(25).double()), packed.T, atol=1e-12)


@pytest.mark.parametrize("snr_db", [-10, 10, 40, 80])
def test_the_cost_is_the_textbooks_and_has_the_gradient_a_minus_q(snr_db):
    scene = dft_scene(snr_db=snr_db).to(precision=torch.float64)
    likelihood, gamma = Likelihood(scene.observation), powers(scene).double().requires_grad_()
    (a, q), cost = likelihood(gamma.detach()), likelihood.cost(gamma)
    torch.testing.assert_close((a - q) / a, torch.autograd.grad(cost.sum(), gamma)[0] / a, atol=1e-4, rtol=0)
    pilots, y = exact(scene.observation.compact_pilots), scene.observation.y[0, 0].numpy().astype(complex)
    model = (pilots * gamma[0, 0].detach().numpy()) @ pilots.conj().T + np.eye(16)
    fit = (y.conj() * np.linalg.solve(model, y)).real.sum() / y.shape[1]
    assert cost[0, 0].item() == pytest.approx(np.linalg.slogdet(model)[1] + fit, rel=1e-6)


def test_derivatives_in_gamma_and_in_the_signal_match_finite_differences(monkeypatch):
    monkeypatch.setattr(fourier, "is_faster", lambda *sizes: True)
    scene = dft_scene(devices=8, pilot_length=3, antennas=2, aps=1)
    observation, gamma = scene.observation.to(precision=torch.float64).normalized(), powers(scene).double() + 0.1
    likelihood = Likelihood(observation)
    assert set(likelihood.paths) == {"fourier float64"}
    assert torch.autograd.gradcheck(likelihood, gamma.requires_grad_())
    assert torch.autograd.gradgradcheck(likelihood, gamma)
    jacobian = torch.autograd.functional.jacobian(lambda each: likelihood(each).q, gamma)
    torch.testing.assert_close(torch.func.jacrev(lambda each: likelihood(each).q)(gamma), jacobian)
    y = observation.y.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda y: Likelihood(observation.replace(y=y))(gamma), y)


@pytest.mark.parametrize("size", [250, 256])
@pytest.mark.parametrize("change", ["none", "inverse", "scales and phases", "float32 phases"])
def test_a_users_matrix_is_recognised(size, change):
    random, scene = np.random.default_rng(0), dft_scene(devices=250)
    rows = random.choice(size, 16, replace=False)
    pilots = scipy.linalg.dft(size, "sqrtn")[rows, :250]
    pilots = {
        "none": pilots,
        "inverse": pilots.conj(),
        "scales and phases": pilots * (random.normal(size=250) + 1j * random.normal(size=250)),
        "float32 phases": DFTPilots(rows, 250, size).matrix().numpy(),
    }[change]
    observation, gamma = remade(scene.observation, pilots=pilots).normalized(), powers(scene)
    assert paths(observation) == {"fourier"}
    expected = plain_statistics(gamma[0, 0], observation.pilots, observation.y[0, 0])
    np.testing.assert_allclose([each[0, 0] for each in Likelihood(observation)(gamma)], expected, rtol=1e-2, atol=1e-4)


def test_other_matrices_and_slow_sizes_take_the_other_paths():
    observation = dft_scene().observation
    nudged, swapped = observation.pilots.clone(), observation.pilots.clone()
    nudged[7, 100] *= np.exp(1e-4j)
    swapped[:, [50, 51]] = swapped[:, [51, 50]]
    for pilots in (nudged, swapped, dft_scene(pilots="hadamard").observation.pilots):
        assert paths(remade(observation, pilots=pilots)) == {"packed"}
    assert paths(remade(observation, pilots=observation.pilots.clone().requires_grad_())) == {"packed"}
    assert paths(dft_scene(devices=251).observation) == paths(dft_scene(pilot_length=4).observation) == {"packed"}
    assert "whitened" in paths(dft_scene(snr_db=100.0, antennas=1, power_control=0.5, aps=1).observation)


def test_a_seed_keeps_its_scenes_and_the_pilots_still_read_as_a_tensor():
    observation = dft_scene(2).observation
    rows = Draws(3, "deployment").choose("pilots", 256, 16)[0, :, None]
    turns = (rows * torch.arange(256) % 256) / 256  # the first release's formula
    expected = torch.polar(torch.ones_like(turns), 2 * torch.pi * turns)
    assert observation.to(precision=torch.float64).normalized().pilots.dtype == torch.complex128
    assert torch.equal(observation[1:].pilots, expected)
    torch.testing.assert_close(observation.y, dft_scene(2, pilots=expected).observation.y)
    assert paths(observation) == {"fourier"}


@pytest.mark.parametrize("name", RUNNABLE)
def test_every_detector_gives_what_it_gives_on_the_matrix(name, monkeypatch):
    scene, detector = dft_scene(), make(name, **{} if name == "genie" else {"iterations": 3})
    scores = run(detector, scene).scores
    monkeypatch.setattr(columns, "as_dft", lambda pilots: None)
    expected = run(detector, scene, remade(scene.observation)).scores
    assert (scores - expected).norm() < 1e-3 * expected.norm()


def test_no_matrix_is_made(monkeypatch):
    monkeypatch.delattr(DFTPilots, "matrix")
    scene, frames = dft_scene(pilot_length=48), unsourced(pilots="dft", aps=1, active=10)
    for name in ("cad", "cad_bayes", "unrolled_net", "ml_local", "ml_central"):
        assert cadtorch.error_rates(run(make(name), scene), scene.active)["aer_best"] < 0.05
    sent = frames.sample(1)
    decoded = cadtorch.unsourced.Receiver(cadtorch.CAD(), frames.code)(sent.observation)
    assert len(set(decoded.messages[0][0]) & set(sent.messages[0])) >= 9


def test_detectors_that_need_the_matrix_refuse_it_by_its_size(monkeypatch):
    monkeypatch.setenv("CADTORCH_MEMORY_GB", "0.05")
    scene = dft_scene(devices=2**14, pilot_length=128, aps=1, antennas=2)
    assert run(cadtorch.CAD(iterations=1), scene).scores.shape == (1, 2**14)
    with pytest.raises(cadtorch.InputError, match="128 x 16,384 matrix"):
        run(make("oamp"), scene)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 8], 8), "below its size"),
        (([0.5], 8), "whole numbers"),
        (([np.nan], 8), "whole numbers"),
        (([], 8), "list of row numbers"),
        (([[1, 2]], 8), "list of row numbers"),
        (([True, False], 8), "list of row numbers"),
        (([1], 8, 4), "at least 8"),
    ],
)
def test_bad_rows_are_refused(arguments, message):
    with pytest.raises(cadtorch.InputError, match=message):
        DFTPilots(*arguments)
