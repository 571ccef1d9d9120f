"""Batches that fit a device: sized from its free memory, and halved when it runs out all the same."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import torch

from cadtorch._core.errors import InputError

_Done = TypeVar("_Done")

_ALLOCATION_FAILURES = ("can't allocate memory", "not enough memory", "out of memory", "_ALLOC_FAILED")
"""How the CPU's allocator and CUDA's libraries say it, in a plain RuntimeError."""


class SceneTooLargeError(InputError, torch.OutOfMemoryError):
    """The device ran out of memory on a single scene."""


def free_memory(device: torch.device | str) -> float | None:
    """Bytes that PyTorch could still take on a GPU, its own cache included. None for any other device."""
    if torch.device(device).type != "cuda":
        return None
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def _is_out_of_memory(error: Exception) -> bool:
    named = isinstance(error, torch.OutOfMemoryError | MemoryError)
    return named or any(words in str(error) for words in _ALLOCATION_FAILURES)


@dataclass
class Batches:
    """Splits scenes into even batches of at most `size`. Once halved, `size` stays so.

    Args:
        halves: False for ranks that work on the same scenes in step, since none of them can go back alone.
    """

    size: int
    halves: bool = True

    def map(self, work: Callable[[range], _Done], scenes: range) -> list[_Done]:
        """`work` on each batch in order. It must be safe to repeat after it has failed."""
        done, size = [], self._even(len(scenes))
        while scenes:
            batch = scenes[:size]
            try:
                done.append(work(batch))
                scenes = scenes[len(batch) :]
            except (RuntimeError, MemoryError) as error:  # leaving this block frees what the failed attempt holds
                if not (self.halves and _is_out_of_memory(error)):
                    raise
                if len(batch) == 1:
                    raise SceneTooLargeError(
                        "The device ran out of memory on a single scene. Use fewer devices, APs or neighbours, or "
                        "free the memory that other work holds."
                    ) from error
                self.size = math.ceil(len(batch) / 2)
                size = self._even(len(scenes))
        return done

    def _even(self, count: int) -> int:
        return math.ceil(count / math.ceil(count / self.size))
