"""Work that fits in memory: what cannot is refused before it starts, and batches are halved if a device runs out."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import torch

from cadtorch._core.errors import InputError

GB = 1e9
_VARIABLE = "CADTORCH_MEMORY_GB"
_ALLOCATION_FAILURES = ("can't allocate memory", "not enough memory", "out of memory", "_ALLOC_FAILED")
"""How the CPU's allocator and CUDA's libraries say it, in a plain RuntimeError."""
_Done = TypeVar("_Done")


def memory_limit() -> float:
    """Bytes that one request may take: `CADTORCH_MEMORY_GB`, or 80 % of this machine's or container's memory."""
    if stated := os.environ.get(_VARIABLE):
        try:
            return float(stated) * GB
        except ValueError:
            raise InputError(f"{_VARIABLE} must be a number of gigabytes, not '{stated}'.") from None
    if not hasattr(os, "sysconf"):
        return 16 * GB
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    container = Path("/sys/fs/cgroup/memory.max")
    if container.is_file() and (text := container.read_text().strip()).isdigit():
        total = min(total, int(text))
    return 0.8 * total


def require_memory(needed: float, what: str, cure: str) -> None:
    limit = memory_limit()
    if needed > limit:
        raise InputError(
            f"{what} would need about {needed / GB:,.2f} GB of memory, and the limit here is {limit / GB:,.2f} GB. "
            f"{cure} {_VARIABLE} sets the limit."
        )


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
