"""Refuse work that cannot fit in memory, before anything is allocated."""

import os
from pathlib import Path

from cadtorch._core.errors import InputError

GB = 1e9
_VARIABLE = "CADTORCH_MEMORY_GB"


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
