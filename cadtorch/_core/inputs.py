"""The checks at the door of an `Observation`. Each takes a user's arguments and gives the fields that they become."""

from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from cadtorch._core.arrays import (
    as_tensor,
    complex_tensor,
    covariance_tensor,
    on_host,
    per_ap,
    per_scene,
    real_tensor,
    require,
    signal_tensor,
    weighted_graph,
)
from cadtorch._core.assumptions import Assumptions
from cadtorch._core.correlation import Correlation, mean_diagonal, unit_power
from cadtorch._core.dft import DFTPilots
from cadtorch._core.errors import InputError, check_number
from cadtorch._core.shard import Shard

MAX_SNR_DB = 130
"""Past this received power over the noise, float64 can no longer tell the noise from rounding."""
_ROUNDING = 1e-3
"""How far a covariance may be from Hermitian, beside its largest entry; and an eigenvalue below 0, beside its trace."""
Fields = dict[str, Any]


def signal(y: Any, covariance: Any, antennas: Any) -> Fields:
    if (y is None) == (covariance is None):
        raise InputError("Give either y, or covariance with antennas.")
    if y is None and antennas is None:
        raise InputError("covariance needs antennas, the number of antennas that it was averaged over.")
    values = covariance_tensor(covariance) if y is None else signal_tensor("y", y, "antennas")
    columns = values.shape[-1]
    counts = per_ap("antennas", columns if antennas is None else antennas, values.shape[1], values.device)
    require(counts % 1 == 0, "antennas must be a whole number.")
    if y is None:
        return {"y": None, "covariance": values, "antennas": counts}
    if antennas is not None:
        padding = torch.arange(columns, device=values.device) >= counts[:, None, None]
        message = f"antennas disagrees with y, which has {columns} columns; those past an AP's count must be 0."
        require(counts <= columns, message)
        require(~padding | (values == 0), message)
    return {"y": values, "covariance": None, "antennas": counts}


def pilots(value: Any, signal: Tensor, assumed: Assumptions) -> Tensor | DFTPilots:
    scenes, samples, max_delay = len(signal), signal.shape[2] - assumed.data_symbols, assumed.max_delay
    value = value.to(signal.device) if isinstance(value, DFTPilots) else complex_tensor("pilots", value, signal.device)
    value = value[0] if value.ndim == 3 and len(value) == 1 else value
    fits = value.ndim > 1 and value.shape[:-2] in ((), (scenes,))
    extra = samples - value.shape[-2] if fits else -1
    if fits and assumed.data_symbols and not 0 <= extra <= max_delay:
        raise InputError(
            f"y has {signal.shape[2]} rows, but {value.shape[-2]} pilot symbols and data_symbols="
            f"{assumed.data_symbols} make {value.shape[-2] + assumed.data_symbols}."
        )
    if not 0 <= extra <= max_delay:
        hint = (
            f" If it runs on to catch late pilots, set max_delay={extra}; for data, data_symbols={extra}."
            if extra > 0
            else ""
        )
        raise InputError(
            f"pilots has shape {list(value.shape)}, but the signal has shape {list(signal.shape)}, "
            f"so pilots must be [pilot_length = {samples}, devices].{hint}"
        )
    if isinstance(value, Tensor):
        require((value != 0).any(-2), "pilots has a column of zeros: every device needs a pilot.")
    return value


def check_assumptions(assumptions: Assumptions, y: Tensor | None, antennas: Tensor, samples: int) -> None:
    if assumptions.data_symbols and y is None:
        raise InputError("data_symbols needs the raw signals y; a covariance holds no symbols.")
    if assumptions.angular_spread_deg:
        if y is None:
            raise InputError("angular_spread_deg needs the raw signals y; a covariance holds no directions.")
        require(antennas == y.shape[-1], "angular_spread_deg needs as many antennas at every AP.")
    if assumptions.max_delay >= samples:
        raise InputError(
            f"max_delay is {assumptions.max_delay}, but the signal has only {samples} rows, "
            "so a pilot that late would not be in it."
        )


def network(
    ap_positions: Any, adjacency: Any, wrap_m: float | None, scenes: int, aps: int, device: torch.device
) -> Fields:
    if ap_positions is not None:
        ap_positions = on_host("ap_positions", ap_positions)
        if ap_positions.shape not in ((aps, 2), (aps, 3)):
            raise InputError(
                f"ap_positions has shape {list(ap_positions.shape)}, but it must be [aps = {aps}, 2 or 3]."
            )
    if wrap_m is not None:
        check_number("wrap_m", wrap_m, 0, above=True)
    adjacency, weights = (None, None) if adjacency is None else weighted_graph(adjacency, scenes, aps)
    weights = None if weights is None else weights.to(device)
    return {"ap_positions": ap_positions, "adjacency": adjacency, "link_weights": weights, "wrap_m": wrap_m}


