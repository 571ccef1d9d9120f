"""Whether devices stand still: a device that does is heard in the same proportions by the APs whenever it sends."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import cosine_similarity

from cadtorch._core.result import Result

_SURE = 0.9
"""The probability above which a device counts as having sent."""
_ALIKE = 0.4
"""The cosine between two sightings' powers over the APs, below which the device was somewhere else."""
_FEWEST_DEVICES = 20
"""To judge by."""


def moved_share(found: Result, gains: Float[Tensor, "aps devices"], heard: Bool[Tensor, " devices"]) -> float:
    """The share of devices whose last sighting in these slots is unlike their gains or, if none are known, their first.

    It is 0 where too few devices can be compared. Fading and false alarms alone give about 0.02.
    """
    assert found.gamma is not None
    sure, devices = found.scores > _SURE, torch.arange(len(heard), device=heard.device)
    first, last = sure.byte().argmax(0), len(sure) - 1 - sure.flip(0).byte().argmax(0)
    before = torch.where(heard[:, None], gains.T, found.gamma[first, :, devices])
    both_alive = found.alive[last] & (found.alive[first] | heard[:, None])
    alike = cosine_similarity(before * both_alive, found.gamma[last, :, devices] * both_alive) > _ALIKE
    compared = sure.sum(0) + heard > 1
    return float((~alike)[compared].float().mean()) if compared.sum() >= _FEWEST_DEVICES else 0.0
