"""The device and the precision that a config names."""

import torch

from cadtorch._core.errors import InputError, check_choice
from cadtorch._tools.evaluation.ranks import launched


def device_of(name: str, ranks: int = 1) -> torch.device:
    """`ranks` counts the processes that the command will start itself."""
    if name.partition(":")[0] not in ("cpu", "cuda") or not (name.partition(":")[2] or "0").isdigit():
        mps = " Apple MPS is refused, as its complex Cholesky factor can be wrong." if name.startswith("mps") else ""
        raise InputError(f"device must be cpu, cuda or cuda:N, not '{name}'.{mps}")
    device, ranks = torch.device(name), max(ranks, launched().size)
    if device.type == "cuda" and device.index is not None and ranks > 1:
        raise InputError(
            f"device={name} would put all {ranks} ranks on one GPU. Use device=cuda, which gives each its own, and "
            "choose the GPUs with CUDA_VISIBLE_DEVICES."
        )
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device is {name}, but PyTorch finds {torch.cuda.device_count()} CUDA GPUs here. Use device=cpu."
        )
    return device


def precision_of(name: str | int) -> torch.dtype:
    full = {"32": "float32", "64": "float64", "single": "float32", "double": "float64"}.get(str(name), str(name))
    check_choice("precision", full, ("float32", "float64"))
    return getattr(torch, full)
