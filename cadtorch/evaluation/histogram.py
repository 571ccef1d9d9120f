"""The scores of active and silent devices, in bounded memory: enough for the ROC and for all that is read from it."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

_SIGN = 2**31
EXACT_SCORES = 2**16


def _to_key(scores: Tensor) -> Tensor:
    """Integers in the order of the float32 values."""
    bits = (scores.float() + 0).view(torch.int32).long()
    return torch.where(bits < 0, -_SIGN - bits, bits)


def _to_score(keys: np.ndarray) -> np.ndarray:
    return np.where(keys < 0, -_SIGN - keys, keys).astype(np.int32).view(np.float32).astype(float)


def _bins(ordered: Tensor, dropped_bits: int, size: int) -> tuple[Tensor, Tensor, int]:
    """Drop low bits until at most `size` keys differ. Returns those keys, each key's bin, and the bits dropped."""
    if len(ordered) > size:
        steps = (ordered[1:] + _SIGN) ^ (ordered[:-1] + _SIGN)  # its top bit is the last to keep two neighbours apart
        dropped_bits = max(dropped_bits, int(steps.kthvalue(len(steps) - size + 1).values).bit_length())
    keys, bins = torch.unique_consecutive(ordered >> dropped_bits << dropped_bits, return_inverse=True)
    return keys, bins, dropped_bits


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


@dataclass(frozen=True)
class Histogram:
    """Exact up to `size` distinct scores. Past that, low bits are dropped, and the order of merging does not matter."""

    keys: np.ndarray
    counts: np.ndarray
    """[keys, 2 · groups]: the silent and the active devices of each group of scenes."""
    dropped_bits: int
    size: int

    @classmethod
    def of(
        cls,
        scores: Float[Tensor, "*scenes devices"],
        active: Bool[Tensor, "*scenes devices"],
        size: int = EXACT_SCORES,
        group: Int[Tensor, " scenes"] | None = None,
        groups: int = 1,
    ) -> Self:
        """Binned on the scores' device. `group` puts each scene in one of `groups`."""
        columns = active.to(scores.device).long()
        columns = columns if group is None else columns + 2 * group[:, None]
        ordered, order = _to_key(scores.detach()).flatten().sort()
        keys, bins, dropped_bits = _bins(ordered, 0, size)
        counts = torch.bincount(bins * (2 * groups) + columns.flatten()[order], minlength=len(keys) * 2 * groups)
        return cls(keys.cpu().numpy(), counts.view(len(keys), -1).cpu().numpy(), dropped_bits, size)

    def __add__(self, other: Self) -> Self:
        both = np.concatenate([self.keys, other.keys])
        order = np.argsort(both, kind="stable")  # which merges two sorted runs in one pass
        keys, bins, dropped = _bins(
            torch.from_numpy(both[order]), max(self.dropped_bits, other.dropped_bits), self.size
        )
        place = np.empty_like(order)
        place[order] = bins.numpy()
        counts = np.zeros((len(keys), self.counts.shape[1]), np.int64)
        for part, rows in zip((self, other), np.split(place, [len(self.keys)]), strict=True):
            first = np.flatnonzero(np.diff(rows, prepend=-1))
            counts[rows[first]] += part.counts if len(first) == len(rows) else np.add.reduceat(part.counts, first)
        return type(self)(keys.numpy(), counts, dropped, self.size)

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
