"""Who hears from whom. Nothing here is B x B unless the graph itself is."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Int
from scipy.spatial import KDTree


def _tree(positions: np.ndarray, wrap_m: float | None) -> KDTree:
    return KDTree(positions) if wrap_m is None else KDTree(positions % wrap_m % wrap_m, boxsize=wrap_m)


@dataclass(frozen=True)
class Graph:
    """Row b lists the APs that b hears from, itself left out. Rows are padded with b where `mask` is False."""

    senders: Int[np.ndarray, "aps slots"]
    mask: Bool[np.ndarray, "aps slots"]

    @classmethod
    def from_pairs(cls, aps: int, receivers: np.ndarray, senders: np.ndarray, most: int | None = None) -> Self:
        """Each AP keeps its first `most` senders, in the order given."""
        order = np.flatnonzero(receivers != senders)
        order = order[np.argsort(receivers[order], kind="stable")]
        receivers, senders = receivers[order], senders[order]
        slots = np.arange(len(order)) - np.searchsorted(receivers, receivers)
        kept = slots < (aps if most is None else most)
        table = np.repeat(np.arange(aps)[:, None], slots[kept].max(initial=-1) + 1, axis=1)
        table[receivers[kept], slots[kept]] = senders[kept]
        return cls(table, table != np.arange(aps)[:, None])

    @classmethod
    def isolated(cls, aps: int) -> Self:
        return cls(np.zeros((aps, 0), int), np.zeros((aps, 0), bool))

    @classmethod
    def complete(cls, aps: int) -> Self:
        return cls.from_pairs(aps, *np.divmod(np.arange(aps * aps), aps))

    @classmethod
    def from_adjacency(cls, adjacency: scipy.sparse.csr_array) -> Self:
        return cls.from_pairs(adjacency.shape[0], *adjacency.nonzero())

    @classmethod
    def nearest(cls, positions: np.ndarray, count: int, wrap_m: float | None = None) -> Self:
        """Each AP and its nearest others, `count` in all. Among APs equally far, the lower index wins."""
        aps, tree = len(positions), _tree(positions, wrap_m)
        spare = min(aps, count + 12)  # enough to see every tie on a lattice
        distance, index = tree.query(tree.data, k=np.arange(1, spare + 1))
        order = np.lexsort((index, (distance / (distance.max() or 1)).round(5)))
        senders = np.take_along_axis(index, order, 1).ravel()
        return cls.from_pairs(aps, np.repeat(np.arange(aps), spare), senders, count - 1)

    @classmethod
    def within(cls, positions: np.ndarray, radius_m: float, wrap_m: float | None = None) -> Self:
        pairs = _tree(positions, wrap_m).query_pairs(radius_m * (1 + 1e-6), output_type="ndarray")
        return cls.from_pairs(len(positions), *np.unique(np.concatenate([pairs, pairs[:, ::-1]]), axis=0).T)

    def pairs(self) -> Int[np.ndarray, "links 2"]:
        """(receiver, sender) of every link."""
        return np.stack([self.mask.nonzero()[0], self.senders[self.mask]], axis=1)

    def both_ways(self) -> Self:
        """Every link with its reverse: an AP that is nobody's nearest can then still be heard."""
        pairs = self.pairs()
        return self.from_pairs(len(self.senders), *np.unique(np.concatenate([pairs, pairs[:, ::-1]]), axis=0).T)
