"""The scores of active and silent devices, in bounded memory: enough for the ROC and for all that is read from it."""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

_SIGN = 2**31
EXACT_SCORES = 2**16
_COLUMN_BITS = 16
_WAITING_ON_CPU, _WAITING_ELSEWHERE = 2**18, 2**21
"""Scores that gather before they are binned. Binning reads from the device, and a merge costs as much for few."""


def _to_key(scores: Tensor) -> Tensor:
    """Integers in the order of the float32 values."""
    bits = (scores.float() + 0).view(torch.int32).long()
    return torch.where(bits < 0, -_SIGN - bits, bits)


def _to_score(keys: np.ndarray) -> np.ndarray:
    return np.where(keys < 0, -_SIGN - keys, keys).astype(np.int32).view(np.float32).astype(float)


def _coarser(ordered: Tensor, dropped_bits: int, size: int) -> tuple[Tensor, Tensor, int]:
    """Drop low bits until at most `size` keys differ. Returns those keys, each key's bin, and the bits dropped."""
    keys, bins = torch.unique_consecutive(ordered >> dropped_bits << dropped_bits, return_inverse=True)
    if len(keys) <= size:
        return keys, bins, dropped_bits
    steps = (keys[1:] + _SIGN) ^ (keys[:-1] + _SIGN)  # its top bit is the last to keep two neighbours apart
    return _coarser(ordered, int(steps.kthvalue(len(steps) - size + 1).values).bit_length(), size)


class _Bins(NamedTuple):
    keys: np.ndarray
    counts: np.ndarray
    dropped_bits: int


def _binned(entries: Tensor, columns: int, dropped_bits: int, size: int) -> _Bins:
    """On the entries' device. Each is a key, with its column in the low bits, so that one sort orders both."""
    ordered = torch.from_numpy(np.sort(entries.numpy())) if entries.is_cpu else entries.sort().values  # NumPy is faster
    keys, bins, dropped_bits = _coarser(ordered >> _COLUMN_BITS, dropped_bits, size)
    counts = torch.bincount((ordered & (2**_COLUMN_BITS - 1)).add_(bins, alpha=columns), minlength=len(keys) * columns)
    return _Bins(keys.cpu().numpy(), counts.view(len(keys), columns).cpu().numpy(), dropped_bits)


def _merged(first: _Bins, second: _Bins, size: int) -> _Bins:
    both = np.concatenate([first.keys, second.keys])
    order = np.argsort(both, kind="stable")  # which merges two sorted runs in one pass
    keys, bins, dropped = _coarser(torch.from_numpy(both[order]), max(first.dropped_bits, second.dropped_bits), size)
    place = np.empty_like(order)
    place[order] = bins.numpy()
    counts = torch.zeros(len(keys), first.counts.shape[1], dtype=torch.long)
    for part, rows in zip((first, second), np.split(place, [len(first.keys)]), strict=True):
        counts.scatter_add_(0, torch.from_numpy(rows)[:, None].expand(part.counts.shape), torch.tensor(part.counts))
    return _Bins(keys.numpy(), counts.numpy(), dropped)


