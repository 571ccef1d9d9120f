"""The noise power of a file, and whether its signal bears it out."""

import math
from typing import Any

import numpy as np
import torch

from cadtorch._core.errors import InputError
from cadtorch._core.observation import Observation
from cadtorch._engine.likelihood.kernel import covariance_root
from cadtorch.io.containers.variables import Finder

_FAR_ABOVE_DB = 35


def noise_of(finder: Finder, linear: Any, dbm: Any, optional: bool = False) -> np.ndarray | str:
    """A stated value overrides the file's. Either may be `auto`."""
    if linear is not None and dbm is not None:
        raise InputError("Give either noise_power or noise_power_dbm, not both.")
    if linear is None and dbm is None:
        if not finder.mapping.get("noise_power_dbm"):
            linear = finder.word("noise_power") or finder.vector("noise_power")
        dbm = finder.vector("noise_power_dbm") if linear is None else None
    if linear is None and dbm is None:
        if optional:
            return "auto"
        raise InputError(
            f"The variable noise_power is missing. {finder.listing()} Give noise_power=VALUE in the units of |y|², "
            "noise_power_dbm=VALUE, variables.noise_power=NAME, or noise_power=auto."
        )
    if isinstance(linear, str):
        if linear != "auto":
            raise InputError(f"noise_power must be a number, one for each AP, or auto, not '{linear}'.")
        return linear
    if linear is None:
        return 10 ** (np.asarray(dbm, float).reshape(-1) / 10 - 3)
    linear = np.asarray(linear).reshape(-1)
    if linear.dtype.kind not in "iuf" or not (linear > 0).all():
        raise InputError(f"noise_power must be above 0, not {linear.min()}. For a value in dBm, use noise_power_dbm.")
    return linear


def noise_warning(observation: Observation) -> str | None:
    """A received power below the noise is impossible. One far above it in every direction at every AP is unlikely."""
    if observation.allowances.unknown_noise:
        return None
    received = observation.received_snr().mean(0)
    margin = 5 / (observation.samples * observation.antennas).sqrt()
    quiet = (received > 0) & (received.log() < -(margin + 0.2))
    if quiet.any():
        return (
            f"Warning: noise_power is {-10 * math.log10(received[quiet].min()):.0f} dB above all that "
            f"{int(quiet.sum())} AP(s) received. It must be in the units of |y|²."
        )
    values = torch.linalg.svdvals(covariance_root(observation.to(precision=torch.float64).normalized()))
    rank = observation.antennas.clamp_max(values.shape[-1]).long()
    weakest = values.gather(2, (0.75 * (rank - 1)).long().expand(len(values), -1)[..., None]).square()[..., 0]
    level = float((weakest * rank / observation.samples).min())
    if level > 10 ** (_FAR_ABOVE_DB / 10):
        return (
            f"Warning: even the quietest part of the signal is {10 * math.log10(level):.0f} dB above noise_power. "
            "Check that both are in the same units."
        )
    return None
