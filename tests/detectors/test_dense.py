import platform

import numpy as np
import pytest
import torch

from cadtorch._engine import native
from cadtorch.detectors.learned.dense import dense

from helpers import needs_compiler

pytestmark = needs_compiler


def layer(outputs, inputs, columns, bias_columns=1, dtype=torch.float64):
    shapes = [(1, 1, outputs, inputs), (2, 3, inputs, columns), (1, 3, outputs, bias_columns), (2, 3, inputs, 1)]
    generator = torch.Generator().manual_seed(outputs + columns)
    return [torch.randn(shape, generator=generator, dtype=dtype) for shape in shapes]


def assert_as_numpy(arguments, relu):
    weights, values, bias, gates = (each.double().numpy() for each in arguments)
    expected = np.einsum("oi,sbin->sbon", weights[0, 0], gates * values) + bias
    tolerance = 200 * torch.finfo(arguments[0].dtype).eps
    np.testing.assert_allclose(dense(*arguments, relu=relu), expected.clip(0) if relu else expected, atol=tolerance)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("relu", [False, True])
@pytest.mark.parametrize("sizes", [(1, 1, 47), (1, 1, 48), (5, 7, 49, 49), (18, 32, 500), (32, 3, 97, 97)])
def test_the_layer_is_numpys(sizes, relu, dtype):
    assert native.serves(torch.ones(1, dtype=dtype))
    assert_as_numpy(layer(*sizes, dtype=dtype), relu)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="flags of x86")
@pytest.mark.parametrize("flag", ["-mno-avx512f", "-mno-avx"])
def test_narrower_vectors_give_the_same(flag, unbuilt, monkeypatch):
    monkeypatch.setenv("CC", f"cc {flag}")
    assert native.serves(torch.ones(1))
    assert_as_numpy(layer(5, 7, 61, dtype=torch.float32), relu=True)


def test_nan_passes_the_rectifier_and_stays_in_its_column():
    weights, values, bias, _ = layer(5, 3, 50)
    values[1, 2, 0, 49] = torch.nan
    assert dense(weights, values, bias, relu=True).isnan().nonzero().tolist() == [[1, 2, row, 49] for row in range(5)]


@pytest.mark.parametrize("bias_columns", [1, 48])
def test_the_layer_has_the_derivatives_of_finite_differences(bias_columns):
    arguments = [each.requires_grad_() for each in layer(2, 3, 48, bias_columns)]
    assert torch.autograd.gradcheck(lambda *each: dense(*each, relu=True), arguments, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda *each: dense(*each, relu=True), arguments, fast_mode=True)


def test_the_layer_refuses_what_its_c_code_would_misread():
    weights, values, bias, _ = layer(5, 3, 50)
    for wrong in ((weights[..., :2], values, bias), (weights, values, bias[:, :, :4]), (weights.float(), values, bias)):
        with pytest.raises(RuntimeError):
            dense(*wrong)
