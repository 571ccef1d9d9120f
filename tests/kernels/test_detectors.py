"""The detectors on the C kernels, against the plain path in float64."""

import pytest
import torch

import cadtorch
from cadtorch.kernels import native
from cadtorch.kernels.dense import dense

from helpers import run, small

FAULTS = cadtorch.Fronthaul(link_loss=0.3, budget_kb=30.0)


def scene_of(precision):
    return (
        small(devices=203, active=12, pilot_length=12, gain_law="uniform", spread_db=80.0, snr_db=70.0)
        .sample(2)
        .to(precision=precision)
    )


def on_both_paths(call, monkeypatch):
    fast = call()
    monkeypatch.setenv(native.VARIABLE, "0")
    return fast, call()


@pytest.mark.parametrize(
    "detector",
    [
        cadtorch.CAD(iterations=6, fronthaul=FAULTS, gradient_probability=0.7, random_neighbor=True),
        cadtorch.UnrolledNet(iterations=3, knows="gains"),
    ],
    ids=["cad", "unrolled_net"],
)
def test_the_same_powers_with_80_db_between_devices(detector, monkeypatch):
    fast, plain = on_both_paths(lambda: run(detector, scene_of(torch.float64)).gamma, monkeypatch)
    torch.testing.assert_close(fast, plain, rtol=1e-4, atol=1e-9)


def test_the_same_gradients_of_the_network(monkeypatch):
    scene = small(devices=203, active=12).sample(2)
    detector = cadtorch.UnrolledNet(iterations=2).requires_grad_()

    def gradients():
        found = torch.autograd.grad(cadtorch.detection_loss(detector, scene), detector.parameters(), allow_unused=True)
        return torch.cat([each.flatten() for each in found if each is not None])

    fast, plain = on_both_paths(gradients, monkeypatch)
    assert (fast - plain).norm() < 1e-3 * plain.norm()


@pytest.mark.parametrize(("outputs", "devices"), [(3, 200), (19, 251)])
def test_dense_to_second_order(outputs, devices):
    shapes = [(2, outputs, 5), (2, 5, devices), (1, outputs, 1), (2, outputs, 2), (2, 2, devices)]
    inputs = [
        torch.randn(shape, dtype=torch.float64, generator=torch.manual_seed(0), requires_grad=True) for shape in shapes
    ]

    def layer(weights, values, bias, *more):
        return dense(weights, values, bias, more, rectified=True)

    torch.testing.assert_close(layer(*inputs), (inputs[0] @ inputs[1] + inputs[2] + inputs[3] @ inputs[4]).relu())
    assert torch.autograd.gradcheck(layer, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(layer, inputs, fast_mode=True)
