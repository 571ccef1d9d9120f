import math
import platform
import shutil
import subprocess
from typing import NamedTuple

import pytest
import torch
from torch.nn.functional import hardtanh, logsigmoid

from cadtorch.kernels import native
from cadtorch.kernels.rowwise import Gathered, rowwise

pytestmark = pytest.mark.skipif(shutil.which("cc") is None, reason="no C compiler")
DEVICES = 203  # the last vector is not full


def elementary(x):
    return x.exp(), x.log(), x.log1p(), x.sqrt(), x.sigmoid(), logsigmoid(x), x.relu(), x.clamp(-1, 2), x.maximum(-x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_elementary_functions_are_right_to_the_last_bits_and_at_the_edges(dtype):
    limits = torch.finfo(dtype)
    edges = torch.tensor([0, 1, math.inf, math.nan, limits.max, limits.tiny, limits.tiny / 64], dtype=dtype)
    values = torch.cat([torch.logspace(-30, 30, 1001, dtype=dtype), torch.linspace(0, 800, 4001, dtype=dtype), edges])
    values = torch.stack([values, -values])[None]
    for got, wanted in zip(rowwise(elementary)(values), elementary(values.double()), strict=True):
        torch.testing.assert_close(got, wanted.to(dtype), rtol=4 * limits.eps, atol=2 * limits.tiny, equal_nan=True)


class Weights(NamedTuple):
    per_link: torch.Tensor
    per_ap: torch.Tensor
    shared: torch.Tensor
    number: float
    unused: None = None


def mixture(own, theirs, weights, allowed):
    """Every kind of argument, and sums over the devices that later values depend on."""
    gaps = theirs - own[:, :, None]
    distance = gaps.square().sum(-1, keepdim=True).sqrt()
    heard = (torch.sigmoid(weights.per_link - distance / 20) * hardtanh(gaps, -1.0, 1.0)).sum(-2)
    blend = own.lerp(theirs.amax(-2), weights.shared.sigmoid()) / (1 + weights.per_ap.abs())
    moved = torch.where(allowed, blend.addcmul(heard, weights.shared), weights.number)
    share = moved.exp() / (moved.exp() + weights.per_ap.square()).sum(-1, keepdim=True)
    return torch.stack([share, logsigmoid(moved) * own.detach()], 2), (distance, (share + 1).rsqrt().log1p())


def arguments():
    generator = torch.Generator().manual_seed(0)
    shapes = [(2, 3, DEVICES), (3, 2, 4, DEVICES + 5), (2, 3, 4, 1), (3, 1), ()]
    leaves = [torch.randn(shape, dtype=torch.float64, generator=generator).requires_grad_() for shape in shapes]
    own, theirs, *weights = leaves
    return leaves, (own, theirs.transpose(0, 1)[..., 5:], Weights(*weights, 0.3), torch.arange(DEVICES) % 7 > 0)


def derivatives(function):
    leaves, given = arguments()
    stacked, (distance, last) = function(*given)
    loss = stacked.sin().sum() + distance.log().sum() + last.sum()
    first = torch.autograd.grad(loss, leaves, retain_graph=True)
    again = torch.autograd.grad(loss, leaves, create_graph=True)
    return stacked, distance, last, first, torch.autograd.grad(sum(each.square().sum() for each in again), leaves)


def test_values_and_two_derivatives_are_those_of_the_function_itself():
    got = derivatives(rowwise(mixture))
    assert "Differentiable" in got[0].grad_fn.name()
    torch.testing.assert_close(got, derivatives(mixture), rtol=1e-10, atol=1e-10)


def network(own, theirs, shared, per_ap, gates):
    """Products with long, short and single columns; slices, joins, and rows of other APs."""
    inputs = torch.cat([torch.stack([own, own.asinh()], 2), theirs, own[:, :, None].tanh()], 2)
    summary = inputs.mean(-1, True)
    hidden = ((shared * gates.mT) @ inputs).add_(shared @ summary).relu_()
    first, rest = (per_ap @ hidden).split([1, per_ap.size(2) - 1], 2)
    few = shared @ torch.stack([gates[..., 0]] * shared.size(2), 2).narrow(2, 0, gates.size(2))
    return rest * first + hidden.narrow(2, 1, 1), inputs.amax(-1, True), few, hidden.narrow(2, 0, 2).sum(2)


@pytest.mark.parametrize(("devices", "width"), [(1, 6), (6, 7), (19, 8), (50, 50), (64, 13), (251, 32)])
def test_networks_on_gathered_rows_and_their_derivatives(devices, width):
    generator, rows = torch.Generator().manual_seed(0), torch.tensor([[1, 2, 4], [0, 0, 3], [4, 1, 0]])
    shapes = [(2, 3, devices), (2, 5, devices), (1, 1, width, 6), (2, 3, 5, width), (2, 3, 6, 1)]
    leaves = [torch.randn(shape, dtype=torch.float64, generator=generator).requires_grad_() for shape in shapes]

    def derivatives(function, theirs):
        results = function(leaves[0], theirs, *leaves[2:])
        return results, torch.autograd.grad(sum(each.sin().sum() for each in results), leaves)

    got = derivatives(rowwise(network), Gathered(leaves[1], rows))
    assert "Differentiable" in got[0][0].grad_fn.name()
    torch.testing.assert_close(got, derivatives(network, leaves[1][:, rows]), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("file", ["inverse.c", "rowwise.c"])
def test_the_kernels_build_here_and_are_valid_for_other_processors(file):
    assert native.is_built(native.source(file), torch.float32)
    for target in ["x86-64", "sandybridge", "haswell", "skylake-avx512"] * (platform.machine() == "x86_64"):
        command = ["cc", "-std=gnu11", "-fsyntax-only", "-DREAL=double", f"-march={target}", native._SOURCES / file]
        subprocess.run(command, check=True)


def test_shapes_that_do_not_broadcast_get_pytorchs_own_error():
    with pytest.raises(RuntimeError, match="must match"):
        rowwise(torch.add)(torch.ones(2, 3, DEVICES), torch.ones(2, 2, DEVICES))


def test_vmap_and_export_follow_the_function_itself():
    class Layer(torch.nn.Module):
        def forward(self, x):
            return rowwise(elementary)(x)[0]

    x = torch.rand(2, 1, 2, DEVICES)
    torch.testing.assert_close(torch.func.vmap(Layer())(x), x.exp())
    assert "cadtorch" not in torch.export.export(Layer(), (x[0],)).graph_module.code.replace("cadtorch/", "")
