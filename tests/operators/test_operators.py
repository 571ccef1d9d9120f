"""Every operator against its plain matrix, and the functions on them under PyTorch's transforms."""

import numpy as np
import pytest
import scipy.linalg
import torch
from torch.utils._pytree import tree_map

from cadtorch import DFTPilots, InputError
from cadtorch._engine.signal.modulation import raised_cosine
from cadtorch.functional import covariance_statistics, lmmse
from cadtorch.operators import Dense, Ramped, Shifted, Stacked, as_operator, dense
from cadtorch.operators.ramped import ramps

ROWS, N, SCENES, APS = [0, 3, 4, 9], 7, 3, 3
L = len(ROWS)


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


def late(matrix, delay):
    return np.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(delay, 2 - delay), (0, 0)])


def case(name):
    """An operator, and its matrix built without it."""
    fourier, own = scipy.linalg.dft(11)[ROWS, :N], normal(SCENES, L, N)
    dft, cycles = as_operator(DFTPilots(ROWS, N, 11)), torch.tensor([-0.25, 0.5])
    turned = np.hstack([np.exp(2j * np.pi * each * np.arange(L) / L)[:, None] * fourier for each in cycles.tolist()])
    return {
        "dense": (Dense(own[0]), own[0].numpy()),
        "per scene": (Dense(own), own.numpy()),
        "dft": (dft, fourier),
        "late and turned": (
            Shifted.in_time(Ramped(dft, ramps(cycles.double(), L)), torch.tensor([0, 2]), L + 2),
            np.hstack([late(turned, 0), late(turned, 2)]),
        ),
        "late per scene": (
            Shifted.in_time(Dense(own), torch.arange(3), L + 2),
            np.concatenate([late(own.numpy(), delay) for delay in range(3)], -1),
        ),
        "stacked": (Stacked((dft, Dense(own))), np.concatenate([np.stack([fourier] * SCENES), own.numpy()], -1)),
    }[name]


KINDS = ["dense", "per scene", "dft", "late and turned", "late per scene", "stacked"]


@pytest.mark.parametrize("name", KINDS)
def test_an_operator_acts_as_its_matrix_with_scenes_on_the_first_axis(name):
    operator, matrix = case(name)
    operator = tree_map(torch.clone, operator)
    samples, columns = matrix.shape[-2:]
    x, y = normal(SCENES, APS, columns, 2), normal(SCENES, APS, samples, 2)
    powers, indices = x[..., 0].abs(), (1000 * y[..., 0].abs()).long() % columns
    assert operator.shape == matrix.shape
    np.testing.assert_allclose(operator.matrix(torch.complex128), matrix, atol=1e-12)
    found = [
        *(operator.apply(x), operator.adjoint(y), operator.covariance(powers), operator.quadratic_forms(y @ y.mH)),
        *(operator.columns(indices, torch.complex128), lmmse(y, operator, powers, 0.5)),
        *covariance_statistics(powers, operator, y @ y.mH / 2, 0.5),
    ]
    for scene, ap in np.ndindex(SCENES, APS):
        s, heard, gamma = matrix if matrix.ndim == 2 else matrix[scene], y[scene, ap].numpy(), powers[scene, ap].numpy()
        covariance = (s * gamma) @ s.conj().T
        filtered = np.linalg.solve(covariance + 0.5 * np.eye(samples), s)
        expected = [
            *(s @ x[scene, ap].numpy(), s.conj().T @ heard, covariance, (abs(s.conj().T @ heard) ** 2).sum(1)),
            *(s[:, indices[scene, ap]], gamma[:, None] * filtered.conj().T @ heard),
            *((s.conj() * filtered).sum(0).real, (abs(filtered.conj().T @ heard) ** 2).mean(1)),
        ]
        for each, truth in zip(found, expected, strict=True):
            np.testing.assert_allclose(each[scene, ap], truth, atol=1e-10)


def test_a_matrix_too_large_for_a_table_gives_the_same(monkeypatch):
    arguments = normal(APS, N).abs(), normal(L, N), normal(APS, L, L) @ normal(APS, L, L).mH, 0.3
    expected = covariance_statistics(*arguments)
    monkeypatch.setattr(dense, "_LARGEST_TABLE", 0)
    torch.testing.assert_close(covariance_statistics(*arguments), expected)


def test_wrong_shapes_are_named():
    with pytest.raises(InputError, match="differ between scenes"):
        Dense(normal(2, L, N)).adjoint(normal(5, 2, L, 1))
    with pytest.raises(InputError, match="7 columns"):
        case("dft")[0].covariance(torch.ones(8))


def test_float32_statistics_hold_beside_a_device_90_db_over_the_noise():
    pilots, gamma = normal(L, N).cfloat(), torch.tensor([1e9, 1, 2, 0, 0, 3, 0])
    s = pilots.cdouble()
    covariance = (s * gamma) @ s.mH + torch.eye(L)
    a, q = covariance_statistics(gamma, pilots, covariance, 1.0)
    expected = (s.conj() * torch.linalg.solve(covariance, s)).real.sum(0).float()
    torch.testing.assert_close((a, q), (expected, expected), rtol=1e-4, atol=0)


class Both(torch.nn.Module):
    def forward(self, y, pilots, gamma, noise):
        a, q = covariance_statistics(gamma, pilots, y @ y.mH, noise)
        return q / a + lmmse(y, pilots, gamma, noise).abs().sum(-1)


def test_second_derivatives_reach_every_argument():
    arguments = [normal(2, 2), normal(2, 3, seed=1), normal(3).abs(), normal(1).abs()]
    arguments = [each.requires_grad_() for each in arguments]
    assert torch.autograd.gradcheck(Both(), arguments, fast_mode=True)
    assert torch.autograd.gradgradcheck(Both(), arguments, fast_mode=True)


@pytest.mark.parametrize("name", ["dense", "late and turned"])
def test_vmap_grad_export_and_a_full_graph_compile(name):
    operator, both = case(name)[0], Both()
    samples, columns = operator.shape
    y, gamma, noise = normal(APS, samples, 2), normal(APS, columns).abs(), normal(APS).abs()
    arguments = (y, operator, gamma, noise)
    expected = both(*arguments)
    torch.testing.assert_close(torch.func.vmap(both, (0, None, 0, 0))(*arguments), expected)
    torch.testing.assert_close(torch.export.export(both, arguments).module()(*arguments), expected)
    torch.testing.assert_close(torch.compile(both, fullgraph=True, backend="eager")(*arguments), expected)
    gradients = torch.func.vmap(torch.func.grad(lambda *each: both(*each).sum(), 2), (0, None, 0, 0))(*arguments)
    torch.testing.assert_close(
        gradients, torch.autograd.grad(both(y, operator, gamma.requires_grad_(), noise).sum(), gamma)[0]
    )


@pytest.mark.parametrize("rolloff", [0, 0.25, 1])
def test_the_raised_cosine_is_the_textbooks(rolloff):
    t = np.array([-2.3, -0.5 + 1e-7, 0, 0.4, 1, 2 + 1e-7, 3.7])
    expected = np.sinc(t) * np.cos(np.pi * rolloff * t) / (1 - (2 * rolloff * t) ** 2)
    np.testing.assert_allclose(raised_cosine(torch.tensor(t), rolloff), expected, atol=1e-7)
