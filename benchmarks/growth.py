"""Time and memory at ten times the usual sizes."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch

import cadtorch
from benchmarks.measure import Figure, fastest, peak_memory, seconds
from cadtorch import scenarios
from cadtorch._tools.evaluation.tally import Tally
from cadtorch._tools.evaluation.trials import Trial

_SCENES = 16


def _urban(devices: int = 500, aps: int = 20, **changes: Any) -> scenarios.Scenario:
    return scenarios.urban(devices=devices, aps=aps, radius_m=1800 * math.sqrt(aps / 20), **changes)


def _detect(device: torch.device, scenario: scenarios.Scenario, scenes: int) -> None:
    cadtorch.CAD()(scenario.sample(scenes, device=device).observation)


def _monte_carlo(device: torch.device, scenes: int) -> None:
    trial, tally = Trial(name="cad", label="cad", detector=cadtorch.CAD()), Tally()
    for start in range(0, scenes, 32):
        tally += trial.measure(_urban().sample(32, start=start, device=device), 1.0)


def growth(device: torch.device) -> Iterator[Figure]:
    usual, larger = _urban(), {"N": _urban(devices=5000), "B": _urban(aps=200)}
    runs = [
        partial(cadtorch.CAD(), each.sample(_SCENES, device=device).observation) for each in (usual, *larger.values())
    ]
    base_time, *times = fastest(runs, device, 3)
    base_memory = peak_memory(_detect, device, usual, _SCENES)[0]
    for (name, scenario), time in zip(larger.items(), times, strict=True):
        memory = peak_memory(_detect, device, scenario, _SCENES)[0]
        yield Figure(
            f"Time at ten times {name}", time / base_time, "x", 12, detail=f"{1e3 * time / _SCENES:.0f} ms a scene"
        )
        yield Figure(f"Memory at ten times {name}", memory / base_memory, "x", 12, detail=f"{memory / 1e6:.0f} MB")

    few, many = (peak_memory(_monte_carlo, device, scenes)[1] for scenes in (96, 960))
    detail = f"{many / 1e6:.0f} MB for 960 scenes; the allocator alone varies by a few per cent"
    yield Figure("Memory at ten times the scenes", many / few, "x", 1.05, detail=detail)

    huge, peak = _urban(10_000, 200, active=1000, pilot_length=100, antennas=32), []
    took = seconds(lambda: peak.append(peak_memory(_detect, device, huge, 1)[1]), device)
    yield Figure("N = 10,000, B = 200, L = 100", peak[0] / 1e9, "GB", 8, detail=f"{took:.0f} s with start-up")