class Roc(NamedTuple):
    """Error rates at each threshold, from one that passes every device to one that passes none."""

    threshold: np.ndarray
    p_miss: np.ndarray
    p_false_alarm: np.ndarray

    @property
    def aer(self) -> np.ndarray:
        return self.p_miss + self.p_false_alarm

    def least_aer(self) -> float:
        return float(self.aer.min())

    def calibrated_threshold(self) -> float:
        """The middle of the thresholds within 3 % of the least AER, which is steadier than the least itself."""
        near = np.flatnonzero(self.aer <= 1.03 * self.aer.min())
        return float(self.threshold[near[len(near) // 2]])

    def p_miss_at(self, false_alarm: float) -> float:
        """The miss rate of the lowest threshold whose false-alarm rate is at most this."""
        return float(self.p_miss[np.argmax(self.p_false_alarm <= false_alarm)])

    def equal_error_rate(self) -> float:
        """Where the two rates cross, on a straight line between the two nearest thresholds."""
        return float(np.interp(0, self.p_miss - self.p_false_alarm, self.p_miss))


class Histogram:
    """Exact up to `size` distinct scores. Past that, low bits are dropped, and the order of merging does not matter.

    New scores wait on their device until there are many of them, or until the counts are asked for.
    """

    def __init__(self, keys: np.ndarray, counts: np.ndarray, dropped_bits: int, size: int) -> None:
        self._bins, self.size = _Bins(keys, counts, dropped_bits), size
        self._waiting: tuple[Tensor, ...] = ()

    @classmethod
    def of(
        cls,
        scores: Float[Tensor, "*scenes devices"],
        active: Bool[Tensor, "*scenes devices"],
        size: int = EXACT_SCORES,
        group: Int[Tensor, " scenes"] | None = None,
        groups: int = 1,
    ) -> Self:
        """`group` puts each scene in one of `groups`."""
        entries = (_to_key(scores.detach()) << _COLUMN_BITS).add_(active.to(scores.device))
        entries = entries if group is None else entries.add_(group[:, None], alpha=2)
        empty = cls(np.zeros(0, np.int64), np.zeros((0, 2 * groups), np.int64), 0, size)
        return empty._holding((entries.flatten(),))

    def _holding(self, waiting: tuple[Tensor, ...]) -> Self:
        self._waiting = waiting
        if waiting and sum(map(len, waiting)) >= (_WAITING_ON_CPU if waiting[0].is_cpu else _WAITING_ELSEWHERE):
            self._settled()
        return self

    def _merge(self, first: _Bins, second: _Bins) -> _Bins:
        if len(first.keys) and len(second.keys):
            return _merged(first, second, self.size)
        return first if len(first.keys) else second

    def _settled(self) -> _Bins:
        if self._waiting:
            new = _binned(torch.cat(self._waiting), self._bins.counts.shape[1], self._bins.dropped_bits, self.size)
            self._bins, self._waiting = self._merge(self._bins, new), ()
        return self._bins

    def __add__(self, other: Self) -> Self:
        return type(self)(*self._merge(self._bins, other._bins), self.size)._holding(self._waiting + other._waiting)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets the counts, and no tensor of this one's device."""
        return type(self), (*self._settled(), self.size)

    @property
    def keys(self) -> np.ndarray:
        return self._settled().keys

    @property
    def counts(self) -> np.ndarray:
        """[keys, 2 · groups]: the silent and the active devices of each group of scenes."""
        return self._settled().counts

    @property
    def dropped_bits(self) -> int:
        return self._settled().dropped_bits

    def by_group(self) -> Int[np.ndarray, "keys groups 2"]:
        return self.counts.reshape(len(self.keys), -1, 2)

    def rocs(self, chosen: Bool[np.ndarray, "curves groups"]) -> list[Roc]:
        """The ROC of each choice of groups."""
        low, high = _to_score(self.keys), _to_score(self.keys + (2**self.dropped_bits - 1))
        thresholds = np.concatenate([[low[0] - abs(low[0]) - 1], (high[:-1] + low[1:]) / 2, high[-1:]])
        below = np.pad(self.by_group().cumsum(0), [(1, 0), (0, 0), (0, 0)]).astype(float)
        silent, active = chosen.astype(float) @ below.transpose(2, 1, 0).copy()
        p_miss = active / active[:, -1:].clip(1)
        p_false_alarm = (silent[:, -1:] - silent) / silent[:, -1:].clip(1)
        return [Roc(thresholds, *rates) for rates in zip(p_miss, p_false_alarm, strict=True)]

    def roc(self) -> Roc:
        return self.rocs(np.ones((1, self.counts.shape[1] // 2), bool))[0]

    def least_aer(self) -> float:
        return self.roc().least_aer()
