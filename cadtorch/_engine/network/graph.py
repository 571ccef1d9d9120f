"""Who hears from whom, and which AP serves each device. Nothing here is B x B unless the graph itself is."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse
import torch
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree
from torch import Tensor

from cadtorch._core.errors import InputError
from cadtorch._core.observation import Observation


def _tree(positions: np.ndarray, wrap_m: float | None) -> KDTree:
    return KDTree(positions) if wrap_m is None else KDTree(positions % wrap_m % wrap_m, boxsize=wrap_m)


@dataclass(frozen=True)
class Graph:
    """Row b lists the APs that b hears from, itself left out. Rows are padded with b where `mask` is False."""

    senders: Int[np.ndarray, "aps slots"]
    mask: Bool[np.ndarray, "aps slots"]
    is_weighted: bool = False
    """Whether its links take the weights of the observation's adjacency."""
    is_mutual: bool = False
    """Whether each link then takes the larger weight of its two directions."""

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
        return replace(cls.from_pairs(adjacency.shape[0], *adjacency.nonzero()), is_weighted=True)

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
        both = self.from_pairs(len(self.senders), *np.unique(np.concatenate([pairs, pairs[:, ::-1]]), axis=0).T)
        return replace(both, is_weighted=self.is_weighted, is_mutual=True)

    def weights(self, observation: Observation) -> Float[Tensor, "*scenes aps slots"]:
        """Of each link, from 0 to 1. Slots that only pad a row have 0."""
        weights, adjacency = observation.link_weights, observation.adjacency
        if not self.is_weighted or weights is None or adjacency is None or not self.mask.any():
            return torch.from_numpy(self.mask).to(observation.device, observation.precision)
        numbers = scipy.sparse.csr_array(
            (np.arange(1, adjacency.nnz + 1), adjacency.indices, adjacency.indptr), adjacency.shape
        )
        receivers = np.broadcast_to(np.arange(len(self.senders))[:, None], self.senders.shape)
        padded = torch.nn.functional.pad(weights, (1, 0)).to(observation.precision)
        forth, back = (
            padded[..., torch.from_numpy(each[receivers, self.senders].toarray()).to(weights.device)]
            for each in (numbers, numbers.T.tocsr())
        )
        return forth.maximum(back) if self.is_mutual else forth


def neighbor_graph(observation: Observation, neighbors: int, radius_m: float | None) -> Graph:
    """From the observation's adjacency or its positions. `neighbors` counts the AP itself."""
    aps, positions = observation.network_aps, observation.ap_positions
    if aps == 1 or (neighbors == 1 and radius_m is None):
        return Graph.isolated(aps)
    if observation.adjacency is not None and radius_m is None:
        return Graph.from_adjacency(observation.adjacency)
    if positions is None:
        if neighbors >= aps and radius_m is None:
            return Graph.complete(aps)
        raise InputError(
            f"Cooperation between {aps} APs needs ap_positions{' or adjacency' if radius_m is None else ''}. "
            f"Without them, set neighbors=1 for none or neighbors={aps} for all."
        )
    if radius_m is None:
        return Graph.nearest(positions, neighbors, observation.wrap_m)
    return Graph.within(positions, radius_m, observation.wrap_m)


def hand_over(observation: Observation, alive: Bool[Tensor, "scenes aps"]) -> Observation:
    """Silence the dead APs' gains, and pass their devices to the live AP of the largest gain, or else the nearest."""
    serving, gains, shard = observation.serving_ap, observation.gains, observation.shard
    if serving is None:
        return observation
    if gains is not None:
        merit, gains = gains, gains * alive[..., None]
    elif observation.ap_positions is not None:
        places = torch.from_numpy(observation.ap_positions).to(observation.device)
        merit = -torch.cdist(shard.own(places[None]), places[serving])
    else:
        merit = torch.zeros(1, 1, observation.devices, device=observation.device)
    best, stays = shard.best(torch.where(alive[..., None], merit, -torch.inf)), shard.joined(alive).gather(1, serving)
    return observation.replace(gains=gains, serving_ap=torch.where(stays, serving, best))


def served(serving_ap: Int[Tensor, "scenes devices"], aps: int) -> Bool[Tensor, "scenes aps devices"]:
    return serving_ap[:, None] == torch.arange(aps, device=serving_ap.device)[:, None]


def at(values: Float[Tensor, "scenes aps devices"], ap: Int[Tensor, "scenes devices"]) -> Tensor:
    return values.gather(1, ap[:, None])[:, 0]
