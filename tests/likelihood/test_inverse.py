import shutil

import numpy as np
import pytest
import torch

import cadtorch
from cadtorch._engine import native
from cadtorch._engine.likelihood import inverse

from helpers import needs_compiler


def packed(matrix):
    return matrix.real + matrix.imag


def problem(rows, size, rank, dtype=torch.complex128):
    generator = torch.Generator().manual_seed(rows + size)
    columns, root = (torch.randn(rows, size, n, dtype=torch.complex128, generator=generator) for n in (size + 2, rank))
    return (columns @ columns.mH).to(dtype), root.to(dtype)


def pairs(root):
    return torch.view_as_real(root)


def factorized(signal, root):
    inverse._factorized(signal, root, out := signal.new_empty(2, *signal.shape))
    return out


@pytest.mark.parametrize("way", [inverse.inverses, factorized, inverse.plain_inverses])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.complex64, 1e-4), (torch.complex128, 1e-12)])
@pytest.mark.parametrize(("rows", "size", "rank"), [(1, 1, 1), (3, 5, 9), (16, 16, 8), (37, 21, 2)])
def test_inverses_are_numpys(rows, size, rank, dtype, tolerance, way):
    signal, root = problem(rows, size, rank, dtype)
    values = way(packed(signal), pairs(root))
    for row in range(rows):
        p = np.linalg.inv(signal[row].numpy().astype(complex) + np.eye(size))
        filtered = p @ root[row].numpy()
        for got, wanted in zip(values[:, row], (p, filtered @ filtered.conj().T), strict=True):
            np.testing.assert_allclose(got, packed(wanted), atol=tolerance * abs(wanted).max())


@needs_compiler
def test_a_matrix_that_is_not_positive_definite_spoils_only_its_own_row():
    signal, root = problem(5, 4, 2)
    signal[2, 3, 3] = -9
    assert inverse.inverses(packed(signal), pairs(root)).isfinite().flatten(2).all(2).tolist() == [[1, 1, 0, 1, 1]] * 2


@needs_compiler
def test_the_operator_has_the_derivatives_of_finite_differences():
    signal, root = problem(2, 3, 2)
    signal = packed(signal).requires_grad_()
    assert torch.autograd.gradcheck(lambda each: inverse.inverses(each, pairs(root)), signal)
    assert torch.autograd.gradgradcheck(lambda each: inverse.inverses(each, pairs(root)), signal)


@needs_compiler
def test_the_operator_refuses_what_its_c_code_would_misread():
    signal, root = problem(2, 3, 2)
    for wrong in (root[:1], root.to(torch.complex64), root[:, :2], root.clone().requires_grad_()):
        with pytest.raises(RuntimeError):
            inverse.inverses(packed(signal), pairs(wrong))


@pytest.mark.parametrize(("name", "value"), [("CC", "no-such-compiler"), ("CC", "false"), (native.VARIABLE, "0")])
def test_detectors_give_the_same_scores_on_the_plain_path(name, value, unbuilt, monkeypatch):
    observation = cadtorch.scenarios.urban(devices=60, active=6, aps=4).sample(2).observation
    usual = cadtorch.CAD()(observation).scores
    native._library.cache_clear()
    monkeypatch.setenv(name, value)
    assert not native.serves(torch.ones(1, 1, 1))
    torch.testing.assert_close(cadtorch.CAD()(observation).scores, usual, rtol=1e-2, atol=1e-3)


@needs_compiler
def test_a_cache_that_cannot_be_written_does_not_stop_the_build(unbuilt, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert native.serves(torch.ones(1, 1, 1))


@needs_compiler
@pytest.mark.parametrize("share", [0, 0.3])
def test_a_cached_library_that_was_cut_short_is_built_again(share, unbuilt, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "first"))
    assert native.serves(torch.ones(1, 1, 1))
    shutil.copytree(tmp_path / "first", tmp_path / "second")  # this process has the first one mapped
    (library,) = tmp_path.glob("second/*/*.so")
    whole = library.read_bytes()
    library.write_bytes(whole[: int(share * len(whole))])
    native._library.cache_clear()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "second"))
    assert native.serves(torch.ones(1, 1, 1))
    assert library.stat().st_size == len(whole)
