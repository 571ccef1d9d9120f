"""Messages between APs on a graph that is a plain tensor."""

from typing import Any

import torch
from jaxtyping import Int
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from cadtorch._core.arrays import at_most_one, links_of
from cadtorch._core.errors import InputError, check_choice
from cadtorch._engine.network.inbox import Exchange, Inbox
from cadtorch._engine.network.links import Links

_layouts = WeakIdKeyDictionary()
"""Laying out a sparse graph reads it, so that is done once, and again only if it was changed in place."""


def exchange_on(adjacency: Tensor | Links | None, like: Tensor) -> Exchange:
    """What carries the messages of a layer, whose `like` is [scenes, aps, devices]."""
    return adjacency if isinstance(adjacency, Links) else PlainGraph(adjacency, like)


class PlainGraph:
    """Perfect links with the weights of an adjacency matrix.

    A dense matrix is never read, so every AP has a slot for every other. A sparse one has only as many slots as the
    largest neighbourhood needs.
    """

    mirrors = True

    def __init__(self, adjacency: Tensor | None, like: Tensor, axis: int = -2) -> None:
        """`like` has the APs on `axis`, and before them any scenes."""
        aps, batch = like.shape[axis], like.shape[:axis]
        self.senders: Int[Tensor, "aps slots"] = like.new_zeros(aps, 0, dtype=torch.long)
        weights = like.real.new_zeros(aps, 0)
        if adjacency is not None:
            _check_shape(adjacency, batch, aps)
            is_dense = adjacency.layout == torch.strided
            self.senders, weights = self._dense(adjacency.to(weights)) if is_dense else self._kept(adjacency, weights)
        scenes = weights.shape[:-2]  # they go with the first batch axis
        self.weights = weights.reshape(*scenes, *[1] * (len(batch) - len(scenes)), *weights.shape[-2:]).expand(
            *batch, -1, -1
        )
        self.is_perfect = self.senders.shape[1] > 0

    @staticmethod
    def _dense(adjacency: Tensor) -> tuple[Tensor, Tensor]:
        aps = torch.arange(adjacency.shape[-1], device=adjacency.device)
        senders = aps[:-1] + (aps[:-1] >= aps[:, None])
        weights = adjacency.gather(-1, senders.expand(*adjacency.shape[:-1], -1))
        return senders, at_most_one(weights.flatten(-2)).view_as(weights)

    @classmethod
    def _kept(cls, adjacency: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
        if adjacency.requires_grad or adjacency.is_inference() or torch.is_inference_mode_enabled():
            return cls._sparse(adjacency.to(like))
        key = (adjacency._version, like.dtype, like.device)
        if adjacency not in _layouts or _layouts[adjacency][0] != key:
            _layouts[adjacency] = (key, cls._sparse(adjacency.to(like)))
        layout: tuple[Tensor, Tensor] = _layouts[adjacency][1]
        return layout

    @staticmethod
    def _sparse(adjacency: Tensor) -> tuple[Tensor, Tensor]:
        (receivers, senders), weights = links_of(adjacency)
        links = torch.arange(len(receivers), device=senders.device)
        slots = links - torch.searchsorted(receivers, receivers)
        table = senders.new_full((adjacency.shape[-1], max(slots.tolist(), default=-1) + 1), len(links))
        table[receivers, slots] = links
        return nn.functional.pad(senders, (0, 1))[table], nn.functional.pad(at_most_one(weights), (0, 1))[..., table]

    @property
    def for_lists(self) -> tuple["PlainGraph", "PlainGraph", None]:
        return self, self, None

    def exchange_channels(self, round_: int, message: Tensor, last: Inbox | None, *, as_one: bool = False) -> Inbox:
        return Inbox(message, self.senders, self.weights)


def _check_shape(adjacency: Any, batch: tuple[int, ...], aps: int) -> None:
    if not isinstance(adjacency, Tensor):
        raise InputError(f"adjacency must be a torch tensor, dense or sparse, not a {type(adjacency).__name__}.")
    scenes = adjacency.shape[:-2]
    if adjacency.shape[-2:] != (aps, aps) or (scenes and (not batch or scenes not in (batch[:1], batch, (1,)))):
        raise InputError(
            f"adjacency has shape {list(adjacency.shape)}, but it must be [aps, aps] = {[aps, aps]}, "
            f"or have the batch axes {list(batch)} in front."
        )


class GraphExchange(nn.Module):
    """Each AP sends its message to the APs that hear it, and pools what it hears. An AP does not hear itself.

    Args:
        reduce: `sum` or `mean`, both weighted, or `max`. An AP that hears nothing gets 0.
    """

    def __init__(self, reduce: str = "sum") -> None:
        super().__init__()
        check_choice("reduce", reduce, ("sum", "mean", "max"))
        self.reduce = reduce

    def forward(self, messages: Tensor, adjacency: Tensor | Links) -> Tensor:
        """
        Args:
            messages: [scenes, aps, ...], with any further axes.
            adjacency: [aps, aps] or [scenes, aps, aps], dense or sparse; row b weights the APs that b hears. In a
                detector, give its `links`, which apply the fronthaul's faults and count the bytes.

        Returns:
            The pooled messages, in the same shape.
        """
        if isinstance(adjacency, Links):
            inbox = adjacency.exchange(adjacency.exchanges, messages, None)
        else:
            graph = PlainGraph(adjacency, messages, 1)
            inbox = Inbox(messages, graph.senders, graph.weights, is_shaped=True)
        degree = inbox.heard.sum(-1).reshape(*messages.shape[:2], *[1] * (messages.ndim - 2))
        if self.reduce == "max":
            return torch.where(degree > 0, inbox.largest(inbox.table, -torch.inf), 0)
        total = inbox.total(inbox.table)
        return total if self.reduce == "sum" else total / torch.where(degree > 0, degree, 1)

    def extra_repr(self) -> str:
        return f"reduce={self.reduce}"
