"""A user's measured channels: a pool of vectors, or each link's own. Their gains are kept apart from their fading."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from cadtorch._core.arrays import as_array
from cadtorch._core.correlation import Correlation
from cadtorch._core.draws import Draws
from cadtorch._core.errors import InputError
from cadtorch._core.linalg import phasor

_LEAST_MEDIAN_POWER = 0.1
"""Over the mean. Rayleigh fading gives at least 0.69, so vectors below this still hold their path loss."""
_SHAPES = "[aps, devices, antennas] or [snapshots, aps, devices, antennas]"


def link_channels(name: str, value: Any) -> Complex[np.ndarray, "snapshots aps devices antennas"]:
    """A checked copy, with an axis of snapshots."""
    if isinstance(value, str):
        raise InputError(f"{name} must be an array in Python, such as one from numpy.load, and not a file's name.")
    array = as_array(name, value)
    if array.dtype.kind != "c" or array.ndim not in (3, 4) or not array.size:
        raise InputError(f"{name} must be complex, and {_SHAPES}; not {array.dtype} of shape {list(array.shape)}.")
    array = array.reshape(-1, *array.shape[-3:]).astype(complex)
    if not np.isfinite(array).all():
        _, ap, device, _ = np.argwhere(~np.isfinite(array))[0]
        raise InputError(
            f"{name} holds NaN or infinite values, the first at AP {ap} and device {device} (counting from 0). "
            "A link that was not heard is 0."
        )
    if not array.any():
        raise InputError(f"{name} holds only zeros.")
    return array


def _link_power(channels: np.ndarray) -> Float[np.ndarray, "aps devices"]:
    return np.square(np.abs(channels)).mean((0, 3))


def relative_gains_db(channels: Any) -> Float[np.ndarray, "devices aps"]:
    """Each link's mean power, over that of all links."""
    power = _link_power(link_channels("scenario.channels", channels))
    with np.errstate(divide="ignore"):
        return 10 * np.log10(power / power.mean()).T


def _pool(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind != "c" or array.ndim != 2 or not 0 < array.shape[1] <= len(array):
        raise InputError(
            "scenario.fading must be rayleigh, a function, complex channel vectors [vectors, antennas] with at least "
            f"as many vectors as antennas, or {_SHAPES}; not {array.dtype} of shape {list(array.shape)}."
        )
    power = np.square(np.abs(array.astype(complex))).mean(1)
    if not np.isfinite(power).all() or not power.any():
        raise InputError("The channel vectors of scenario.fading must be finite, and not all zero.")
    if np.median(power) < _LEAST_MEDIAN_POWER * power.mean():
        raise InputError(
            "The channel vectors of scenario.fading differ in power by more than fading explains, so the stated SNR "
            "would not hold. Divide each by the root of its position's mean power."
        )
    return array / np.sqrt(power.mean())


def measured_fading(value: Any) -> Complex[Tensor, "... antennas"]:
    """A pool of vectors, scaled together to a mean power of 1; or the snapshots of each link, scaled link by link."""
    array = as_array("scenario.fading", value)
    if array.ndim in (3, 4):
        array = link_channels("scenario.fading", array)
        power = _link_power(array)
        array = array / np.sqrt(np.where(power > 0, power, 1))[..., None]
    else:
        array = _pool(array)
    return torch.from_numpy(np.array(array, np.complex64, order="C"))


@dataclass(frozen=True, eq=False)
class LinkChannels:
    """Each link's own fading. `rows` says at which of the measured positions each device stands."""

    snapshots: Complex[Tensor, "snapshots aps positions antennas"]

    def drawn(
        self, rows: Int[Tensor, "#scenes devices"], transmitters: Int[Tensor, "scenes most"], draws: Draws
    ) -> Complex[Tensor, "scenes aps most antennas"]:
        """One snapshot for each scene. A device's phase is random, and the same at all APs."""
        snapshot = (draws.words("snapshot", 1) >> 1) % len(self.snapshots)
        places = rows.expand(len(transmitters), -1).gather(1, transmitters)
        channels = self.snapshots.to(draws.device)[snapshot, :, places].transpose(1, 2)
        return channels * phasor(draws.uniform("phase", 1, places.shape[1], 1))

    def correlation(self, rows: Int[Tensor, "#scenes devices"]) -> Correlation:
        aps = torch.arange(self.snapshots.shape[1], device=rows.device)
        return Correlation(tuple(torch.broadcast_tensors(aps[:, None], rows[:, None])), self._covariance)

    def _covariance(self, aps: Int[Tensor, "*links"], rows: Int[Tensor, "*links"]) -> Tensor:
        """The sum of h hᴴ over the snapshots."""
        channels = self.snapshots.to(rows.device)[:, aps, rows].movedim(0, -1)
        return channels @ channels.mH
