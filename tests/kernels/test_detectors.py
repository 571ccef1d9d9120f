"""The detectors on the C kernels, against the plain path in float64."""

import pytest
import torch

import cadtorch
from cadtorch.kernels import native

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
