"""Sharing one network's APs among the ranks of torch.distributed."""

import hashlib
from typing import Any

import numpy as np
import torch
import torch.distributed as distributed
from jaxtyping import Float, Int

from cadtorch._core.dft import DFTPilots
from cadtorch._core.errors import InputError
from cadtorch._core.observation import Observation
from cadtorch._core.shard import WHOLE, Part, Shard, world_size


def regions(positions: Float[np.ndarray, "aps axes"], count: int) -> Int[np.ndarray, " aps"]:
    """Each AP's region, of `count` that are compact and nearly equal, so that few links cross between them."""
    if count == 1:
        return np.zeros(len(positions), int)
    first = count // 2
    order = np.argsort(positions[:, np.ptp(positions, axis=0).argmax()], kind="stable")
    low, high = np.split(order, [len(order) * first // count])
    region = np.empty(len(order), int)
    region[low], region[high] = regions(positions[low], first), first + regions(positions[high], count - first)
    return region


def shard_by_region(positions: Float[np.ndarray, "aps axes"]) -> Shard:
    """One region for each rank."""
    ranks = world_size()
    if len(positions) < ranks:
        raise InputError(f"share_aps needs an AP for each of the {ranks} ranks, but there are only {len(positions)}.")
    return WHOLE if ranks == 1 else Part(regions(positions, ranks))


def _gathered(value: Any) -> list[Any]:
    values: list[Any] = [None] * world_size()
    distributed.all_gather_object(values, value)
    return values


def _common(observation: Observation) -> dict[str, Any]:
    """What must be equal on all ranks."""
    pilots = observation.compact_pilots
    directions = observation.allowances.angular_spread_deg
    return {
        "number of scenes": observation.scenes,
        "first_scene": observation.scene_index.tolist(),
        "shape of the pilots": tuple(pilots.shape),
        "rows of the DFT": (pilots.size, pilots.rows.tolist()) if isinstance(pilots, DFTPilots) else None,
        "number of samples": observation.samples,
        "precision": observation.precision,
        "allowances, such as max_delay": observation.allowances,
        "number of antennas, with angular_spread_deg": observation.antennas.unique().tolist() if directions else None,
        "kind of signal, y or covariance": observation.y is None,
        "choice to give gains or not": observation.gains is None,
        "axes of ap_positions, or none": None
        if observation.ap_positions is None
        else observation.ap_positions.shape[1],
        "wrap_m": observation.wrap_m,
    }


def _owners(numbers: list[Any], counts: list[int]) -> Int[np.ndarray, " aps"]:
    """From each rank's list of APs. With no lists, the APs are numbered rank after rank."""
    by_rank = np.repeat(np.arange(len(counts)), counts)
    if all(each is None for each in numbers):
        return by_rank
    for rank, (own, count) in enumerate(zip(numbers, counts, strict=True)):
        if own is None or own.dtype.kind not in "iu" or own.shape != (count,) or (own[1:] <= own[:-1]).any():
            raise InputError(f"On rank {rank}, aps must list the numbers of its {count} APs, in rising order.")
    listed = np.concatenate(numbers)
    if not np.array_equal(np.sort(listed), np.arange(len(listed))):
        raise InputError(f"Over all ranks, aps must name each of the APs 0 to {len(listed) - 1} once.")
    return by_rank[listed.argsort()]


def _require_same_network(observation: Observation) -> None:
    """Pilots may differ by rounding. They are compared by a sum with uneven weights, so that their order counts."""
    pilots, serving, adjacency = observation.compact_pilots, observation.serving_ap, observation.adjacency
    links = None if adjacency is None else [each.tolist() for each in adjacency.nonzero()]
    association = None if serving is None else hashlib.sha256(serving.cpu().numpy().tobytes()).digest()
    for name, value in (("adjacency", links), ("serving_ap", association)):
        if any(each != value for each in _gathered(value)):
            raise InputError(f"share_aps needs the same {name} on every rank.")
    if not isinstance(pilots, DFTPilots):
        weights = torch.arange(observation.devices, device=observation.device).double().square().sin()
        observation.shard.require_same(torch.view_as_real(pilots.detach() @ weights.to(pilots.dtype)), "pilots")


def share_aps(
    observation: Observation, aps: Any = None, *, adjacency: Any = None, serving_ap: Any = None
) -> Observation:
    """Make this rank's APs part of one network that all ranks of torch.distributed hold together.

    Every rank calls it, and then calls the same detector on what it returns. Each gets the whole network's `scores`
    and `threshold`, and its own APs' rows of `ap_scores`, `gamma` and the like.

    Args:
        observation: the signals, noise powers, positions and gains of this rank's APs alone, with all the pilots.
        aps: those APs' numbers in the network, in rising order. By default the APs are numbered rank after rank.
        adjacency: the whole network's, as in `Observation`.
        serving_ap: [scenes, devices], in the network's numbers; by default the AP of the largest gain on any rank.
    """
    if not isinstance(observation, Observation) or observation.shard is not WHOLE:
        raise InputError("share_aps takes an Observation of this rank's APs, which has not been shared yet.")
    if not (distributed.is_available() and distributed.is_initialized()):
        raise InputError("share_aps needs torch.distributed.init_process_group() first, as under torchrun.")
    gains, stated = observation.gains, observation.serving_ap
    if observation.adjacency is not None or not (
        stated is None or (gains is not None and stated.equal(gains.argmax(1)))
    ):
        raise InputError("adjacency and serving_ap speak of the whole network. Give them to share_aps instead.")
    listed = None if aps is None else np.array(aps.tolist() if isinstance(aps, torch.Tensor) else aps)
    own = (_common(observation), listed, observation.aps)
    commons, numbers, counts = map(list, zip(*_gathered(own), strict=True))
    for name, value in commons[0].items():
        if differing := [rank for rank, common in enumerate(commons) if common[name] != value]:
            raise InputError(f"share_aps needs the same {name} on every rank, but rank {differing[0]} differs from 0.")
    owners, positions = _owners(numbers, counts), None
    if observation.ap_positions is not None:
        positions = np.empty((len(owners), observation.ap_positions.shape[1]))
        positions[owners.argsort(kind="stable")] = np.concatenate(_gathered(observation.ap_positions))
    shard = WHOLE if len(counts) == 1 else Part(owners)
    shared = observation.within(shard, positions, adjacency, gains, serving_ap)
    _require_same_network(shared)
    return shared
