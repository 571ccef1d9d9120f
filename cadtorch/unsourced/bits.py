"""Messages as bytes and as bits. High bits come first, and a last byte that is not full ends in zeros."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cadtorch._core.arrays import as_array
from cadtorch._core.errors import InputError


def _unpacked(messages: Sequence[bytes], message_bits: int) -> np.ndarray:
    size = -(-message_bits // 8)
    if wrong := [len(message) for message in messages if len(message) != size]:
        raise InputError(f"A message of {message_bits} bits is {size} bytes long, but one has {wrong[0]}.")
    bits = np.unpackbits(np.frombuffer(b"".join(messages), np.uint8).reshape(-1, size), axis=1)
    if bits[:, message_bits:].any():
        raise InputError(f"Messages have {message_bits} bits, so the last byte's low bits must be 0.")
    return bits[:, :message_bits]


def as_bits(messages: Any, message_bits: int) -> np.ndarray:
    """0/1 of shape [..., message_bits], from `bytes`, a list of them, or bits of that shape."""
    if isinstance(messages, bytes):
        return _unpacked([messages], message_bits)[0]
    if isinstance(messages, list | tuple) and all(isinstance(message, bytes) for message in messages):
        return _unpacked(messages, message_bits)
    bits = as_array("Messages that are not bytes", messages)
    if bits.shape[-1:] != (message_bits,) or not np.isin(bits, (0, 1)).all():
        raise InputError(f"Messages must be bytes, or 0/1 of shape [..., {message_bits}], not {list(bits.shape)}.")
    return bits


def as_bytes(bits: np.ndarray) -> list[bytes]:
    """One message from each row of 0/1."""
    return [row.tobytes() for row in np.packbits(bits.astype(np.uint8), axis=1)]
