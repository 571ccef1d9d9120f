"""An array of samples that stays on disk, and is converted a block at a time."""

import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cadtorch._core.limits import require_memory

_BLOCK = 2**20
"""Samples that are converted at a time."""


class Samples(np.lib.mixins.NDArrayOperatorsMixin):
    """A read-only array [..., samples]. `samples[..., a:b]` reads only that stretch, and gives a NumPy array.

    Anything else that an array can do, such as `abs(samples)` or `samples.mean()`, reads the whole recording.

    Args:
        read: gives the samples from `start` up to `stop`, as [..., stop - start].
    """

    device = "cpu"
    reopen: tuple[Callable[..., Any], tuple[Any, ...]]
    """A call that gives these samples again, and its arguments. It stands for them in a pickle."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, read: Callable[[int, int], np.ndarray]) -> None:
        self.shape, self.dtype, self._read = shape, dtype, read
        self.ndim, self.size = len(shape), math.prod(shape)
        self.itemsize, self.nbytes = dtype.itemsize, self.size * dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"Samples(shape={self.shape}, dtype={self.dtype}, on disk)"

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return self.reopen

    def _taken(self, times: range) -> np.ndarray:
        needed = math.prod(self.shape[:-1]) * len(times) * self.dtype.itemsize
        require_memory(needed, f"Reading {len(times):,} samples at once", "Take a stretch, as samples[:, a:b].")
        if times.step < 0:
            return self._taken(times[::-1])[..., ::-1]
        taken, per_block = np.empty((*self.shape[:-1], len(times)), self.dtype), max(_BLOCK // times.step, 1)
        for first in range(0, len(times), per_block):
            block = times[first : first + per_block]
            taken[..., first : first + per_block] = self._read(block[0], block[-1] + 1)[..., :: times.step]
        return taken

    def __getitem__(self, key: Any) -> Any:
        key = key if isinstance(key, tuple) else (key,)
        *front, time = key or (...,)
        reaches_time = any(each is ... for each in front) or sum(each is not None for each in key) == self.ndim
        times = range(self.shape[-1])
        if reaches_time and isinstance(time, slice):
            return self._taken(times[time])[(*front, slice(None))]
        if reaches_time and isinstance(time, int | np.integer):
            index = times[operator.index(time)]
            return self._taken(range(index, index + 1))[(*front, 0)]
        return self._taken(times)[key]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, Samples) for each in options.get("out", ())):
            raise ValueError("A recording on disk is read-only. Change a copy, from np.array(samples).")
        arrays = [each[...] if isinstance(each, Samples) else each for each in inputs]
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        shared_with_torch = name.startswith("__dlpack")
        if not hasattr(np.ndarray, name) or (name.startswith("_") and not shared_with_torch):
            raise AttributeError(f"Samples has no attribute '{name}'.")
        if callable(getattr(np.ndarray, name)):
            return lambda *arguments, **options: getattr(self[...], name)(*arguments, **options)
        return getattr(self[...], name)
