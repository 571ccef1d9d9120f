"""The tree decoder: paths through the sub-slots' lists that pass every parity check. It runs on the host.

All lists of a batch (one per frame and AP) are stitched at once. A path's `owner` says which list it belongs to.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from cadtorch.unsourced.tree.code import TreeCode

_STRONG = -2.0
"""The merit of a codeword that is clearly above the noise, even in a list where collisions stand higher still."""
_GROWTH = 8
"""A sub-slot may look at this many times the cap before it is cut back."""


class Entries(NamedTuple):
    """One sub-slot's lists, flattened."""

    owner: np.ndarray
    codeword: np.ndarray
    merit: np.ndarray
    """Roughly the log-probability that it was sent. Paths with a higher sum are kept first."""
    spare: np.ndarray
    """Whether it lies past the longest list that the parity alone could bear. Only ranked lists are that long."""


def _runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For [2, 3]: the run that each element is in, [0, 0, 1, 1, 1], and its place there, [0, 1, 0, 1, 2]."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - (lengths.cumsum() - lengths)[run]


class Stitcher:
    """Call `extend` with each sub-slot in turn, then `paths`. No list ever holds more than `max_paths`."""

    def __init__(self, code: TreeCode, lists: int, max_paths: int) -> None:
        self.code, self.lists, self.max_paths = code, lists, max_paths
        self.capped: Bool[np.ndarray, " lists"] = np.zeros(lists, bool)
        self._owner, self._merit = np.arange(lists), np.zeros(lists)
        self._parity = np.zeros((lists, code.sub_slots), np.int32)
        self._steps: list[tuple[np.ndarray, ...]] = []

    def candidates(self) -> Bool[np.ndarray, "lists codewords"]:
        """The codewords of the next sub-slot that some path could take."""
        slot = len(self._steps)
        bits = self.code.parity_bits[slot]
        wanted = np.zeros((self.lists, 2**bits), bool)
        wanted[self._owner, self._parity[:, slot]] = True
        return np.tile(wanted, 2 ** (self.code.block_bits - bits))

    def extend(self, entries: Entries) -> None:
        """Continue each path with every codeword of the next sub-slot that has the parity which the path needs."""
        slot = len(self._steps)
        bits = self.code.parity_bits[slot]
        keys = entries.owner << bits | entries.codeword & (2**bits - 1)
        order = np.lexsort((-entries.merit, keys))
        wanted = self._owner << bits | self._parity[:, slot]
        first, last = (np.searchsorted(keys[order], wanted, side) for side in ("left", "right"))
        parent, place = _runs(self._limit_children(last - first))
        child = order[first[parent] + place]
        owner, merit = self._owner[parent], self._merit[parent] + entries.merit[child]
        sizes = np.bincount(owner, minlength=self.lists)
        if (sizes > self.max_paths).any():
            self.capped |= sizes > self.max_paths
            kept = np.lexsort((-merit, owner))[_runs(sizes)[1] < self.max_paths]
            parent, child, owner, merit = parent[kept], child[kept], owner[kept], merit[kept]
        self._parity = self._parity[parent] ^ self.code.later_parity(slot, entries.codeword)[child]
        self._owner, self._merit = owner, merit
        self._steps.append((parent, entries.codeword[child], entries.merit[child] > _STRONG, entries.spare[child]))

    def _limit_children(self, children: np.ndarray) -> np.ndarray:
        """Where a list would grow past what may be looked at, each of its paths takes only its best children."""
        most = _GROWTH * self.max_paths
        crowded = np.bincount(self._owner, children, self.lists) > most
        self.capped |= crowded
        parents = np.bincount(self._owner, children > 0, self.lists).clip(1).astype(int)
        return np.minimum(children, np.where(crowded, most // parents, most)[self._owner])

    def paths(self, distinct: bool = False) -> tuple[Int[np.ndarray, " paths"], Int[np.ndarray, "paths sub_slots"]]:
        """Each path's list and codewords, the best of a list first.

        `distinct` drops a path if better ones already explain more than half of its codewords: a wrong path is made of
        pieces of true ones. Messages that begin alike are spared, as each has strong codewords that no other path uses.
        It also drops a path of mostly weak codewords that needs spare ones, since such paths grow from noise.
        """
        order = np.lexsort((-self._merit, self._owner))
        path, columns = order, []
        needs_spare = np.zeros(len(order), bool)
        for parent, index, strong, spare in reversed(self._steps):
            needs_spare |= spare[path]
            columns.append((index[path], strong[path]))
            path = parent[path]
        owner, indices = self._owner[order], np.stack([index for index, _ in columns[::-1]], 1)
        if not distinct:
            return owner, indices
        first_to_use, strong_alone, weak_alone = np.zeros((3, len(owner)), int)
        for index, strong in columns:
            _, first, users = np.unique(owner << self.code.block_bits | index, return_index=True, return_counts=True)
            alone = first[users == 1]
            first_to_use[first] += 1
            strong_alone[alone] += strong[alone]
            weak_alone[alone] += ~strong[alone]
        kept = (2 * first_to_use >= len(columns)) | ((strong_alone >= 2) & (weak_alone == 0))
        kept &= ~needs_spare | (2 * np.sum([strong for _, strong in columns], 0) >= len(columns))
        return owner[kept], indices[kept]
