"""The time, operators and memory of a training step."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import cadtorch
from benchmarks.measure import Figure, fastest, peak_memory
from cadtorch import scenarios
from cadtorch.kernels import native
from cadtorch.training.losses import detection_loss

_MOST_OPERATORS = 5090
"""Half of what release 0.1 takes for `unrolled_net`."""


class _Operators(TorchDispatchMode):
    """Counts all but views, which launch nothing."""

    count = 0

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not operator.is_view
        return operator(*args, **(kwargs or {}))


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


def _operators(work: Callable[[], object]) -> np.ndarray:
    """With the C kernels, and on the plain path, which a GPU takes."""
    counts = []
    for setting in ("1", "0"):
        with patch.dict(os.environ, {native.VARIABLE: setting}):
            work()  # the first call builds tables
            with _Operators() as operators:
                work()
        counts.append(operators.count)
    return np.array(counts)


def _counted(name: str, counts: np.ndarray, most: int | None = None) -> Figure:
    return Figure(f"Operators in {name}", counts[0], "", most, detail=f"{counts[1]:,.0f} in plain PyTorch, as on a GPU")


def training(device: torch.device) -> Iterator[Figure]:
    scenes = 32 if device.type == "cuda" else 1
    observation = scenarios.urban().sample(scenes, device=device).observation
    short, long = (_operators(partial(cadtorch.CAD(iterations=count), observation)) for count in (2, 12))
    yield _counted("a cad iteration", (long - short) / 10)
    for kind in (cadtorch.Unrolled, cadtorch.UnrolledNet):
        passes = _passes(kind, scenes, device)
        step, forward, inference = fastest(passes, device, 7)
        detail = f"{1e3 * step / scenes:.0f} ms per scene; {step / inference:.1f} x a forward pass that keeps no graph"
        yield Figure(f"Training step over its forward pass, {kind.kind}", step / forward, "x", 3.0, detail=detail)
        most = _MOST_OPERATORS if kind is cadtorch.UnrolledNet else None
        yield _counted(f"a training step, {kind.kind}", _operators(passes[0]), most)
    kind, scenes = cadtorch.UnrolledNet, 8
    yield Figure("Memory, unrolled_net on 8 urban scenes", peak_memory(_infer, device, kind, scenes)[0] / 1e6, "MB")
    for recompute, name in ((False, "its training step"), (True, "the same with activation checkpointing")):
        yield Figure(f"Memory, {name}", peak_memory(_train, device, kind, scenes, recompute)[0] / 1e6, "MB")
