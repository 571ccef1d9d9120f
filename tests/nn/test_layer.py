"""`CADLayer` as a user of plain PyTorch meets it."""

import copy
import io

import pytest
import torch
from torch import nn

import cadtorch
from cadtorch.nn import CADLayer, GraphExchange

from helpers import remade, run, small

RING = torch.eye(3).roll(1, 0) + 0.5 * torch.eye(3).roll(-1, 0)


class Stack(nn.Module):
    def __init__(self, depth=2, **options):
        super().__init__()
        self.layers = nn.ModuleList(CADLayer(**options) for _ in range(depth))

    def forward(self, y, pilots, noise_power, adjacency):
        state = self.layers[0].init(y, pilots, noise_power)
        for layer in self.layers:
            state = layer(state, adjacency)
        return state.gamma


def tiny(dtype=torch.complex64):
    seen = small(aps=3, devices=6, active=2, pilot_length=3, antennas=2, snr_db=3.0).sample(2, 1).observation
    y, pilots = seen.y.to(dtype), seen.pilots.to(dtype)
    return y, pilots, y.real.new_tensor([1.0, 0.8, 1.3]), (0.9 * RING).to(y.real)


def graph_of(observation):
    pairs = cadtorch.CAD(neighbors=3).graph(observation).pairs()
    return torch.zeros(5, 5).index_put(tuple(torch.from_numpy(pairs).T), torch.tensor(1.0))


@pytest.mark.parametrize("effect", [{}, {"max_delay": 1}, {"max_cfo": 0.5}])
@pytest.mark.parametrize("layout", [torch.Tensor.to_dense, torch.Tensor.to_sparse, torch.Tensor.to_sparse_csr])
def test_twenty_untrained_layers_are_the_solver_in_any_units(effect, layout):
    seen = small(**effect).sample(2, 3).observation.to(precision=torch.float64)
    layer, adjacency = CADLayer().double(), layout(graph_of(seen))
    state = layer.init(3e-4 * seen.y.cdouble(), 2 * seen.pilots.cdouble(), 9e-8, **effect)
    for _ in range(20):
        state = layer(state, adjacency)
    expected = cadtorch.CAD(neighbors=3)(seen).gamma * seen.unit_gain() * 9e-8 / 4
    assert ((state.gamma - expected).norm() / expected.norm()).item() < 1e-4


def test_a_weighted_graph_for_each_scene_is_the_same_in_the_layer_and_in_an_observation():
    scene = small().sample(3, 3)
    weights = torch.rand(3, 5, 5, generator=torch.Generator().manual_seed(0))
    weights = weights * (weights > 0.4)
    seen = remade(scene.observation, adjacency=weights)
    result = cadtorch.CAD(iterations=4)(seen)
    layered = Stack(4)(seen.y, seen.pilots, 1.0, weights) / seen.unit_gain()
    torch.testing.assert_close(layered.float(), result.gamma, rtol=2e-3, atol=1e-5)
    alone = cadtorch.CAD(iterations=4)(remade(scene.observation[1:2], adjacency=weights[1].to_sparse()))
    torch.testing.assert_close(alone.gamma[0], result.gamma[1], rtol=1e-3, atol=1e-5)
    links = ((weights > 0) & ~torch.eye(5, dtype=bool)).sum((1, 2))
    assert result.fronthaul_bytes.tolist() == (links * 4 * 60 * 4).tolist()
    unweighted = cadtorch.CAD(iterations=4)(remade(scene.observation, adjacency=weights > 0))
    assert not torch.allclose(unweighted.gamma, result.gamma, rtol=0.01)


