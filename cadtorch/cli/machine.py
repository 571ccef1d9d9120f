"""The device and the precision that a config names."""

import torch

from cadtorch.core.errors import InputError, check_choice


def device_of(name: str) -> torch.device:
    if name.partition(":")[0] not in ("cpu", "cuda") or not (name.partition(":")[2] or "0").isdigit():
        mps = " Apple MPS is refused, as its complex Cholesky factor can be wrong." if name.startswith("mps") else ""
        raise InputError(f"device must be cpu, cuda or cuda:N, not '{name}'.{mps}")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device is {name}, but PyTorch finds {torch.cuda.device_count()} CUDA GPUs here. Use device=cpu."
        )
    return device


def precision_of(name: str | int) -> torch.dtype:
    full = {"32": "float32", "64": "float64", "single": "float32", "double": "float64"}.get(str(name), str(name))
    check_choice("precision", full, ("float32", "float64"))
    return getattr(torch, full)
