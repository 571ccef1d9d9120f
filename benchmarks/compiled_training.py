"""What `torch.compile` wins in a training step. The first compilation takes minutes."""

from collections.abc import Iterator
from functools import partial

import torch

import cadtorch
from benchmarks.launches import launches
from benchmarks.measure import Figure, fastest, seconds
from cadtorch import scenarios

_MOST_IN_A_STEP = 1000


def compiled_training(device: torch.device) -> Iterator[Figure]:
    scene, steps = scenarios.urban().sample(1, device=device), []
    for compiles in (False, True):
        detector = cadtorch.UnrolledNet(pretrained=False)
        if compiles:
            detector.compile()
        steps.append(partial(_step, detector.to(device), scene))
    first = seconds(steps[1], device)
    eager, fused = fastest(steps, device, 7)
    detail = f"{1e3 * fused:.0f} ms; the first step takes {first:.0f} s"
    yield Figure("Compiled training step over eager, unrolled_net", fused / eager, "x", detail=detail)
    eager, fused = (launches(step, device) for step in steps)
    yield Figure("Calls in a compiled training step", fused, "", _MOST_IN_A_STEP, detail=f"{eager:,} eagerly")


def _step(detector: cadtorch.Detector, scene: cadtorch.Scene) -> None:
    detector.zero_grad()
    cadtorch.detection_loss(detector, scene).backward()
