"""From the scores at every AP to one score per device."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from cadtorch.network.fronthaul import Links
from cadtorch.observation import Observation
from cadtorch.result import Estimate


class Readout(NamedTuple):
    """What a detector has in hand when it chooses its threshold."""

    scores: Float[Tensor, "scenes devices"]
    ap: Int[Tensor, "scenes devices"]
    """Whose score each device got."""
    fused: bool
    """Whether that AP was chosen by its estimate, for want of an association."""
    estimate: Estimate
    observation: Observation


def hand_over(observation: Observation, alive: Bool[Tensor, "scenes aps"]) -> Observation:
    """Silence the dead APs' gains, and pass their devices to the live AP of the largest gain, or else the nearest."""
    serving, gains = observation.serving_ap, observation.gains
    if serving is None:
        return observation
    if gains is not None:
        merit, gains = gains, gains * alive[..., None]
    elif observation.ap_positions is not None:
        places = torch.from_numpy(observation.ap_positions).to(observation.device)
        merit = -torch.cdist(places[None], places[serving])
    else:
        merit = torch.zeros(1, 1, observation.devices, device=observation.device)
    best = torch.where(alive[..., None], merit, -torch.inf).argmax(1)
    return observation._with(gains=gains, serving_ap=torch.where(alive.gather(1, serving), serving, best))


def served(serving_ap: Int[Tensor, "scenes devices"], aps: int) -> Bool[Tensor, "scenes aps devices"]:
    return serving_ap[:, None] == torch.arange(aps, device=serving_ap.device)[:, None]


def at(values: Float[Tensor, "scenes aps devices"], ap: Int[Tensor, "scenes devices"]) -> Tensor:
    return values.gather(1, ap[:, None])[:, 0]


def as_served(estimate: Estimate, serving_ap: Tensor | None) -> Estimate:
    if serving_ap is None or estimate.serving_logits is None:
        return estimate
    own = at(estimate.serving_logits, serving_ap).sigmoid()
    return estimate._replace(ap_scores=estimate.ap_scores.scatter(1, serving_ap[:, None], own[:, None]))


def deciding_ap(estimate: Estimate, serving_ap: Tensor | None, alive: Tensor) -> Int[Tensor, "scenes devices"]:
    """The serving AP or, where that is unknown, the live AP that finds the most power."""
    if serving_ap is not None:
        return serving_ap
    merit = estimate.ap_scores if estimate.gamma is None else estimate.gamma
    return torch.where(alive[..., None], merit, -torch.inf).argmax(1)


def max_consensus(estimate: Estimate, serving_ap: Tensor | None, links: Links, rounds: int) -> Estimate:
    """Spread the serving AP's score, or the largest one, a hop per round. An AP not reached keeps its own."""
    links, best, inbox = links.for_decisions(), estimate.ap_scores, None
    if serving_ap is not None:
        best = torch.where(served(serving_ap, best.shape[1]), best, -torch.inf)
    for round_ in range(rounds):
        inbox = links.exchange(round_, best, inbox)
        best = best.maximum(inbox.largest(inbox.table, -torch.inf))
    return estimate._replace(
        ap_scores=torch.where(best == -torch.inf, estimate.ap_scores, best),
        fronthaul_bytes=estimate.fronthaul_bytes + rounds * links.bytes_per_round(),
    )
