"""What spatial covariances and Doppler cost."""

from collections.abc import Iterator
from functools import partial

import torch

import cadtorch
from benchmarks.measure import Figure, fastest, peak_memory
from cadtorch import scenarios

_FEW_SCENES = 8
_SPREAD = {"angular_spread_deg": 10.0}
_URBAN = {
    "urban": scenarios.urban(),
    "static urban with a spread": scenarios.urban(static=True, **_SPREAD),
    "urban with a spread": scenarios.urban(**_SPREAD),
}


def _fresh_call(device: torch.device, detector: cadtorch.Detector, scenario: scenarios.Scenario, scenes: int) -> None:
    detector.to(device)(scenario.sample(scenes, device=device).observation)


def _unfactored(detector: cadtorch.Detector, observation: cadtorch.Observation) -> None:
    """`to` forgets the factors of the covariances, so that each call pays for them."""
    detector(observation.to(observation.device))


def spatial(device: torch.device) -> Iterator[Figure]:
    scenes = 256 if device.type == "cuda" else 32
    detector, bayes = cadtorch.CADSpatial().to(device), cadtorch.CADBayes()
    for name, scenario in _URBAN.items():
        seen = scenario.sample(scenes, device=device).observation
        own, other = fastest([partial(_unfactored, each, seen) for each in (detector, bayes)], device, 3)
        detail = f"{1e3 * own / scenes:.0f} ms a scene against {1e3 * other / scenes:.1f}"
        yield Figure(f"cad_spatial over cad_bayes, {name}", own / other, "x", 10, detail=detail)

    sizes = [scenarios.urban(devices=devices, static=True, **_SPREAD) for devices in (500, 5000)]
    runs = [partial(_unfactored, detector, each.sample(_FEW_SCENES, device=device).observation) for each in sizes]
    few, many = fastest(runs, device, 2)
    yield Figure(
        "cad_spatial, time at ten times N",
        many / few,
        "x",
        12,
        detail=f"{1e3 * many / _FEW_SCENES:.0f} ms a scene at N = 5,000",
    )
    few, many = (peak_memory(_fresh_call, device, cadtorch.CADSpatial(), each, _FEW_SCENES)[0] for each in sizes)
    yield Figure("cad_spatial, memory at ten times N", many / few, "x", 12, detail=f"{many / 1e6:.0f} MB at N = 5,000")

    fading = scenarios.urban(max_doppler=1.0).sample(scenes, device=device).observation
    runs = [partial(cadtorch.CAD(), each) for each in (fading, fading.allowing(max_doppler=0))]
    allowed, ignored = fastest(runs, device, 3)
    yield Figure("cad with max_doppler=1, over cad without", allowed / ignored, "x")
