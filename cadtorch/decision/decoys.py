"""Pilots that nobody sends, made like the real ones, so that a detector treats them as it treats silent devices."""

import math

import numpy as np
import torch
from jaxtyping import Bool, Complex
from scipy.spatial import KDTree
from torch import Tensor

from cadtorch.core.draws import Draws
from cadtorch.core.errors import InputError
from cadtorch.core.guards import plain
from cadtorch.core.observation import Observation
from cadtorch.scenarios.pilots import phasor

_SHARE, _MOST = 0.2, 1000
_TRIES = 8
"""Candidates of each kind for each decoy."""
_PROBES, _SAME = 8, 0.01
"""Two pilots are the same, but for a phase, if their correlations with this many random vectors are this close."""


class NoDecoysError(InputError):
    """Every pilot like the given ones is in use."""


def decoy_count(devices: int) -> int:
    """Enough to learn from, and too few to change the problem much."""
    return min(math.ceil(_SHARE * devices), _MOST)


def _unused(candidates: Tensor, pilots: Tensor, draws: Draws) -> Bool[np.ndarray, " candidates"]:
    """Which candidates are no multiple of a pilot, nor of an earlier candidate."""
    probes = draws.complex_normal("probes", _PROBES, len(pilots))[0]
    columns = torch.cat([pilots, candidates], 1)
    marks = ((probes @ columns).abs() / torch.linalg.vector_norm(columns, dim=0)).T.numpy()
    own = marks[pilots.shape[1] :]
    unused = KDTree(marks[: pilots.shape[1]]).query(own, distance_upper_bound=_SAME)[0] > _SAME
    unused[KDTree(own).query_pairs(_SAME, output_type="ndarray")[:, 1]] = False
    return unused


def decoy_pilots(pilots: Complex[Tensor, "pilot_length devices"], count: int, draws: Draws) -> Tensor:
    """`count` more pilots of the same kind, none of them in use.

    A pilot times the phases of a second and the conjugate phases of a third is a new random pilot if these are random.
    If they are DFT, Hadamard, Gold or Zadoff-Chu sequences, it is a member of their family. Where that has too few
    left, pilots with random signs follow, which keep real pilots real; and last those with random phases.
    """
    length, tries = len(pilots), _TRIES * count
    unit = pilots.detach().cpu()
    unit = (unit / torch.linalg.vector_norm(unit, dim=0)).to(torch.complex64)
    picks = (draws.words("parents", 3, tries)[0] >> 1) % unit.shape[1]
    first, second, third = (unit[:, pick] for pick in picks)
    turns = draws.uniform("turns", length, tries)[0]
    factors = [phasor((second.angle() - third.angle()) / (2 * math.pi)), phasor(turns.round() / 2), phasor(turns)]
    candidates = torch.cat([first * factor for factor in factors], 1)
    chosen = np.flatnonzero(_unused(candidates, unit, draws))[:count]
    if len(chosen) < count:
        raise NoDecoysError("No decoys can be made for these pilots: every pilot like them is in use.")
    return candidates[:, chosen].to(pilots)


def with_decoys(observation: Observation, count: int, index: int) -> Observation:
    """The same scenes with `count` decoys after the devices. Each `index` gives another set.

    A decoy borrows the pilot power, the gains, the covariances and the serving AP of a device drawn at random.
    """
    draws, pilots = Draws(0, "decoys", index), plain(observation.pilots)
    twins = ((draws.words("twins", count)[0] >> 1) % observation.devices).to(observation.device)
    decoys = torch.stack([decoy_pilots(each, count, draws) for each in pilots.reshape(-1, *pilots.shape[-2:])])
    decoys = (
        decoys.reshape(*pilots.shape[:-1], count) * torch.linalg.vector_norm(pilots[..., twins], dim=-2)[..., None, :]
    )
    known = {name: getattr(observation, name) for name in ("gains", "serving_ap", "candidates", "prior")}
    borrowed = {name: torch.cat([each, each[..., twins]], -1) for name, each in known.items() if each is not None}
    correlation = observation.correlation and observation.correlation.map(
        lambda part: torch.cat([part, part[:, :, twins]], 2)
    )
    return observation.replace(pilots=torch.cat([pilots, decoys], -1), correlation=correlation, **borrowed)
