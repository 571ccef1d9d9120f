"""The cost of one whole iteration."""

from collections.abc import Callable, Iterator
from functools import cache, partial

import torch

import cadtorch
from benchmarks.measure import Figure, fastest, gemm
from cadtorch import scenarios
from cadtorch._engine.likelihood import Likelihood
from cadtorch._engine.likelihood.table import kept_table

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


@cache
def _products(device: torch.device) -> list[tuple[Callable[[], object], float]]:
    """Large products by `torch.mm` and by the likelihood's own way, with their flops. The faster sets the limit."""
    table = kept_table(torch.randn(1, 50, 1000, dtype=torch.complex64, device=device))
    packed = torch.randn(4096, 2500, device=device)
    return [gemm(device), (partial(table.quadratic_forms, packed), 2.0 * packed.numel() * 1000)]


def _over_the_limit(name: str, observation: cadtorch.Observation, target: float) -> Figure:
    runs, rows = _runs(observation)
    short, long, *products = fastest(
        [*runs, *(product for product, _ in _products(observation.device))], observation.device
    )
    flop_s = min(time / flops for time, (_, flops) in zip(products, _products(observation.device), strict=True))
    length = observation.pilot_length
    each, limit = (long - short) / rows, (6 * length**2 * observation.devices + 4 * length**3) * flop_s
    detail = f"{1e6 * each:.1f} µs per AP; the limit is {1e6 * limit:.1f}"
    return Figure(f"cad iteration over the limit, {name}", each / limit, "x", target, detail=detail)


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
    for name, (product, flops) in zip(("torch.mm", "the likelihood's product"), _products(device), strict=True):
        yield Figure(f"Rate of {name}, float32", flops / fastest([product], device)[0] / 1e9, "GFLOP/s")
    urban = _scenes(scenarios.urban(), 32, device)
    yield _over_the_limit("N = 1000, L = 50", _scenes(scenarios.paper(), 12, device), 1.4)
    yield _over_the_limit("N = 1000, L = 100", _scenes(scenarios.paper(pilot_length=100), 6, device), 1.4)
    yield _over_the_limit("urban", urban, 2.5)
    yield _near_far(device)
    yield _network(urban)
