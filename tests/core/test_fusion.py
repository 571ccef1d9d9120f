"""Stages are traced as `torch.compile` traces them. Only `cad` is compiled for real, as that takes long."""

import pytest
import torch
from torch._dynamo.backends.debugging import aot_eager
from torch._inductor import metrics
from torch._inductor.utils import run_and_get_code

import cadtorch
from cadtorch._core import fusion
from cadtorch.nn import CADLayer, SpatialLayer

from helpers import run, small


@pytest.fixture(autouse=True)
def afresh(monkeypatch):
    monkeypatch.setattr(fusion, "_compiled", {})
    torch.compiler.reset()


@pytest.fixture
def graphs(monkeypatch):
    """Those that would go to Inductor."""
    seen = []
    monkeypatch.setattr(fusion, "_inductor", lambda graph, examples: seen.append(graph) or graph)
    return seen


def is_real(graph):
    values = (node.meta.get("example_value") for node in graph.graph.nodes)
    return not any(isinstance(each, torch.Tensor) and each.is_complex() for each in values)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("detector", "count"),
    [
        (cadtorch.CAD(iterations=4, fronthaul=cadtorch.Fronthaul(link_loss=0.3)), 1),
        (cadtorch.Unrolled(iterations=4), 1),
        (cadtorch.UnrolledNet(iterations=4), 3),  # its first layer has no belief to encode
        (cadtorch.CADSpatial(iterations=4), 2),
    ],
    ids=["cad", "unrolled", "unrolled_net", "cad_spatial"],
)
def test_all_iterations_share_the_same_few_real_graphs(detector, count, graphs):
    scene = small(angular_spread_deg=10.0 * (detector.knows == "covariances") or None).sample(2)
    expected = run(detector, scene).scores
    assert not graphs
    detector.compile()
    torch.testing.assert_close(run(detector, scene).scores, expected, rtol=1e-2, atol=1e-3)
    assert len(graphs) == count and all(map(is_real, graphs))


def test_torch_compile_of_a_detector_reaches_its_layers(graphs):
    run(torch.compile(cadtorch.CAD(iterations=2)), small().sample(1))
    assert any("sigmoid" in graph.code for graph in graphs)


@pytest.mark.slow
def test_inductor_gives_the_eager_scores_with_one_kernel_for_the_step(recwarn):
    scene, detector = small().sample(2), cadtorch.CAD()
    expected = run(detector, scene).scores
    detector.compile()
    metrics.reset()
    torch.testing.assert_close(run(detector, scene).scores, expected, rtol=1e-2, atol=1e-3)
    assert all(fusion._compiled.values()) and metrics.generated_kernel_count > 0


@pytest.mark.slow
def test_a_compiled_training_step_has_the_eager_gradients(monkeypatch):
    monkeypatch.setattr(fusion, "_inductor", aot_eager)
    scene, detector = small().sample(1), cadtorch.UnrolledNet(iterations=2).requires_grad_()

    def gradients():
        found = torch.autograd.grad(cadtorch.detection_loss(detector, scene), detector.parameters(), allow_unused=True)
        return torch.cat([each.flatten() for each in found if each is not None])

    expected = gradients()
    detector.compile()
    assert (gradients() - expected).norm() < 1e-3 * expected.norm()
    assert len(fusion._compiled) == 3 and all(fusion._compiled.values())


@pytest.mark.slow
def test_a_compiled_gather_sums_its_gradient_in_order():
    """Atomic adds would take the rows in any order. The row -1 is there since `index_add` has no such index."""

    @fusion.fused
    def gathered(table, rows):
        return table.index_select(1, rows), table[:, rows[:1] - 1]

    generator = torch.Generator().manual_seed(0)
    table, rows = torch.zeros(1, 3, 500, requires_grad=True), torch.arange(3000) % 3
    gradients = (torch.randn(1, 3000, 500, generator=generator), torch.ones(1, 1, 500))
    (expected,) = torch.autograd.grad(gathered(table, rows), table, gradients)
    with fusion.compiling({}):
        found, code = run_and_get_code(lambda: torch.autograd.grad(gathered(table, rows), table, gradients)[0])
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-4)
    assert all(fusion._compiled.values()) and "aten.index_add.default(" in code[-1]


@pytest.mark.parametrize("kind", [CADLayer, SpatialLayer])
def test_a_layer_is_one_real_graph_forward_and_backward(kind):
    seen, layer, graphs = small(aps=3, angular_spread_deg=10.0).sample(1).observation, kind(), []
    more = (seen.channel_covariance,) if kind is SpatialLayer else ()
    state = layer(layer.init(seen.y, seen.pilots, 1.0, *more), ring := torch.eye(3).roll(1, 0))
    assert not any(each.is_complex() for each in torch.utils._pytree.tree_leaves(state) if torch.is_tensor(each))

    def gradient(call):
        after = call(state, ring)
        total = (after.snr if kind is CADLayer else after.probability).sum()
        return torch.cat(torch.autograd.grad(total, list(layer.parameters()), retain_graph=True))

    compiled = torch.compile(layer, fullgraph=True, backend=lambda *given: graphs.append(given[0]) or aot_eager(*given))
    torch.testing.assert_close(gradient(compiled), gradient(layer), rtol=1e-2, atol=1e-3)
    assert len(graphs) == 1 and is_real(graphs[0])


def test_a_compiled_layer_takes_a_sparse_graph(graphs):
    seen, layer = small(aps=3).sample(1).observation, CADLayer().requires_grad_(False)

    def powers(adjacency):
        state = layer.init(seen.y, seen.pilots, 1.0)
        for _ in range(3):
            state = layer(state, adjacency)
        return state.gamma

    expected = powers(ring := torch.eye(3).roll(1, 0))
    layer.compile()
    torch.testing.assert_close(powers(ring.to_sparse()), expected, rtol=1e-3, atol=1e-5)
    assert len(graphs) == 1


def _missing(graph, examples):
    raise RuntimeError("No working C++ compiler found")


def _wrong(graph, examples):
    return lambda *inputs: [each + 1 for each in graph(*inputs)]


@pytest.mark.parametrize(("compiler", "words"), [(_missing, "No working C"), (_wrong, "disagreed")])
def test_a_failing_compiler_gets_one_warning_and_the_eager_result(compiler, words, monkeypatch):
    monkeypatch.setattr(fusion, "_inductor", compiler)
    doubled = fusion.fused(lambda values: 2 * values)
    with pytest.warns(UserWarning, match=f"runs eagerly.*{words}") as caught, fusion.compiling({}):
        assert doubled(doubled(torch.ones(2))).tolist() == [4, 4]
    assert sum("runs eagerly" in str(each.message) for each in caught) == 1


def test_the_environment_variable_compiles_only_without_gradients(graphs, monkeypatch):
    cubed, values = fusion.fused(lambda values: values**3), torch.tensor(2.0)
    monkeypatch.setenv(fusion.VARIABLE, "1")
    assert torch.autograd.functional.hessian(cubed, values) == torch.func.jacfwd(cubed)(values) == 12
    assert not graphs
    with torch.no_grad():
        assert cubed(values) == 8 and len(graphs) == 1
    monkeypatch.setenv(fusion.VARIABLE, "yes")
    with pytest.raises(cadtorch.InputError, match=fusion.VARIABLE):
        cubed(values)
