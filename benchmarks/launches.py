"""Counts the calls that do work: PyTorch's operators, compiled kernels, and the C kernels."""

import sys
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import torch
from torch.profiler import ProfilerActivity, profile, record_function

from cadtorch._engine import native

_LIBRARIES = ("aten::", "cadtorch::", "mkldnn::")
_C_KERNEL = "cadtorch::c_kernel"
"""Under this name a call of C code counts once, whether or not an operator makes it."""
_NO_WORK = {
    *("empty", "empty_like", "empty_strided", "new_empty", "resize_", "item", "_local_scalar_dense", "lift_fresh"),
    *("view_as", "_unsafe_view", "unflatten", "detach", "promote_types"),
}


def _works(event: Any) -> bool:
    """Views and allocations launch nothing, and nor does an operator that only passes its argument on."""
    name = event.name.removeprefix("aten::")
    if any(map(_works, event.cpu_children)):
        return True
    overloads = getattr(torch.ops.aten, name, None) if name != event.name else None
    is_view = overloads is not None and any(getattr(overloads, each).is_view for each in overloads.overloads())
    return not is_view and name not in _NO_WORK


def _outermost(event: Any) -> bool:
    parent = event.cpu_parent
    while parent is not None and not parent.name.startswith(_LIBRARIES):
        parent = parent.cpu_parent
    return event.name.startswith(_LIBRARIES) and parent is None


def launches(work: Callable[[], object], device: torch.device) -> int:
    """On a GPU, the kernels that `work` launches. On a CPU, the calls that stand for them."""
    work()  # the first call builds tables and compiles
    if device.type == "cuda":
        with profile(activities=[ProfilerActivity.CUDA]) as found:
            work()
            torch.cuda.synchronize(device)
        return sum(event.device_type == torch.autograd.DeviceType.CUDA for event in found.events())
    kernels = 0

    def count(frame: Any, event: str, function: Any) -> None:
        nonlocal kernels
        kernels += event == "c_call" and function.__name__ == "kernel"

    as_operator = patch.object(native, "call", record_function(_C_KERNEL)(native.call))
    with as_operator, profile(activities=[ProfilerActivity.CPU]) as found:
        sys.setprofile(count)
        try:
            work()
        finally:
            sys.setprofile(None)
    return kernels + sum(_outermost(event) and _works(event) for event in found.events())
