"""The outer code: a message becomes one codeword index per sub-slot, tied together by random parity checks."""

import bisect
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from cadtorch._core.arrays import as_array
from cadtorch._core.draws import Draws
from cadtorch._core.errors import InputError, check_count
from cadtorch.unsourced.bits import as_bits, as_bytes

PAPER_PARITY = (0, *[9] * 28, 12, 12, 12)
MAX_BLOCK_BITS = 24


def _bits(values: np.ndarray, width: int) -> np.ndarray:
    return ((values[..., None] >> np.arange(width - 1, -1, -1)) & 1).astype(np.uint8)


def _value(bits: np.ndarray) -> np.ndarray:
    return bits.astype(np.int64) @ (1 << np.arange(bits.shape[-1] - 1, -1, -1))


class TreeCode:
    """In each sub-slot, an index holds the next message bits, high bits first, and then parity over all earlier ones.

    Args:
        message_bits: the length of a message.
        block_bits: J; the codebook has 2^J columns.
        parity_bits: for each sub-slot. The first is 0.
        seed: for the parity checks.
        checks: your own checks in place of seeded ones: 0/1, [message_bits, sum of parity_bits].
    """

    def __init__(
        self,
        message_bits: int = 96,
        block_bits: int = 12,
        parity_bits: Sequence[int] = PAPER_PARITY,
        seed: int = 0,
        checks: Any = None,
    ) -> None:
        check_count("message_bits", message_bits)
        check_count("block_bits", block_bits)
        if block_bits > MAX_BLOCK_BITS:
            raise InputError(
                f"block_bits is {block_bits}: a codebook of 2^{block_bits} columns would need about "
                f"{8 * 2.0 ** min(block_bits, 500) / 1e9:,.1f} GB of memory per symbol. The most is {MAX_BLOCK_BITS}."
            )
        for bits in parity_bits:
            check_count("Each of parity_bits", bits, 0, block_bits)
        if len(parity_bits) == 0 or parity_bits[0] != 0:
            raise InputError("parity_bits must start with 0: the first sub-slot has nothing before it to check.")
        self.message_bits, self.block_bits = message_bits, block_bits
        self.parity_bits = [int(bits) for bits in parity_bits]
        self.sub_slots = len(parity_bits)
        self._parity_ends = np.cumsum([0, *self.parity_bits])
        self._data_ends = block_bits * np.arange(self.sub_slots + 1) - self._parity_ends
        if self._data_ends[-1] != message_bits:
            raise InputError(
                f"The parity profile does not add up: {self.sub_slots} sub-slots of {block_bits} bits, less "
                f"{self._parity_ends[-1]} parity bits, carry {self._data_ends[-1]} bits, "
                f"but message_bits is {message_bits}."
            )
        earlier = np.arange(message_bits)[:, None] < np.repeat(self._data_ends[:-1], self.parity_bits)
        if checks is None:
            checks = (Draws(seed, "code").uniform("checks", *earlier.shape)[0].numpy() < 0.5) & earlier
        checks = as_array("parity_checks", checks)
        if checks.shape != earlier.shape or not np.isin(checks, (0, 1)).all() or checks[~earlier].any():
            raise InputError(
                f"parity_checks must be 0/1 of shape {list(earlier.shape)}, and each sub-slot's parity may depend only "
                "on the bits of earlier sub-slots."
            )
        self.checks = checks.astype(np.uint8)

    def _data(self, slot: int) -> slice:
        return slice(*self._data_ends[slot : slot + 2])

    def _parities(self, bits: np.ndarray, rows: slice) -> Int[np.ndarray, "*messages sub_slots"]:
        """What these rows of a message add to every sub-slot's parity."""
        parity = (bits.astype(np.float32) @ self.checks[rows].astype(np.float32)).astype(np.int64) & 1
        return np.stack([_value(part) for part in np.split(parity, self._parity_ends[1:-1], -1)], -1)

    def later_parity(self, slot: int, indices: np.ndarray) -> Int[np.ndarray, "*indices sub_slots"]:
        """What codewords of this sub-slot add, by exclusive or, to every sub-slot's parity."""
        parity = self.parity_bits[slot]
        values, where = np.unique(indices >> parity, return_inverse=True)
        return self._parities(_bits(values, self.block_bits - parity), self._data(slot)).astype(np.int32)[where]

    def encode(self, messages: Any) -> Int[np.ndarray, "*messages sub_slots"]:
        """Codeword indices, from a list of `bytes`, or from bits of shape [..., message_bits]."""
        bits = as_bits(messages, self.message_bits)
        data = np.stack([_value(bits[..., self._data(slot)]) for slot in range(self.sub_slots)], -1)
        return data << np.array(self.parity_bits) | self._parities(bits, slice(None))

    def messages(self, indices: Int[np.ndarray, "messages sub_slots"]) -> list[bytes]:
        """The inverse of `encode`. A last byte that is not full has zeros in its low bits."""
        parts = [_bits(indices[:, slot] >> bits, self.block_bits - bits) for slot, bits in enumerate(self.parity_bits)]
        return as_bytes(np.concatenate(parts, 1))

    def wrong_paths(self, list_size: int) -> list[float]:
        """The expected wrong paths from one true message after each sub-slot, with random lists of this size."""
        counts = [0.0]
        for bits in self.parity_bits[1:]:
            siblings = (list_size - 1) * (2 ** (self.block_bits - bits) - 1) / (2**self.block_bits - 1)
            counts.append(min(1e30, counts[-1] * list_size / 2**bits + siblings))
        return counts

    def longest_list(self) -> int:
        """The longest list for which a message brings at most 8 wrong paths on the way, and 0.005 at the end."""

        def too_long(size: int) -> bool:
            wrong = self.wrong_paths(size)
            return max(wrong) > 8 or wrong[-1] > 0.005

        return max(1, bisect.bisect_left(range(1, 2**self.block_bits + 1), True, key=too_long))
