"""The messages that cross ranks: each goes point to point, once, to every other rank that holds a listener."""

import numpy as np
import torch
import torch.distributed as distributed
from jaxtyping import Int
from torch import Tensor

from cadtorch._core.shard import Part, Shard, for_sending
from cadtorch._engine.network.graph import Graph


class Halo:
    """The APs of other ranks that this rank's APs hear. In a table of messages, their rows follow the rank's own.

    All ranks hold the graph, so each works out alone what it is owed and what it owes. A whole network has no halo.
    """

    def __init__(self, graph: Graph, shard: Shard, device: torch.device) -> None:
        self.senders: Int[np.ndarray, "aps slots"] = graph.senders
        """The row of the table that each of this rank's links reads."""
        self.size = 0
        self._owed: dict[int, int] = {}
        self._owing: dict[int, Tensor] = {}
        if isinstance(shard, Part):
            self._plan(graph, shard, device)

    def _plan(self, graph: Graph, part: Part, device: torch.device) -> None:
        receivers, senders = graph.pairs().T
        to, source = part.owners[receivers], part.owners[senders]
        incoming, outgoing = (to == part.rank) & (source != to), (source == part.rank) & (source != to)
        heard = {peer: np.unique(senders[incoming & (source == peer)]) for peer in np.unique(source[incoming]).tolist()}
        table = np.concatenate([part.aps, *heard.values()])
        rows = np.zeros(len(part.owners), int)
        rows[table] = np.arange(len(table))
        self.senders, self.size = rows[graph.senders[part.aps]], len(table) - len(part.aps)
        self._owed = {peer: len(aps) for peer, aps in heard.items()}
        for peer in np.unique(to[outgoing]).tolist():
            self._owing[peer] = torch.from_numpy(rows[np.unique(senders[outgoing & (to == peer)])]).to(device)

    def table_shape(self, own: Tensor) -> tuple[int, ...]:
        """The shape that `extend` gives."""
        return (*own.shape[:-2], own.shape[-2] + self.size, own.shape[-1])

    def extend(self, own: Tensor) -> Tensor:
        """Trade rows of [..., aps, devices] with the neighbouring ranks, and append theirs."""
        if not self._owed and not self._owing:
            return own
        wire = for_sending(own[..., :0, :])  # no rows, in the type that travels
        theirs = {peer: wire.new_empty(*own.shape[:-2], rows, own.shape[-1]) for peer, rows in self._owed.items()}
        ours = {peer: for_sending(own.index_select(-2, rows)) for peer, rows in self._owing.items()}
        transfers = [distributed.P2POp(distributed.irecv, values, peer) for peer, values in theirs.items()]
        transfers += [distributed.P2POp(distributed.isend, values, peer) for peer, values in ours.items()]
        for request in distributed.batch_isend_irecv(transfers):
            request.wait()
        return torch.cat([own, *(values.to(own.dtype) for values in theirs.values())], -2)
