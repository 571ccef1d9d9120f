"""The time and memory of a training step."""

from collections.abc import Callable, Iterator

import torch

import cadtorch
from benchmarks.measure import Figure, fastest, peak_memory
from cadtorch import scenarios
from cadtorch.training.losses import detection_loss


def _infer(device: torch.device, kind: type[cadtorch.Unrolled], scenes: int) -> None:
    kind().to(device)(scenarios.urban().sample(scenes, device=device).observation)


def _train(device: torch.device, kind: type[cadtorch.Unrolled], scenes: int, recompute: bool = False) -> None:
    detector = kind(activation_checkpointing=recompute).to(device).requires_grad_()
    detection_loss(detector, scenarios.urban().sample(scenes, device=device)).backward()


def _passes(kind: type[cadtorch.Unrolled], scenes: int, device: torch.device) -> list[Callable[[], None]]:
    """A whole step, its forward pass, and one that keeps no graph."""
    detector, scene = kind().to(device).requires_grad_(), scenarios.urban().sample(scenes, device=device)
    optimizer = torch.optim.Adam(detector.parameters(), 1e-6)

    def step() -> None:
        optimizer.zero_grad()
        detection_loss(detector, scene).backward()
        optimizer.step()

    def forward() -> None:
        detection_loss(detector, scene)

    return [step, forward, torch.no_grad()(forward)]


def training(device: torch.device) -> Iterator[Figure]:
    scenes = 32 if device.type == "cuda" else 1
    for kind in (cadtorch.Unrolled, cadtorch.UnrolledNet):
        passes = _passes(kind, scenes, device)
        step, forward, inference = fastest(passes, device, 7)
        detail = f"{1e3 * step / scenes:.0f} ms per scene; {step / inference:.1f} x a forward pass that keeps no graph"
        yield Figure(f"Training step over its forward pass, {kind.kind}", step / forward, "x", 3.0, detail=detail)
    kind, scenes = cadtorch.UnrolledNet, 8
    yield Figure("Memory, unrolled_net on 8 urban scenes", peak_memory(_infer, device, kind, scenes)[0] / 1e6, "MB")
    for recompute, name in ((False, "its training step"), (True, "the same with activation checkpointing")):
        yield Figure(f"Memory, {name}", peak_memory(_train, device, kind, scenes, recompute)[0] / 1e6, "MB")
