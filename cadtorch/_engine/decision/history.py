"""The scores after every iteration."""

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from cadtorch._core.result import Estimate
from cadtorch._core.shard import WHOLE, Shard
from cadtorch._engine.decision.readout import as_read, merit_of
from cadtorch._engine.network.association import at


class History:
    """Each rank reads out its own APs as it goes. The ranks compare their readings once, after the last iteration."""

    def __init__(
        self, serving_ap: Int[Tensor, "scenes devices"] | None, alive: Bool[Tensor, "scenes aps"], shard: Shard
    ) -> None:
        self._serving, self._alive, self._shard = serving_ap, alive, shard
        self._scores: list[Tensor] = []
        self._strongest: list[tuple[Tensor, Tensor]] = []

    def add(self, estimate: Estimate) -> None:
        """Read out one more iteration."""
        if self._serving is None:
            merit, row = merit_of(estimate, self._alive).max(1)
            if self._shard is not WHOLE:
                self._strongest.append((merit, row))
        else:
            row = self._shard.nearest_row(self._serving)
        self._scores.append(at(as_read(estimate, row, self._serving is None).ap_scores, row).nan_to_num(0, 0, 0))

    def scores(self) -> Float[Tensor, "scenes iterations devices"]:
        """The whole network's, on every rank."""
        scores, shard = torch.stack(self._scores, 1), self._shard
        if shard is WHOLE:
            return scores
        if self._serving is None:
            _, ap = shard.winner(*(torch.stack(each, 1) for each in zip(*self._strongest, strict=True)))
        else:
            ap = self._serving[:, None]
        return shard.total(shard.where_held(ap, scores, 0))
