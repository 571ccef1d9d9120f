"""gains.npz: the gains for anyone to use, and beside them what it takes to go on learning."""

import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Complex
from torch import Tensor

from cadtorch._core.errors import InputError, check_format
from cadtorch._core.files import atomic
from cadtorch.detectors.gains.fit import Summary
from cadtorch.detectors.gains.traffic import Traffic

FORMAT = 3
"""Format 1 lacks the traffic, whose count then starts anew. Format 3 adds covariances; a file without them is of 2."""
_ARRAYS = ("gains", "noise", "sightings", "heard")
_MATRICES = ("channel_covariance", "channel_mean")


class Spatial(NamedTuple):
    channel_covariance: Complex[Tensor, "aps devices antennas antennas"]
    mean: Complex[Tensor, "aps devices antennas antennas"]
    """The plain estimate behind it, with which later slots are averaged."""


class Learned(NamedTuple):
    """What the slots so far have taught, in the observations' own units and on the host."""

    summary: Summary
    heard: Bool[Tensor, "aps devices"]
    """Whether this AP, or one that it is linked to over any number of hops, has been sure that the device sent."""
    slots: int
    traffic: Traffic
    spatial: Spatial | None = None


def write_gains(path: Path, learned: Learned) -> None:
    arrays = {name: each.numpy() for name, each in zip(_ARRAYS, (*learned.summary, learned.heard), strict=True)}
    never_active = ~arrays["heard"].any(0)
    arrays |= {f"traffic_{name}": each.numpy() for name, each in learned.traffic._asdict().items()}
    arrays |= {"rates": learned.traffic.rates.numpy(), "stay": np.array(learned.traffic.stay or np.nan)}
    if learned.spatial is not None:
        arrays |= {name: each.numpy() for name, each in zip(_MATRICES, learned.spatial, strict=True)}
    version = 2 if learned.spatial is None else FORMAT
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays, never_active=never_active, slots=learned.slots, format=version)


def read_gains(path: Path) -> Learned:
    foreign = f"{path} is not a gains.npz that learn_gains wrote. Gains of your own go beside the signals, as gains."
    if not path.is_file():
        raise InputError(f"There is no file {path} of learned gains.")
    try:
        with np.load(path, allow_pickle=False) as file:
            version, slots = int(file["format"]), int(file["slots"])
            check_format(path, version, FORMAT)
            gains, noise, sightings, heard = (torch.from_numpy(file[name].astype(float)) for name in _ARRAYS)
            traffic = Traffic.none(gains.shape[-1])
            if version > 1:
                traffic = Traffic(
                    *(torch.from_numpy(file[f"traffic_{name}"].astype(float)) for name in Traffic._fields)
                )
            spatial = None
            if version > 2:
                spatial = Spatial(*(torch.from_numpy(file[name].astype(complex)) for name in _MATRICES))
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, IndexError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(foreign) from error
    summary = Summary(gains, noise, sightings)
    if gains.ndim != 2 or any(each.shape != gains.shape for each in (*summary, heard)):
        raise InputError(foreign)
    if not all((each.isfinite() & (each >= 0)).all() for each in summary) or not (gains + noise > 0).all():
        raise InputError(f"{path} holds negative, infinite or NaN values.")
    for each in spatial or ():
        if each.shape != (*gains.shape, *each.shape[-1:] * 2) or not each.isfinite().all():
            raise InputError(
                f"{path} holds covariances that are not finite, or not [aps, devices, antennas, antennas]."
            )
    return Learned(summary, heard > 0, slots, traffic, spatial)
