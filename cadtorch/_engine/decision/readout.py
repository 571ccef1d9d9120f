"""The third step of a call: from the scores at every AP to one score per device."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._core.shard import WHOLE, Shard
from cadtorch._engine.network.graph import at, served
from cadtorch._engine.network.links import Links


class Readout(NamedTuple):
    """What a detector has in hand when it chooses its threshold."""

    scores: Float[Tensor, "scenes devices"]
    ap: Int[Tensor, "scenes devices"]
    """Whose score each device got."""
    fused: bool
    """Whether that AP was chosen by its estimate, for want of an association."""
    estimate: Estimate
    observation: Observation


def read_out(
    estimate: Estimate, observation: Observation, serving_ap: Tensor | None, alive: Bool[Tensor, "scenes aps"]
) -> tuple[Readout, Readout]:
    """Each device at its serving AP, if that is known; and blindly, at the AP that finds the most power."""
    shard = observation.shard

    def read_at(ap: Tensor, is_blind: bool) -> Readout:
        own = as_read(estimate, ap, is_blind, shard)
        return Readout(shard.at(own.ap_scores, ap), ap, is_blind, own, observation)

    if serving_ap is not None and observation.network_aps == 1:  # a lone AP serves every device
        return (read_at(serving_ap, False),) * 2
    blind = read_at(shard.best(merit_of(estimate, alive)), True)
    return blind if serving_ap is None else read_at(serving_ap, False), blind


def as_read(estimate: Estimate, ap: Int[Tensor, "scenes devices"], blind: bool, shard: Shard = WHOLE) -> Estimate:
    """Put in the scores that hold at `ap`, the serving AP or else the strongest, for a detector that has such."""
    logits = estimate.blind_logits if blind else estimate.serving_logits
    if logits is None:
        return estimate
    row = shard.nearest_row(ap)
    own = shard.where_held(ap, at(logits, row).sigmoid().nan_to_num(0), at(estimate.ap_scores, row))
    return estimate._replace(ap_scores=estimate.ap_scores.scatter(1, row[:, None], own[:, None]))


def merit_of(estimate: Estimate, alive: Bool[Tensor, "scenes aps"]) -> Float[Tensor, "scenes aps devices"]:
    """The power that each live AP finds."""
    merit = estimate.ap_scores if estimate.gamma is None else estimate.gamma
    return torch.where(alive[..., None], merit, -torch.inf)


def strongest_ap(estimate: Estimate, alive: Bool[Tensor, "scenes aps"]) -> Int[Tensor, "scenes devices"]:
    """The live AP that finds the most power."""
    return merit_of(estimate, alive).argmax(1)


def deciding_ap(estimate: Estimate, serving_ap: Tensor | None, alive: Tensor) -> Int[Tensor, "scenes devices"]:
    return strongest_ap(estimate, alive) if serving_ap is None else serving_ap


def max_consensus(estimate: Estimate, serving_ap: Tensor | None, links: Links, rounds: int) -> Estimate:
    """Spread the serving AP's score, or the largest one, a hop per round. An AP not reached keeps its own."""
    links, best, inbox = links.for_decisions(rounds), estimate.ap_scores, None
    if serving_ap is not None:
        best = torch.where(served(serving_ap, best.shape[1]), best, -torch.inf)
    for round_ in range(rounds):
        inbox = links.exchange(round_, best, inbox)
        best = best.maximum(inbox.largest(inbox.table, -torch.inf))
    return estimate._replace(
        ap_scores=torch.where(best == -torch.inf, estimate.ap_scores, best),
        fronthaul_bytes=estimate.fronthaul_bytes + links.counted(),
    )


class History:
    """The scores after every iteration.

    Each rank reads out its own APs as it goes. The ranks compare their readings once, after the last iteration.
    """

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

    def stacked(self) -> Float[Tensor, "scenes iterations devices"]:
        """The whole network's, on every rank."""
        scores, shard = torch.stack(self._scores, 1), self._shard
        if shard is WHOLE:
            return scores
        if self._serving is None:
            _, ap = shard.winner(*(torch.stack(each, 1) for each in zip(*self._strongest, strict=True)))
        else:
            ap = self._serving[:, None]
        return shard.total(shard.where_held(ap, scores, 0))
