"""The faults of the links between APs; and the compression of a message, which is one value per device."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from cadtorch._core.draws import Draws
from cadtorch._core.errors import InputError, check_count, check_number
from cadtorch._core.observation import Observation


@dataclass(frozen=True, kw_only=True)
class Fronthaul:
    """Faults and compression; the default is a perfect link that carries full-precision values.

    Args:
        link_loss: the probability that a message is lost. The last one received stands in.
        delay: exchanges by which every message is late.
        dead_aps: how many APs are down, drawn anew in each scene; or a list of them, from 0.
        bits: bits per value, spread evenly over each message's range.
        keep: the share of values sent, the largest first. The mean of the others stands in for them.
        seed: for the faults.
        budget_kb: the most that a scene may send over all links, in place of `bits` and `keep`. Neighbours send only
            the values that changed most, in few bits and few rounds; a central unit gets quantised signals.
    """

    link_loss: float = 0.0
    delay: int = 0
    dead_aps: int | list[int] = 0
    bits: int | None = None
    keep: float = 1.0
    seed: int = 0
    budget_kb: float | None = None

    def __post_init__(self) -> None:
        check_number("fronthaul.link_loss", self.link_loss, 0, 1)
        check_count("fronthaul.delay", self.delay, 0)
        check_number("fronthaul.keep", self.keep, 0, 1, above=True)
        if self.bits is not None:
            check_count("fronthaul.bits", self.bits, 1, 32)
        for value in self.dead_aps if isinstance(self.dead_aps, list | tuple) else [self.dead_aps]:
            check_count("fronthaul.dead_aps", value, 0)
        if self.budget_kb is not None:
            check_number("fronthaul.budget_kb", self.budget_kb, 0, above=True)
            if self.bits is not None or self.keep < 1:
                raise InputError("fronthaul.budget_kb chooses the bits and the values itself. Leave out bits and keep.")

    @property
    def alters_messages(self) -> bool:
        """Whether what an AP holds of a neighbour can differ from what that neighbour holds."""
        return self.needs_neighbors or self.budget_kb is not None

    @property
    def needs_neighbors(self) -> bool:
        """Whether some setting has no meaning for an upload to a central unit."""
        return self.link_loss > 0 or self.delay > 0 or self.bits is not None or self.keep < 1

    def draws(self, numbers: Int[Tensor, " scenes"]) -> Draws:
        return Draws(self.seed, "fronthaul", 0, len(numbers), numbers.device, numbers)

    def alive(self, observation: Observation) -> Bool[Tensor, "scenes aps"]:
        """The APs that are up and have a signal, over the whole network, wherever they are held."""
        aps = observation.network_aps
        alive = torch.ones(observation.scenes, aps, dtype=torch.bool, device=observation.device)
        alive = alive if observation.present is None else observation.present
        if not self.dead_aps:
            return alive
        listed = isinstance(self.dead_aps, list | tuple)
        dead = np.unique(self.dead_aps)
        if dead.max() >= aps or (listed and len(dead) == aps):
            raise InputError(
                f"fronthaul.dead_aps is {self.dead_aps}, but there are {aps} APs, counted from 0, and one must stay up."
            )
        if listed:
            return alive.index_fill(1, torch.from_numpy(dead).to(observation.device), False)
        return alive.scatter(1, self.draws(observation.frame_index).choose("dead", aps, int(dead[0])), False)


def kept_count(devices: int, keep: float) -> int:
    return min(devices, max(1, round(keep * devices)))


def message_bytes(devices: int, bits: int | None, keep: float, value_bytes: int) -> int:
    """The values; their range if quantised; if sparsified, a fill value and the shorter of a bitmap and indices."""
    count = kept_count(devices, keep)
    total = count * 8 * value_bytes if bits is None else count * bits + 2 * 32
    if count < devices:
        total += 32 + min(devices, count * math.ceil(math.log2(devices)))
    return math.ceil(total / 8)


def _quantize(values: Tensor, bits: int) -> Tensor:
    low, high = values.aminmax(dim=-1, keepdim=True)
    step = ((high - low) / (2**bits - 1)).clamp_min(1e-30)
    return low + ((values - low) / step).round() * step


def compress(message: Float[Tensor, "*messages devices"], bits: int | None, keep: float) -> Tensor:
    """What the receiver decodes: the largest values, and the mean of the rest. Gradients pass straight through."""
    devices = message.shape[-1]
    count = kept_count(devices, keep)
    if bits is None and count == devices:
        return message
    plain = message.detach()
    if count == devices:
        assert bits is not None
        decoded = _quantize(plain, bits)
    else:
        values, index = plain.topk(count, sorted=False)
        fill = plain.scatter(-1, index, 0).sum(-1, keepdim=True) / (devices - count)
        decoded = fill.expand_as(plain).scatter(-1, index, values if bits is None else _quantize(values, bits))
    return decoded + (message - plain) if torch.is_grad_enabled() else decoded
