"""Second derivatives, torch.func and torch.compile."""

import pytest
import torch

import cadtorch
from cadtorch._engine.likelihood import Likelihood

from helpers import RUNNABLE, make, remade, run, small


def tiny():
    scene = small(devices=7, active=2, pilot_length=3, antennas=2, aps=2).sample(1)
    observation = scene.observation.to(precision=torch.float64).normalized()
    return observation, observation.gains * scene.active[:, None] + 0.1


def test_second_derivatives_match_finite_differences():
    observation, gamma = tiny()
    likelihood = Likelihood(observation)
    assert set(likelihood.paths) == {"packed float64"}
    assert torch.autograd.gradgradcheck(likelihood, gamma.requires_grad_())


def test_gamma_may_change_in_place_after_the_call():
    observation, gamma = tiny()
    moving = gamma.requires_grad_() * 1
    total = Likelihood(observation)(moving).a.sum()
    moving += 1
    expected = torch.autograd.grad(Likelihood(observation)(gamma).a.sum(), gamma)
    torch.testing.assert_close(torch.autograd.grad(total, gamma), expected)


def test_torch_func_finds_the_hessian_of_the_cost():
    observation, gamma = tiny()
    likelihood = Likelihood(observation)
    expected = torch.autograd.functional.hessian(lambda powers: likelihood.cost(powers).sum(), gamma)
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        torch.testing.assert_close(jacobian(lambda powers: torch.sub(*likelihood(powers)))(gamma), expected)


@pytest.mark.parametrize("name", ["unrolled", "unrolled_net"])
def test_torch_func_grad_of_the_weights_is_autograds(name):
    observation, detector = small().sample(2).observation, make(name, iterations=3).requires_grad_()
    weights = dict(detector.named_parameters())

    def loss(weights):
        return torch.func.functional_call(detector, weights, observation).scores.square().mean()

    expected = torch.autograd.grad(loss(weights), list(weights.values()), materialize_grads=True)
    torch.testing.assert_close(tuple(torch.func.grad(loss)(weights).values()), expected, rtol=1e-2, atol=1e-4)


@pytest.mark.parametrize("name", [name for name in RUNNABLE if name != "genie"])
def test_torch_func_grad_reaches_the_signal(name):
    observation, detector = tiny()[0], make(name, iterations=2)

    def loss(scale):
        return detector(remade(observation, y=scale * observation.y)).scores.sum()

    one = torch.ones((), dtype=torch.float64)
    expected = (loss(one + 1e-6) - loss(one - 1e-6)) / 2e-6
    torch.testing.assert_close(torch.func.grad(loss)(one), expected, rtol=1e-4, atol=1e-6)


def test_compiled_detectors_and_layers_give_the_same_numbers():
    scene = small().sample(2)
    assert torch.equal(
        run(torch.compile(make("genie"), backend="eager"), scene).scores, run(make("genie"), scene).scores
    )

    def layer(observation):
        likelihood = cadtorch.Likelihood(observation)
        a, q = likelihood(likelihood.start())
        return (q / a).log()

    assert torch.allclose(torch.compile(layer, backend="eager")(scene.observation), layer(scene.observation))