def test_gradients_to_second_order_reach_every_input():
    stack, inputs = Stack().double(), [each.requires_grad_() for each in tiny(torch.complex128)]
    *signals, adjacency = inputs

    def log_gamma(y, pilots, noise_power, weights):
        return stack(y, pilots, noise_power, weights).log()

    assert torch.autograd.gradcheck(log_gamma, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(log_gamma, inputs, fast_mode=True)
    dense = torch.autograd.grad(log_gamma(*inputs).sum(), inputs)
    assert all(each.abs().max() > 0 for each in dense)
    (sparse,) = torch.autograd.grad(log_gamma(*signals, adjacency.to_sparse()).sum(), adjacency)
    torch.testing.assert_close(sparse.to_dense(), dense[-1])


def test_gradients_reach_the_weights_of_an_observation():
    scene, weights = small().sample(1), torch.full((5, 5), 0.5, requires_grad=True)
    cadtorch.CAD(iterations=3)(remade(scene.observation, adjacency=weights)).scores.sum().backward()
    assert (weights.grad != 0).sum() == 20


def test_vmap_and_per_scene_gradients():
    stack, (y, *rest) = Stack(), tiny()
    torch.testing.assert_close(torch.func.vmap(lambda one: stack(one, *rest))(y), stack(y, *rest))

    def loss(weights, one):
        return torch.func.functional_call(stack, weights, (one, *rest)).log().sum()

    each = torch.func.vmap(torch.func.grad(loss), (None, 0))(dict(stack.named_parameters()), y)
    stack(y, *rest).log().sum().backward()
    for name, weight in stack.named_parameters():
        torch.testing.assert_close(each[name].sum(0), weight.grad, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_export_and_a_full_graph_compile():
    stack, inputs = Stack(), tiny()
    other = (2 * inputs[0], *inputs[1:3], RING.T.contiguous())
    exported = torch.export.export(stack, inputs)
    torch.export.save(exported, file := io.BytesIO())
    torch.testing.assert_close(torch.export.load(file).module()(*other), stack(*other))
    torch.testing.assert_close(torch.compile(stack, fullgraph=True, backend="aot_eager")(*other), stack(*other))


@pytest.mark.slow
def test_onnx_runtime_gives_the_same_in_real_arithmetic():
    onnxruntime = pytest.importorskip("onnxruntime")
    stack, (y, pilots, *rest) = Stack().eval(), tiny()
    inputs = (torch.view_as_real(y), torch.view_as_real(pilots), *rest)
    model = torch.onnx.export(stack, inputs, dynamo=True, verbose=False).model_proto
    session = onnxruntime.InferenceSession(model.SerializeToString())
    values = (2 * inputs[0], *inputs[1:])
    (gamma,) = session.run(None, {each.name: x.numpy() for each, x in zip(session.get_inputs(), values, strict=True)})
    torch.testing.assert_close(torch.from_numpy(gamma), stack(2 * y, pilots, *rest).detach(), rtol=1e-3, atol=1e-5)


def test_a_warm_start_a_prox_and_the_state_dict():
    y, pilots, noise, _ = tiny()
    warm = torch.rand(2, 3, 6) + 0.1
    torch.testing.assert_close(CADLayer().init(y, pilots, noise, gamma=warm).gamma, warm)
    torch.testing.assert_close(Stack(prox=lambda gamma, state: gamma)(*tiny()), Stack(sparsity=0.0)(*tiny()))
    assert Stack(prox=lambda gamma, state: gamma.clamp_max(0.01))(*tiny()).max().item() == pytest.approx(0.01)
    trained = Stack()
    nn.init.constant_(trained.layers[1].rule.weights["step_size"], -0.5)
    loaded = copy.deepcopy(Stack())
    loaded.load_state_dict(trained.state_dict())
    assert torch.equal(loaded(*tiny()), trained(*tiny()))
    assert not torch.equal(Stack()(*tiny()), trained(*tiny()))


@pytest.mark.parametrize("kind", [cadtorch.CAD, cadtorch.Unrolled, cadtorch.UnrolledNet])
def test_the_detectors_are_made_of_the_layer(kind):
    detector, rounds = kind(iterations=3), []
    (layer,) = (each for each in detector.modules() if isinstance(each, CADLayer))
    layer.register_forward_hook(lambda module, inputs, state: rounds.append(state.round))
    run(detector, small().sample(1))
    assert rounds == [1, 2, 3]
    assert "iterations=3" in repr(detector) and ("frozen" in repr(detector)) == (kind is not cadtorch.CAD)


def test_a_stated_sparsity_is_used_as_it_is():
    seen, used = small(max_delay=1).sample(1).observation, []
    for detector in (cadtorch.CAD(iterations=1, sparsity=each) for each in (0.5, 1.25, None)):
        detector.cad_layer.register_forward_hook(lambda module, inputs, state: used.append(state.parameters.sparsity))
        detector(seen)
    assert used == [0.5, 1.25, 0.75]


@pytest.mark.parametrize("shape", [(), (4,), (4, 7), (2, 3, 2)])
def test_messages_of_any_shape_on_a_graph_and_on_links(shape):
    seen = remade(small(aps=3).sample(3).observation, adjacency=RING)
    messages = torch.randn(3, 3, *shape)
    expected = torch.einsum("bl,sl...->sb...", RING, messages)
    links = cadtorch.CAD().prepare(seen, cadtorch.CAD().graph(seen)).links
    for graph in (RING, RING.to_sparse(), RING.expand(3, 3, 3), links):
        torch.testing.assert_close(GraphExchange()(messages, graph), expected)
    assert links.counted().tolist() == links.bytes_per_round().tolist() == [6 * 4 * messages[0, 0].numel()] * 3
    torch.testing.assert_close(GraphExchange("mean")(messages, RING), expected / 1.5)
    largest = torch.maximum(messages.roll(1, 1), messages.roll(-1, 1))
    torch.testing.assert_close(GraphExchange("max")(messages, RING), largest)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda y, pilots, noise, graph: Stack()(y, pilots.T, noise, graph), "rows"),
        (lambda y, pilots, noise, graph: Stack()(y, pilots, noise, torch.eye(4)), "adjacency has shape"),
        (lambda y, pilots, noise, graph: Stack()(y, pilots, noise, graph.numpy()), "torch tensor"),
        (lambda y, pilots, noise, graph: Stack()(y.real, pilots, noise, graph), "y is real"),
        (lambda *_: CADLayer(step_size=-1.0), "step_size"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(cadtorch.InputError, match=words):
        call(*tiny())


@pytest.mark.parametrize("form", [torch.clone, torch.view_as_real])
def test_a_pilot_of_zeros_leaves_the_other_devices_as_they_are(form):
    seen = cadtorch.scenarios.urban(aps=2, devices=30, active=3, radius_m=300.0).sample(1).observation

    def powers(pilots, start):
        layer = CADLayer()
        state = layer.init(form(seen.y), form(pilots), 1.0, gamma=start)
        for _ in range(3):
            state = layer(state)
        return state.gamma.detach()

    padded = powers(torch.nn.functional.pad(seen.pilots, (0, 1)), torch.ones(31))
    assert padded.isfinite().all()
    torch.testing.assert_close(padded[..., :-1], powers(seen.pilots, torch.ones(30)), rtol=1e-3, atol=1e-4)


def test_a_rule_of_ones_own_sets_the_step():
    class Alone(cadtorch.nn.Rule):
        def decide(self, t, now, around, memory):
            return cadtorch.nn.StepParameters(1.0, 0.0, 1.0, 0.0, 0 * around.distance, 0.0), memory

    y, pilots, noise, ring = tiny(torch.complex128)
    layer = CADLayer(rule=Alone())
    state = layer.init(y, pilots, noise)
    a, q = cadtorch.functional.covariance_statistics(state.gamma, pilots, y @ y.mH / 2, noise)
    torch.testing.assert_close(layer(state, ring).gamma, state.gamma * q / a)


def test_a_sparse_graph_that_is_changed_in_place_is_laid_out_again():
    y, pilots, noise, ring = tiny()
    graph, stack = ring.to_sparse(), Stack()
    stack(y, pilots, noise, graph)
    graph.mul_(0.1)
    torch.testing.assert_close(stack(y, pilots, noise, graph), stack(y, pilots, noise, 0.1 * ring))


def test_the_public_layer_takes_the_detectors_paths():
    seen = small(gain_law="uniform", spread_db=60.0, snr_db=50.0).sample(4).observation
    paths = CADLayer().init(seen.y, seen.pilots, 1.0).likelihood.paths
    assert paths == cadtorch.Likelihood(seen.replace(gains=None)).paths
