"""The scores of active and silent devices, in bounded memory: enough for the ROC and the best threshold."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

_SIGN = 2**31


def _to_key(scores: np.ndarray) -> np.ndarray:
    """Integers in the order of the float32 values."""
    bits = (scores.astype(np.float32) + 0).view(np.int32).astype(np.int64)
    return np.where(bits < 0, -_SIGN - bits, bits)


def _to_score(keys: np.ndarray) -> np.ndarray:
    return np.where(keys < 0, -_SIGN - keys, keys).astype(np.int32).view(np.float32).astype(float)


class Roc(NamedTuple):
    """Error rates at each threshold, from one that passes every device to one that passes none."""

    threshold: np.ndarray
    p_miss: np.ndarray
    p_false_alarm: np.ndarray

    @property
    def aer(self) -> np.ndarray:
        return self.p_miss + self.p_false_alarm

    def calibrated_threshold(self) -> float:
        """The middle of the thresholds within 3 % of the least AER, which is steadier than the least itself."""
        near = np.flatnonzero(self.aer <= 1.03 * self.aer.min())
        return float(self.threshold[near[len(near) // 2]])


@dataclass(frozen=True)
class Histogram:
    """Exact up to `size` distinct scores. Past that, low bits are dropped, and the order of merging does not matter."""

    keys: np.ndarray
    counts: np.ndarray
    """[keys, 2]: silent, active."""
    dropped_bits: int
    size: int

    @classmethod
    def of(cls, scores: Tensor, active: Tensor, size: int = 2**16) -> Self:
        truth = active.flatten().cpu().numpy()
        return cls._binned(
            _to_key(scores.flatten().cpu().numpy()), np.stack([~truth, truth], 1).astype(np.int64), 0, size
        )

    @classmethod
    def _binned(cls, keys: np.ndarray, counts: np.ndarray, dropped_bits: int, size: int) -> Self:
        order = np.argsort(keys)
        keys = keys[order]
        while np.count_nonzero(np.diff(keys >> dropped_bits)) >= size:
            dropped_bits += 1
        keys = keys >> dropped_bits << dropped_bits
        first = np.flatnonzero(np.diff(keys, prepend=keys[0] - 1))
        return cls(keys[first], np.add.reduceat(counts[order], first), dropped_bits, size)

    def __add__(self, other: Self) -> Self:
        keys, counts = np.concatenate([self.keys, other.keys]), np.concatenate([self.counts, other.counts])
        return self._binned(keys, counts, max(self.dropped_bits, other.dropped_bits), self.size)

    def roc(self) -> Roc:
        low, high = _to_score(self.keys), _to_score(self.keys + (2**self.dropped_bits - 1))
        thresholds = np.concatenate([[low[0] - abs(low[0]) - 1], (high[:-1] + low[1:]) / 2, high[-1:]])
        below = np.concatenate([[[0, 0]], self.counts.cumsum(0)])
        silent, active = below[-1]
        return Roc(thresholds, below[:, 1] / max(active, 1), (silent - below[:, 0]) / max(silent, 1))

    def least_aer(self) -> float:
        return float(self.roc().aer.min())
