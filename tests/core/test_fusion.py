"""The step is traced as `torch.compile` traces it. One small function is compiled for real."""

import functools

import pytest
import torch

import cadtorch
from cadtorch.core import fusion
from cadtorch.functional import similarity_prox

from helpers import run, small


@pytest.fixture
def compile_with(monkeypatch):
    def use(backend):
        monkeypatch.setenv(fusion.VARIABLE, "1")
        monkeypatch.setattr(fusion, "_failed", set())
        compiled = functools.cache(lambda function: torch.compile(function, backend=backend, fullgraph=True))
        monkeypatch.setattr(fusion, "_compiled", compiled)

    return use


def test_the_step_is_two_whole_graphs_for_all_iterations(compile_with):
    scene, graphs = small().sample(2), []
    detector = cadtorch.CAD(iterations=3, fronthaul=cadtorch.Fronthaul(link_loss=0.3))
    expected = run(detector, scene).scores
    compile_with(lambda graph, inputs: graphs.append(graph) or graph)
    torch.testing.assert_close(run(detector, scene).scores, expected, rtol=1e-3, atol=1e-4)
    assert len(graphs) == 2


def test_compiled_code_gives_what_eager_code_gives(compile_with):
    compile_with("inductor")
    values = torch.linspace(0.1, 3, 40)
    torch.testing.assert_close(
        fusion.fused(lambda x: similarity_prox(x - 1, x, -x))(values), similarity_prox(values - 1, values, -values)
    )
    assert not fusion._failed


def test_with_no_compiler_it_warns_once_and_runs_eagerly(compile_with):
    def missing(graph, inputs):
        raise RuntimeError("No working C++ compiler found")

    compile_with(missing)
    doubled = fusion.fused(lambda values: 2 * values)
    with pytest.warns(UserWarning, match="has no effect.*No working C") as caught:
        assert doubled(doubled(torch.ones(2))).tolist() == [4, 4]
    assert sum(fusion.VARIABLE in str(each.message) for each in caught) == 1


def test_nothing_is_compiled_unasked_or_for_gradients_or_on_meta(monkeypatch):
    monkeypatch.setattr(fusion, "_compiled", lambda function: pytest.fail("compiled"))
    monkeypatch.delenv(fusion.VARIABLE, raising=False)
    cubed, values = fusion.fused(lambda values: values**3), torch.tensor(2.0)
    assert cubed(values) == 8
    monkeypatch.setenv(fusion.VARIABLE, "1")
    assert torch.autograd.functional.hessian(cubed, values) == torch.func.jacfwd(cubed)(values) == 12
    assert cubed(values.to("meta")).is_meta
    monkeypatch.setenv(fusion.VARIABLE, "yes")
    with pytest.raises(cadtorch.InputError, match=fusion.VARIABLE):
        cubed(values)
