"""Which AP serves each device."""

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from cadtorch._core.observation import Observation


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
