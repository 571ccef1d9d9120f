"""A batch of observations with the truth beside it."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from cadtorch._core.arrays import as_tensor
from cadtorch._core.errors import InputError
from cadtorch._core.observation import Observation


@dataclass  # not frozen, since Lightning converts a batch field by field
class Scene:
    """A batch of observations, and beside it the truth, where that is known. It serves as a Lightning batch.

    `scene[a:b]` takes some of its scenes, and `len(scene)` counts them.

    The truth about links is held only for the devices in `transmitters`, since most devices are silent. So
    `channels[s, b, k]` belongs to device `transmitters[s, k]`, and not to device k. With no delay or offset,
    `y[s, b] = pilots[:, transmitters[s]] @ channels[s, b] + noise`.

    Args:
        observation: what a detector may see.
        active: [scenes, devices], true or 1 for the devices that sent; NumPy or torch, here and below.
        device_positions: [scenes, devices, 2], in metres.
        transmitters: [scenes, most], the indices of the active devices, in no order. Where their count is random,
            silent devices pad the list.
        channels: [scenes, aps, most, antennas], √g h of each listed device, and 0 for those that pad the list. None
            where links have several paths on subcarriers. Under Doppler, it is the channel at the first row of y.
        delay: [scenes, aps, most], how many symbols late each listed device is at each AP.
        delay_s: [scenes, aps, most], on subcarriers, the delay of each link's first path in seconds.
        cfo: [scenes, most], each listed device's frequency offset, in cycles over the pilot.
        symbols: [scenes, devices, data_symbols], the data that each device sent, and 0 for silent devices.
    """

    observation: Observation
    active: Bool[Tensor, "scenes devices"] | None = None
    device_positions: Float[Tensor, "scenes devices 2"] | None = None
    transmitters: Int[Tensor, "scenes most"] | None = None
    channels: Complex[Tensor, "scenes aps most antennas"] | None = None
    delay: Float[Tensor, "scenes aps most"] | None = None
    delay_s: Float[Tensor, "scenes aps most"] | None = None
    cfo: Float[Tensor, "scenes most"] | None = None
    symbols: Complex[Tensor, "scenes devices data_symbols"] | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "observation" and value is not None:
                setattr(self, name, as_tensor(name, value))
        if self.active is not None:
            self.active = activity_mask(self.active, (len(self), self.observation.devices))

    def __len__(self) -> int:
        return self.observation.scenes

    def _with(self, observation: Observation, change: Callable[[Tensor], Tensor]) -> Self:
        truth = {each.name: getattr(self, each.name) for each in fields(self)}
        changed: dict[str, Any] = {name: change(value) for name, value in truth.items() if isinstance(value, Tensor)}
        return replace(self, observation=observation, **changed)

    def __getitem__(self, scenes: slice) -> Self:
        return self._with(self.observation[scenes], lambda value: value[scenes])

    def select(self, scenes: Tensor) -> Self:
        """The scenes that a mask or a list of indices picks."""
        return self._with(self.observation.select(scenes), lambda value: value[scenes.to(value.device)])

    def to(self, device: torch.device | str | None = None, precision: torch.dtype | None = None) -> Self:
        """Move to `device`, or have detectors work in `precision`: torch.float32 or torch.float64."""
        return self._with(self.observation.to(device, precision), lambda value: value.to(device))


def activity_mask(active: Any, shape: tuple[int, ...]) -> Bool[Tensor, "scenes devices"]:
    """A user's truth as booleans of this shape. A single scene may leave out its axis."""
    mask = as_tensor("active", active)
    mask = mask[None] if mask.ndim == 1 and shape[0] == 1 else mask
    if mask.shape != shape:
        raise InputError(f"active has shape {list(mask.shape)}, but it must be [scenes, devices] = {list(shape)}.")
    if mask.dtype != torch.bool and not mask.is_meta and not ((mask == 0) | (mask == 1)).all():
        raise InputError("active must hold true and false, or 1 and 0, and not the indices of the active devices.")
    return mask.bool()
