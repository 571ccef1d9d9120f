"""The cost of one whole iteration."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from unittest.mock import patch

import torch

import cadtorch
from benchmarks.measure import Figure, fastest, gemm, seconds
from cadtorch import scenarios
from cadtorch.core import fusion
from cadtorch.likelihood import Likelihood
from cadtorch.likelihood.table import Table

_SHORT, _LONG = 2, 12
_ROUNDS = 5


def _scenes(scenario: scenarios.Scenario, scenes: int, device: torch.device) -> cadtorch.Observation:
    return scenario.sample(scenes * (16 if device.type == "cuda" else 1), device=device).observation


def _runs(observation: cadtorch.Observation) -> tuple[list[Callable[[], object]], int]:
    """A short and a long run, whose difference leaves out the set-up; and the AP-iterations between them."""
    runs: list[Callable[[], object]] = [
        partial(cadtorch.CAD(iterations=count), observation) for count in (_SHORT, _LONG)
    ]
    return runs, observation.scenes * observation.aps * (_LONG - _SHORT)


def _over_the_limit(name: str, observation: cadtorch.Observation, target: float) -> Figure:
    (product, flops), (runs, rows) = gemm(observation.device), _runs(observation)
    short, long, one_product = fastest([*runs, product], observation.device, _ROUNDS)
    length = observation.pilot_length
    each, limit = (long - short) / rows, (6 * length**2 * observation.devices + 4 * length**3) * one_product / flops
    detail = f"{1e6 * each:.1f} µs per AP; the limit is {1e6 * limit:.1f}"
    return Figure(f"cad iteration over the limit, {name}", each / limit, "x", target, detail=detail)


def _compiled(observation: cadtorch.Observation) -> Figure:
    """The compiled step must give the scores of the eager one."""
    detector, results = cadtorch.CAD(), []
    with patch.dict(os.environ, {fusion.VARIABLE: "1"}):
        first = seconds(lambda: results.append(detector(observation)), observation.device)
        figure = _over_the_limit(f"urban with {fusion.VARIABLE}=1", observation, 2.5)
    torch.testing.assert_close(results[0].scores, detector(observation).scores, rtol=1e-2, atol=1e-2)
    return figure._replace(detail=f"{figure.detail}; the first call takes {first:.0f} s")


def _near_far(device: torch.device) -> Figure:
    wide, narrow = (_scenes(each, 48, device) for each in (scenarios.near_far(), scenarios.near_far(power_control=1.0)))
    (safe, rows), (fast, _) = _runs(wide), _runs(narrow)
    times = fastest([*safe, *fast], device, _ROUNDS)
    paths = Likelihood(wide.normalized()).paths
    share = 1 - paths.get("packed float32", 0) / sum(paths.values())
    detail = f"{1e6 * (times[1] - times[0]) / rows:.1f} µs per AP; {share:.0%} of APs in float64"
    return Figure("near_far over the fast path", (times[1] - times[0]) / (times[3] - times[2]), "x", 2.0, detail=detail)


def _network(observation: cadtorch.Observation) -> Figure:
    """Whole calls with the defaults: 10 layers against 20 iterations."""
    calls = [partial(kind().to(observation.device), observation) for kind in (cadtorch.CAD, cadtorch.UnrolledNet)]
    solver, network = (each / observation.scenes for each in fastest(calls, observation.device, _ROUNDS))
    detail = f"{1e3 * network:.1f} ms a scene against {1e3 * solver:.1f}"
    return Figure("unrolled_net over cad, urban", network / solver, "x", 3.0, detail=detail)


def iteration(device: torch.device) -> Iterator[Figure]:
    product, flops = gemm(device)
    table = Table(torch.randn(1, 50, 1000, dtype=torch.complex64, device=device))
    packed = torch.randn(4096, 2500, device=device)
    plain, own = fastest([product, partial(table.quadratic_forms, packed)], device, _ROUNDS)
    yield Figure("GEMM rate of torch.mm, float32", flops / plain / 1e9, "GFLOP/s")
    yield Figure("The kernel's own GEMM rate", 2 * packed.numel() * 1000 / own / 1e9, "GFLOP/s")
    urban = _scenes(scenarios.urban(), 32, device)
    yield _over_the_limit("N = 1000, L = 50", _scenes(scenarios.paper(), 12, device), 1.4)
    yield _over_the_limit("N = 1000, L = 100", _scenes(scenarios.paper(pilot_length=100), 6, device), 1.4)
    yield _over_the_limit("urban", urban, 2.5)
    yield _compiled(urban)
    yield _near_far(device)
    yield _network(urban)
