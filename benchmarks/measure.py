"""Clocks and memory gauges that are right on a GPU too."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import torch


class Figure(NamedTuple):
    what: str
    value: float
    unit: str
    at_most: float | None = None
    at_least: float | None = None
    detail: str = ""

    @property
    def met(self) -> bool | None:
        if self.at_most is not None:
            return self.value <= self.at_most
        return None if self.at_least is None else self.value >= self.at_least


def seconds(work: Callable[[], object], device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    start = time.perf_counter()
    work()
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter() - start


def fastest(works: Sequence[Callable[[], object]], device: torch.device, rounds: int = 5) -> list[float]:
    """The least time of each. They take turns, so that a slow spell of the machine falls on all alike."""
    times = [[seconds(work, device) for work in works] for _ in range(rounds)]
    return [min(each) for each in zip(*times, strict=True)]


def gemm(device: torch.device) -> tuple[Callable[[], object], float]:
    """A large float32 product, and its flops."""
    size = 8192 if device.type == "cuda" else 2048
    matrix = torch.randn(size, size, device=device)
    return lambda: matrix @ matrix, 2.0 * size**3


def peak_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    if sys.platform == "linux":  # ru_maxrss would start from the parent's size
        with open("/proc/self/status") as status:
            return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _watched(work: Callable[..., object], device: torch.device, *arguments: Any) -> tuple[float, float]:
    before = peak_bytes(device)
    work(device, *arguments)
    return peak_bytes(device) - before, peak_bytes(device)


def peak_memory(work: Callable[..., object], device: torch.device, *arguments: Any) -> tuple[float, float]:
    """Bytes that `work` adds to a fresh process, and that process's whole peak."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_watched, work, device, *arguments).result()