def side_knowledge(
    gains: Any, serving_ap: Any, shape: tuple[int, int, int], shard: Shard, device: torch.device
) -> Fields:
    """`shape` is [scenes, aps, devices]."""
    scenes, aps, devices = shape
    if gains is not None:
        gains = per_scene("gains", real_tensor("gains", gains, device), scenes, aps=aps, devices=devices)
        require(gains >= 0, "gains has negative values: it must be linear power, not dB.")
    if serving_ap is None:
        return {"gains": gains, "serving_ap": None if gains is None else shard.best(gains)}
    serving, network_aps = real_tensor("serving_ap", serving_ap, device).double(), shard.network_aps(aps)
    require(
        (serving % 1 == 0) & (serving >= 0) & (serving < network_aps),
        f"serving_ap must hold whole numbers that each name one of the {network_aps} APs "
        "(from 0, or from 1 in a .mat file).",
    )
    return {"gains": gains, "serving_ap": per_scene("serving_ap", serving.long(), scenes, devices=devices)}


def correlation(value: Any, y: Tensor | None, antennas: Tensor, devices: int) -> tuple[Correlation, Tensor]:
    """From a `channel_covariance`, with the gains that it implies."""
    if y is None:
        raise InputError("channel_covariance needs the raw signals y; a covariance of y holds no directions.")
    scenes, aps, _, columns = y.shape
    matrices, shape = as_tensor("channel_covariance", value), (aps, devices, columns, columns)
    if matrices.shape not in (shape, (1, *shape), (scenes, *shape)):
        raise InputError(
            f"channel_covariance has shape {list(matrices.shape)}, but the link between each AP and device needs a "
            f"matrix: [aps, devices, antennas, antennas] = {list(shape)}, or that with {scenes} scenes in front."
        )
    matrices = matrices.reshape(-1, *shape).to(y.device, torch.promote_types(matrices.dtype, torch.complex64))
    found = Correlation((matrices,))
    faults = torch.cat([_faults(each.parts[0].detach(), antennas) for each in found.pieces(columns)], 2)
    if not faults.is_meta and faults.any():
        scene, ap, device, fault = faults.nonzero()[0].tolist()
        raise InputError(
            f"channel_covariance of AP {ap} and device {device}{f' in scene {scene}' if len(matrices) > 1 else ''} "
            f"(counting from 0) {_FAULTS[fault]}. It must be E[h hᴴ]. {int(faults.any(-1).sum()):,} link(s) are faulty."
        )
    return found, mean_diagonal(matrices, antennas)


_FAULTS = ("holds NaN or infinite values", "is not Hermitian", "is not positive semidefinite")


def _faults(matrices: Tensor, antennas: Tensor) -> Bool[Tensor, "*links faults"]:
    largest = matrices.abs().amax((-1, -2))
    is_skew = (matrices - matrices.mH).abs().amax((-1, -2)) > _ROUNDING * largest
    identity = torch.eye(matrices.shape[-1], device=matrices.device)
    is_indefinite = (
        torch.linalg.cholesky_ex(unit_power(matrices, antennas) + _ROUNDING * len(identity) * identity).info != 0
    )
    is_indefinite |= (mean_diagonal(matrices, antennas) <= 0) & (largest > 0)
    return torch.stack([~largest.isfinite(), is_skew, is_indefinite], -1)


def prior(value: Any, scenes: int, devices: int, device: torch.device) -> Float[Tensor, "scenes 1 devices"] | None:
    if value is None or value is False:
        return None
    chances = real_tensor("prior", value, device)
    chances = per_scene("prior", chances.expand(devices) if chances.numel() == 1 else chances, scenes, devices=devices)
    require((chances >= 0) & (chances <= 1), "prior must hold probabilities, from 0 to 1.")
    return chances[:, None].double()


def noise(value: Any, received: Float[Tensor, "scenes aps"], shard: Shard) -> Fields:
    """`value` speaks of all of the network's APs, and `received` of the shard's."""
    fields = {"noise_power": None, "floor": None, "is_normalized": False}
    if isinstance(value, str):
        if value != "auto":
            raise InputError(f"noise_power must be a number, one for each AP, or auto, not '{value}'.")
        return fields
    power, (scenes, aps) = real_tensor("noise_power", value), received.shape
    if scenes > 1 and power.shape == (scenes, shard.network_aps(aps)):
        require(power > 0, "noise_power must be above 0 (in linear units, not dB).")
        power = shard.own(power.to(received), 1)
    else:
        power = shard.own(per_ap("noise_power", power, shard.network_aps(aps), received.device), 0)
    require(
        received / power < 10 ** (MAX_SNR_DB / 10),
        f"The signal is more than {MAX_SNR_DB} dB above noise_power. Are both in the same linear units?",
    )
    return fields | {"noise_power": power}
