"""Quantised and sparsified messages, and their exact size. A message is one value per device."""

import math

import torch
from jaxtyping import Float
from torch import Tensor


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
