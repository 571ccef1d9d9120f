"""The cost of one whole iteration, and of a training step."""

from collections.abc import Callable, Iterator
from functools import partial

import torch

import cadtorch
from benchmarks.measure import Figure, fastest, gemm, peak_memory
from cadtorch import scenarios
from cadtorch.likelihood import Likelihood
from cadtorch.likelihood.table import Table
from cadtorch.training.losses import detection_loss

_SHORT, _LONG = 2, 12


def _runs(scenario: scenarios.Scenario, scenes: int, device: torch.device) -> tuple[list[Callable[[], object]], int]:
    """A short and a long run, whose difference leaves out the set-up; and the AP-iterations between them."""
    scenes *= 16 if device.type == "cuda" else 1
    observation = scenario.sample(scenes, device=device).observation
    runs: list[Callable[[], object]] = [
        partial(cadtorch.CAD(iterations=count), observation) for count in (_SHORT, _LONG)
    ]
    return runs, scenes * scenario.aps * (_LONG - _SHORT)


def iteration(device: torch.device) -> Iterator[Figure]:
    product, flops = gemm(device)
    yield Figure("GEMM rate of torch.mm, float32", flops / fastest([product], device, 10)[0] / 1e9, "GFLOP/s")
    table = Table(torch.randn(50, 1000, dtype=torch.complex64, device=device))
    packed = torch.randn(4096, 2500, device=device)
    own_rate = 2 * packed.numel() * 1000 / fastest([partial(table.quadratic_forms, packed)], device, 10)[0]
    yield Figure("The kernel's own GEMM rate", own_rate / 1e9, "GFLOP/s", detail="through oneDNN on x86")
    cases = [
        ("N = 1000, L = 50", scenarios.paper(), 16, 1.5),
        ("N = 1000, L = 100", scenarios.paper(pilot_length=100), 12, 1.5),
        ("urban", scenarios.urban(), 64, 5.0),
    ]
    for name, scenario, scenes, target in cases:
        runs, rows = _runs(scenario, scenes, device)
        short, long, one_product = fastest([*runs, product], device, 7)
        length = scenario.pilot_length
        each, limit = (long - short) / rows, (6 * length**2 * scenario.devices + 4 * length**3) * one_product / flops
        detail = f"{1e6 * each:.1f} µs per AP; the limit is {1e6 * limit:.1f}"
        yield Figure(f"cad iteration over the limit, {name}", each / limit, "x", target, detail=detail)

    wide, narrow = scenarios.near_far(), scenarios.near_far(power_control=1.0)
    (safe, rows), (fast, _) = (_runs(each, 48, device) for each in (wide, narrow))
    times = fastest([*safe, *fast], device, 7)
    paths = Likelihood(wide.sample(48, device=device).observation.normalized()).paths
    share = 1 - paths.get("packed float32", 0) / sum(paths.values())
    detail = f"{1e6 * (times[1] - times[0]) / rows:.1f} µs per AP; {share:.0%} of APs in float64"
    yield Figure("near_far over the fast path", (times[1] - times[0]) / (times[3] - times[2]), "x", 2.0, detail=detail)


def _infer(device: torch.device, kind: type[cadtorch.Unrolled], scenes: int) -> None:
    kind().to(device)(scenarios.urban().sample(scenes, device=device).observation)


def _train(device: torch.device, kind: type[cadtorch.Unrolled], scenes: int, recompute: bool = False) -> None:
    detector = kind(activation_checkpointing=recompute).to(device).requires_grad_()
    detection_loss(detector, scenarios.urban().sample(scenes, device=device)).backward()


def _training_times(kind: type[cadtorch.Unrolled], scenes: int, device: torch.device) -> list[float]:
    detector, scene = kind().to(device).requires_grad_(), scenarios.urban().sample(scenes, device=device)
    optimizer = torch.optim.Adam(detector.parameters(), 1e-6)

    def step() -> None:
        optimizer.zero_grad()
        detection_loss(detector, scene).backward()
        optimizer.step()

    def forward() -> None:
        detection_loss(detector, scene)

    return fastest([step, forward, torch.no_grad()(forward)], device, 9)


def training(device: torch.device) -> Iterator[Figure]:
    scenes = 32 if device.type == "cuda" else 1
    for kind in (cadtorch.Unrolled, cadtorch.UnrolledNet):
        step, forward, inference = _training_times(kind, scenes, device)
        detail = f"{1e3 * step / scenes:.0f} ms per scene; {step / inference:.1f} x a forward pass that keeps no graph"
        yield Figure(f"Training step over its forward pass, {kind.kind}", step / forward, "x", 3.0, detail=detail)
    kind, scenes = cadtorch.UnrolledNet, 8
    yield Figure("Memory, unrolled_net on 8 urban scenes", peak_memory(_infer, device, kind, scenes)[0] / 1e6, "MB")
    for recompute, name in ((False, "its training step"), (True, "the same with activation checkpointing")):
        yield Figure(f"Memory, {name}", peak_memory(_train, device, kind, scenes, recompute)[0] / 1e6, "MB")
