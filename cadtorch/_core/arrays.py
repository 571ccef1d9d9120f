"""A user's arrays as checked tensors. Each mistake is named with the argument that holds it."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from cadtorch._core.errors import InputError

_WIDEST = {"f": np.dtype(np.float64), "c": np.dtype(np.complex128)}


def as_tensor(name: str, value: Any) -> Tensor:
    """A user's numbers as a tensor, in any byte order and with any strides. It is copied only if need be."""
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} must be an array of numbers, but NumPy cannot read it: {error}") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {array.dtype}.")
    dtype = np.dtype(np.int64 if array.dtype.kind == "u" else array.dtype.newbyteorder("="))
    widest = _WIDEST.get(dtype.kind, dtype)
    array = np.require(array, widest if dtype.itemsize > widest.itemsize else dtype, ["C", "W", "A"])
    # NumPy calls an array contiguous whatever the strides of its axes of length 1.
    odd = any(stride < 0 or stride % array.itemsize for stride in array.strides)
    return torch.from_numpy(array.copy() if odd else array)


def as_array(name: str, value: Any) -> np.ndarray:
    """A user's numbers on the host, from NumPy, lists or a tensor on any device. Infinite values and NaN pass."""
    tensor = as_tensor(name, value)
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).cpu().numpy(force=True)


def _finite(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """`value` as a tensor of finite numbers."""
    value = as_tensor(name, value)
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
    """A copy of finite real numbers. A tensor goes through a list, since NumPy cannot read it inside `torch.func`."""
    tensor = real_tensor(name, value)
    return np.array(tensor.tolist() if isinstance(value, Tensor) else value, float, order="C")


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


def weighted_graph(value: Any, scenes: int, aps: int) -> tuple[scipy.sparse.csr_array, Tensor | None]:
    """The links that any scene has, with their mean weights; and the weights [*scenes, links], unless all are 1.

    `value` is [aps, aps] or [scenes, aps, aps]. If a weight is above 1, all are divided by the largest.
    """
    if scipy.sparse.issparse(value):
        entries = value.tocoo()
        indices, values = as_tensor("adjacency", np.stack(entries.coords)), as_tensor("adjacency", entries.data)
        value = torch.sparse_coo_tensor(indices, values, entries.shape, check_invariants=True)
    value = as_tensor("adjacency", value)
    if value.shape not in ((aps, aps), (1, aps, aps), (scenes, aps, aps)):
        raise InputError(
            f"adjacency has shape {list(value.shape)}, but it must be [aps, aps] = {[aps, aps]}, "
            f"or have {scenes} scenes in front."
        )
    pairs, weights = links_of(value)
    if weights.is_complex() or not bool((weights.isfinite() & (weights >= 0)).all()):
        raise InputError("adjacency must hold 0 for no link and a positive number for a link.")
    weights = at_most_one(weights.double())
    weights = weights[0] if weights.ndim == 2 and len(weights) == 1 else weights
    mean = np.array((weights.mean(0) if weights.ndim == 2 else weights).tolist())
    matrix = scipy.sparse.csr_array((mean, tuple(np.array(pairs.tolist(), int).reshape(2, -1))), shape=(aps, aps))
    is_plain = not weights.requires_grad and bool((weights == 1).all())
    return (matrix != 0, None) if is_plain else (matrix, weights)


def links_of(adjacency: Tensor) -> tuple[Tensor, Tensor]:
    """The (receiver, sender) pairs [2, links] that any scene has, in row order, and their weights [*scenes, links]."""
    aps, entries = adjacency.shape[-1], adjacency.to_sparse(layout=torch.sparse_coo).coalesce()
    indices, values = entries.indices(), entries.values()
    kept = (indices[-2] != indices[-1]) & (values != 0)
    indices, values = indices[:, kept], values[kept]
    places, link = (indices[-2] * aps + indices[-1]).unique(return_inverse=True)
    weights = values.new_zeros(*adjacency.shape[:-2], len(places)).index_put((*indices[:-2], link), values)
    return torch.stack([places // aps, places % aps]), weights


def at_most_one(weights: Tensor) -> Tensor:
    """Each scene's weights [..., links], over the largest where that is above 1."""
    largest = torch.nn.functional.pad(weights, (0, 1)).amax(-1, keepdim=True)
    return weights / torch.where(largest > 1, largest, 1.0)
