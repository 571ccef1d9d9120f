"""What Q signatures per device cost, against one."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch

import cadtorch
from benchmarks.measure import Figure, fastest
from cadtorch import scenarios
from cadtorch._engine.signal import SignalModel

_TARGET = 1.3
_OFFSETS = {"max_cfo": 0.5}
_CASES: list[tuple[type[cadtorch.Detector], dict[str, Any]]] = [
    (cadtorch.CAD, {"max_delay": 1}),
    (cadtorch.CAD, {"max_delay": 3}),
    (cadtorch.CAD, _OFFSETS),
    (cadtorch.CAD, {"subcarrier_spacing_hz": 120e3, "max_delay_s": 3.125e-6}),
    (cadtorch.CAD, {"angular_spread_deg": 10.0}),
    (cadtorch.UnrolledNet, _OFFSETS),
    (cadtorch.MLLocal, _OFFSETS),
    (cadtorch.CADBayes, _OFFSETS),
    (cadtorch.MLCentral, _OFFSETS),
]


def signatures(device: torch.device) -> Iterator[Figure]:
    """Whole runs on `urban`, each beside the same signal read with no allowances."""
    for kind, effect in _CASES:
        detector = kind().to(device)
        allowed = scenarios.urban(**effect).sample(256 if device.type == "cuda" else 16, device=device).observation
        plain = allowed.allowing(max_delay=0, max_cfo=0, max_delay_s=0, angular_spread_deg=0)
        count = SignalModel.of(allowed).signatures
        one, several = fastest([partial(detector, plain), partial(detector, allowed)], device, 2)
        what = f"{kind.__name__} with {allowed.allowances.describe()}, over Q runs with one signature"
        yield Figure(what, several / (count * one), "x", _TARGET, detail=f"Q = {count}")
