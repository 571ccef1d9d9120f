"""A user's arrays as checked tensors. Each mistake is named with the argument that holds it."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from cadtorch.core.errors import InputError


def _finite(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """`value` as a tensor of finite numbers."""
    if not isinstance(value, Tensor):
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            raise InputError(f"{name} must hold numbers, not {array.dtype}.")
        native = array.dtype.newbyteorder("=") if array.dtype.kind != "u" else np.dtype(np.int64)
        value = torch.from_numpy(np.require(array, native, ["C", "W"]))
    if value.numel() == 0:
        raise InputError(f"{name} is empty: its shape is {list(value.shape)}.")
    if not value.is_meta and not bool(value.isfinite().all()):
        first = (~value.isfinite()).nonzero()[0].tolist()
        raise InputError(f"{name} holds NaN or infinite values, the first at index {first} (counting from 0).")
    return value.to(device)


def real_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    tensor = _finite(name, value, device)
    if tensor.is_complex():
        raise InputError(f"{name} must be real, but it is complex.")
    return tensor


def on_host(name: str, value: Any) -> np.ndarray:
    """Through a list, since NumPy cannot read a tensor that is on a GPU, needs gradients or is inside `torch.func`."""
    return np.array(real_tensor(name, value).tolist(), float)


def complex_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    tensor = _finite(name, value, device)
    return tensor.to(torch.promote_types(tensor.dtype, torch.complex64))


def require(condition: Tensor, message: str) -> None:
    if not condition.is_meta and not bool(condition.all()):
        raise InputError(message)


def per_scene(name: str, value: Tensor, scenes: int, **sizes: int) -> Tensor:
    """Check the shape, and add the scenes axis where it was left out."""
    shape = tuple(sizes.values())
    if value.shape not in (shape, (1, *shape), (scenes, *shape)):
        raise InputError(
            f"{name} has shape {list(value.shape)}, but it must be [{', '.join(sizes)}] = {list(shape)}, "
            f"or have {scenes} scenes in front."
        )
    return value.expand(scenes, *shape)


def per_ap(name: str, value: Any, aps: int, device: torch.device) -> Tensor:
    tensor = real_tensor(name, value).reshape(-1)
    if len(tensor) not in (1, aps):
        raise InputError(f"{name} has {len(tensor)} values, but it must be one number or one for each of {aps} APs.")
    require(tensor > 0, f"{name} must be above 0 (in linear units, not dB).")
    return tensor.to(device, torch.float64).expand(aps)


def signal_tensor(name: str, value: Any, last_axis: str) -> Tensor:
    signal = complex_tensor(name, value)
    if signal.ndim not in (3, 4):
        raise InputError(
            f"{name} has shape {list(signal.shape)}, but it must be [scenes, aps, pilot_length, {last_axis}]; "
            "only scenes may be left out."
        )
    if signal.device.type == "mps":
        raise InputError("Apple MPS is not supported, as its complex Cholesky factor can be wrong. Use the CPU.")
    return signal if signal.ndim == 4 else signal[None]


def covariance_tensor(value: Any) -> Tensor:
    covariance = signal_tensor("covariance", value, "pilot_length")
    if covariance.shape[-1] != covariance.shape[-2]:
        raise InputError(f"covariance must be square in its last two axes, not {list(covariance.shape)}.")
    scale = covariance.abs().amax((-1, -2), keepdim=True)
    require((covariance - covariance.mH).abs() <= 1e-3 * scale, "covariance must be Hermitian: Y Y^H / antennas.")
    require(covariance.diagonal(0, -1, -2).real >= 0, "covariance has a negative diagonal entry.")
    return covariance


def adjacency_matrix(value: Any, aps: int) -> scipy.sparse.csr_array:
    if not scipy.sparse.issparse(value):
        value = on_host("adjacency", value)
    if value.shape != (aps, aps):
        raise InputError(f"adjacency has shape {list(value.shape)}, but it must be [aps, aps] = {[aps, aps]}.")
    matrix = scipy.sparse.csr_array(value, dtype=float)
    if not (matrix.data >= 0).all():
        raise InputError("adjacency must hold 0 for no link and a positive number for a link.")
    return matrix != 0
