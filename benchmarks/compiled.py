"""What `torch.compile` wins, and the public layers beside the built-in detector."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

import cadtorch
from benchmarks.launches import launches
from benchmarks.measure import Figure, fastest, seconds
from cadtorch import scenarios
from cadtorch._core.fusion import Compilable

_SHORT, _LONG = 2, 12
_MOST_IN_AN_ITERATION = 12


def _compiled(module: Compilable) -> Compilable:
    module.compile()
    return module


def _layers(observation: cadtorch.Observation, compiles: bool) -> Callable[[], object]:
    """Twenty of them on the sparse graph that `CAD` has, on half of the scenes at a time as it takes them."""
    pairs = torch.from_numpy(cadtorch.CAD().graph(observation).pairs()).T
    adjacency = torch.zeros(observation.aps, observation.aps).index_put(tuple(pairs), torch.tensor(1.0))
    adjacency = adjacency.to(observation.device).to_sparse()
    layers = [cadtorch.nn.CADLayer().to(observation.device) for _ in range(cadtorch.CAD.iterations)]
    for layer in layers if compiles else ():
        layer.compile()

    @torch.no_grad()
    def run() -> None:
        assert observation.y is not None
        for y in observation.y.chunk(2):
            state = layers[0].init(y, observation.pilots, observation.noise_power)
            for layer in layers:
                state = layer(state, adjacency)

    return run


def _per_iteration(observation: cadtorch.Observation, compiles: bool) -> float:
    detectors = [cadtorch.CAD(iterations=count) for count in (_SHORT, _LONG)]
    with torch.no_grad():
        short, long = (
            launches(partial(_compiled(each) if compiles else each, observation), observation.device)
            for each in detectors
        )
    return (long - short) / (_LONG - _SHORT)


def compiled(device: torch.device) -> Iterator[Figure]:
    observation = scenarios.urban().sample(1024 if device.type == "cuda" else 64, device=device).observation
    calls: list[Callable[[], Any]] = [
        partial(each, observation) for each in (cadtorch.CAD(), _compiled(cadtorch.CAD()))
    ]
    first = seconds(calls[1], device)
    torch.testing.assert_close(calls[0]().scores, calls[1]().scores, rtol=0.05, atol=0.05)
    calls += [_layers(observation, compiles) for compiles in (False, True)]
    eager, fused, eager_layers, fused_layers = fastest(calls, device)
    detail = f"{1e3 * fused / observation.scenes:.2f} ms a scene; the first call takes {first:.0f} s"
    yield Figure("Compiled cad over eager, urban", fused / eager, "x", detail=detail)
    yield Figure("Twenty public layers over cad, eager", eager_layers / eager, "x", 1.15)
    yield Figure("Twenty public layers over cad, compiled", fused_layers / fused, "x", 1.15)
    few = observation[: observation.scenes // 2]
    counts = [_per_iteration(few, compiles) for compiles in (True, False)]
    yield Figure(
        "Calls in a compiled cad iteration", counts[0], "", _MOST_IN_AN_ITERATION, detail=f"{counts[1]:.0f} eagerly"
    )
