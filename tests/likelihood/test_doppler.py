"""The likelihood of channels that fade during the pilot, against Jakes' correlation written out."""

import numpy as np
import pytest
import scipy.special
import torch

import cadtorch
from cadtorch import InputError, Likelihood, Observation
from cadtorch._engine.likelihood import kernel
from cadtorch.io import read_scene, write_scene
from cadtorch.operators import Dense, Faded

from helpers import best_aer, make, small

LENGTH, DEVICES = 12, 30


def normal(generator, *shape):
    return generator.normal(size=(*shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]


def jakes(cycles, length=LENGTH):
    return scipy.special.j0(2 * np.pi * cycles * (np.arange(length)[:, None] - np.arange(length)) / length)


def test_the_operator_multiplies_each_outer_product_by_the_correlation():
    generator = np.random.default_rng(0)
    pilots, rays, weights = normal(generator, 4, 5), normal(generator, 3, 4), generator.random(5)
    terms = pilots.T[:, :, None] * pilots.T[:, None].conj() * (rays.T @ rays.conj())
    operator, matrix = Faded(Dense(torch.tensor(pilots)), torch.tensor(rays)), terms[0] @ terms[0]
    np.testing.assert_allclose(operator.covariance(torch.tensor(weights)), np.tensordot(weights, terms, 1))
    np.testing.assert_allclose(operator.quadratic_forms(torch.tensor(matrix)), np.trace(matrix @ terms, 0, 1, 2).real)
    parts = operator.components(torch.complex128).numpy()
    np.testing.assert_allclose(np.einsum("kin,kjn->nij", parts, parts.conj()), terms)


@pytest.mark.parametrize("path", ["packed", "whitened", "pure", "per scene"])
@pytest.mark.parametrize("cycles", [0.05, 1.0, 5.0])
def test_q_over_a_is_that_of_the_textbook(path, cycles, monkeypatch):
    monkeypatch.setattr(kernel, "PACKED_BYTES", 0 if path == "whitened" else 2**30)
    generator = np.random.default_rng(1)
    pilots, y = np.exp(2j * np.pi * generator.random((LENGTH, DEVICES))), 3 * normal(generator, 2, 1, LENGTH, 4)
    gamma = generator.random(DEVICES) ** 8 * 20
    terms = pilots.T[:, :, None] * pilots.T[:, None].conj() * jakes(cycles)
    inverse = np.linalg.inv(np.eye(LENGTH) + np.tensordot(gamma, terms, 1))
    filtered = inverse @ y[1, 0] @ y[1, 0].conj().T @ inverse / 4
    expected = np.trace(filtered @ terms, 0, 1, 2).real / np.trace(inverse @ terms, 0, 1, 2).real
    if path == "pure":
        likelihood = Likelihood.from_tensors(torch.tensor(y), torch.tensor(pilots), 1.0, max_doppler=cycles)
    else:
        given = np.stack([pilots[::-1], pilots]) if path == "per scene" else pilots
        likelihood = Likelihood(Observation(y, given, 1.0, max_doppler=cycles))
    a, q = likelihood(torch.tensor(gamma).expand(2, 1, -1))
    np.testing.assert_allclose((q / a)[1, 0], expected, rtol=1e-6)
    assert (gamma * a.numpy() < 1).all()


@pytest.mark.parametrize("name", ["cad", "unrolled_net", "ml_local", "cad_bayes", "ml_central", "msbl", "nnls"])
def test_allowing_for_doppler_lowers_the_error(name):
    scene = small(max_doppler=1.0, pilot_length=16, active=10).sample(6)
    ignored = cadtorch.Scene(scene.observation.allowing(max_doppler=0), scene.active)
    assert best_aer(make(name), scene) < 0.7 * best_aer(make(name), ignored)


@pytest.mark.parametrize(
    "effect", [{"max_delay": 2}, {"max_cfo": 0.5}, {"tone_db": 20.0}, {"pilots": "dft"}, {"snr_db": 90.0}]
)
def test_it_combines_with_the_other_effects(effect):
    scene = small(max_doppler=0.5, pilot_length=20, active=4, **effect).sample(4)
    assert best_aer(cadtorch.CAD(), scene) < 0.07


@pytest.mark.parametrize(
    "detector", [cadtorch.AMPCell(), cadtorch.Pursuit(), cadtorch.MLLocal(solver="coordinate"), cadtorch.CADSpatial()]
)
def test_a_detector_that_cannot_allow_for_it_refuses(detector):
    with pytest.raises(InputError, match=r"max_doppler|Doppler"):
        detector(small(max_doppler=0.5).sample(1).observation)


def test_a_value_in_hertz_is_refused():
    with pytest.raises(InputError, match="hertz"):
        cadtorch.CAD()(small().sample(1).observation.allowing(max_doppler=100))


def test_a_file_keeps_it_in_a_format_that_earlier_releases_refuse(tmp_path):
    write_scene(tmp_path / "fading.npz", small(max_doppler=0.5).sample(1))
    assert read_scene(tmp_path / "fading.npz").observation.assumptions.max_doppler == 0.5
    assert np.load(tmp_path / "fading.npz")["cadtorch_format"] == 4


@pytest.mark.slow
def test_the_check_of_fit_names_it():
    generator = np.random.default_rng(3)
    pilots, (values, vectors) = np.exp(2j * np.pi * generator.random((24, 100))), np.linalg.eigh(jakes(1.0, 24))
    fading = np.einsum("lk,snkm->snlm", vectors * values.clip(0) ** 0.5, normal(generator, 8, 100, 24, 8))
    sends = generator.random((8, 100)).argsort(1) < 10
    y = 10**0.5 * np.einsum("ln,sn,snlm->slm", pilots, sends, fading) + normal(generator, 8, 24, 8)
    assert cadtorch.check_fit(Observation(y[:, None], pilots, 1.0)).model == {"max_doppler": 1.0}
