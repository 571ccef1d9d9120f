"""A network's layout and the large-scale gains of its devices."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from cadtorch._core.arrays import as_array, on_host
from cadtorch._core.draws import Draws
from cadtorch._core.errors import InputError, check_choice, check_count
from cadtorch._engine.network.geometry import distances, hexagonal_lattice, scatter
from cadtorch.scenarios.block import Block
from cadtorch.scenarios.own import Geometry, call_own, scene_seeds

_MOST_RELATIVE_LOSS_DB = 60
"""A user's path loss is relative to the stated SNR. If even a scene's best link loses more, it must be absolute."""


class Placement(NamedTuple):
    """The devices of a batch of scenes. A gain table gives no positions."""

    gains_db: Float[Tensor, "scenes aps devices"]
    serving_ap: Int[Tensor, "scenes devices"]
    positions: Float[Tensor, "scenes devices 2"] | None


def _check_no_file(name: str, value: Any) -> None:
    if isinstance(value, str | PathLike):
        raise InputError(f"{name} must be an array. cadtorch.io.read_network reads one from a file.")


def gain_table(gains_db: Any) -> Float[np.ndarray, "positions aps"]:
    """A checked copy of a user's table."""
    _check_no_file("gains_db", gains_db)
    table = as_array("gains_db", gains_db)
    if table.dtype.kind == "c" or table.ndim != 2 or table.size == 0 or not (table < np.inf).all():
        raise InputError("gains_db must be [positions, aps], and hold real numbers or -inf.")
    return np.array(table, np.float32)


@dataclass(frozen=True, kw_only=True, eq=False)
class Propagation(Block):
    """Where the APs stand and how well they hear each device. Devices are placed anew in every scene.

    Args:
        aps: B. `ap_positions` and `gains_db` override it.
        layout: `hexagonal`, or `random`, which the seed draws once.
        spacing_m: between neighbours on the lattice.
        radius_m: of the disc that holds the devices.
        wrap_m: the side of a square that wraps around, in place of the disc.
        ap_positions: [aps, 2 or 3], in metres, in place of `layout`.
        adjacency: [aps, aps]; row b marks the APs that b hears from.
        gain_law: `path_loss`; `equal`, the same SNR on every link; or `uniform` in dB over `spread_db` below it.
        path_loss_exponent: loss grows by 10 times this many dB per decade. The SNR sets its level.
        min_distance_m: shorter distances count as this one.
        shadowing_db: the standard deviation, independent from link to link.
        power_control: the share of its loss to the serving AP that a device makes up: 1 is full, 0 is none.
        reference_m: the distance at which a device has the stated SNR without power control.
        spread_db: for `uniform`.
        gains_db: [positions, aps], measured SNRs in place of `gain_law`; -inf is not heard.
        device_positions: your function `(devices, generator) -> [devices, 2]`, in metres, in place of the disc.
        path_loss: your function `(geometry, generator) -> [aps, devices]`, in dB, in place of the exponent's law.
            Shadowing and power control come on top; without power control, a loss of 0 dB gives the stated SNR.
    """

    aps: int = 20
    layout: str = "hexagonal"
    spacing_m: float = 500.0
    radius_m: float = 1800.0
    wrap_m: float | None = None
    ap_positions: Any = None
    adjacency: Any = None
    gain_law: str = "path_loss"
    path_loss_exponent: float = 3.76
    min_distance_m: float = 35.0
    shadowing_db: float = 8.0
    power_control: float = 1.0
    reference_m: float = 500.0
    spread_db: float = 15.0
    gains_db: Any = None
    device_positions: Callable[[int, np.random.Generator], Any] | None = None
    path_loss: Callable[[Geometry, np.random.Generator], Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("scenario.layout", self.layout, ("hexagonal", "random"))
        check_choice("scenario.gain_law", self.gain_law, ("path_loss", "equal", "uniform"))
        for name in ("spacing_m", "radius_m", "min_distance_m", "reference_m", "wrap_m"):
            self._check(name, 0, above=True)
        for name, high in (("path_loss_exponent", 10), ("shadowing_db", 30), ("power_control", 1), ("spread_db", 200)):
            self._check(name, 0, high)
        if self.ap_positions is not None:
            _check_no_file("ap_positions", self.ap_positions)
            positions = on_host("ap_positions", self.ap_positions)
            if positions.ndim != 2 or positions.shape[1] not in (2, 3):
                raise InputError(f"ap_positions must be [aps, 2 or 3]; its shape is {list(positions.shape)}.")
            self._set(ap_positions=positions, aps=len(positions))
        if self.gains_db is not None:
            table = gain_table(self.gains_db)
            if self.ap_positions is not None and table.shape[1] != self.aps:
                raise InputError(f"gains_db has {table.shape[1]} APs, but there are {self.aps} AP positions.")
            self._set(gains_db=table, aps=table.shape[1])
        check_count("scenario.aps", self.aps)
        for name in ("device_positions", "path_loss"):
            if (function := getattr(self, name)) is not None and not callable(function):
                raise InputError(f"scenario.{name} must be a Python function, not {type(function).__name__}.")
            if function is not None and self.gains_db is not None:
                raise InputError(f"The gain table takes the place of scenario.{name}. Give one of them.")
        if self.path_loss is not None and self.gain_law != "path_loss":
            raise InputError(f"scenario.path_loss needs scenario.gain_law=path_loss, not {self.gain_law}.")

    def place_aps(self, seed: int) -> np.ndarray | None:
        """The APs' positions, in metres. A gain table may come without any."""
        if self.ap_positions is not None or self.gains_db is not None:
            return self.ap_positions
        if self.layout == "hexagonal":
            return hexagonal_lattice(self.aps, self.spacing_m)
        uniform = Draws(seed, "deployment").uniform("aps", self.aps, 2)[0]
        return scatter(uniform, self.radius_m, self.wrap_m).double().numpy()

    def place_devices(self, devices: int, snr_db: float, draws: Draws) -> Placement:
        """Each scene's devices: their gains, their serving APs and their positions."""
        if self.gains_db is not None:
            return self._from_table(devices, snr_db, draws)
        positions = self._positions(devices, draws)
        distance = distances(draws.shard.own(self._ap_sites(draws), 0), positions, self.wrap_m)
        if self.gain_law == "equal":
            return Placement(torch.full_like(distance, snr_db), draws.shard.best(-distance), positions)
        if self.gain_law == "uniform":
            gains_db = snr_db - self.spread_db * draws.uniform("gains", *distance.shape[1:])
            return Placement(gains_db, draws.shard.best(gains_db), positions)
        if self.path_loss is None:
            loss = 10 * self.path_loss_exponent * (distance.clamp_min(self.min_distance_m) / self.reference_m).log10()
        else:
            loss = self._own_loss(self.path_loss, positions, draws)
        if self.shadowing_db:
            loss += self.shadowing_db * draws.normal("shadowing", *distance.shape[1:])
        return self._controlled(loss, snr_db, positions, draws)

    def _ap_sites(self, draws: Draws) -> Float[Tensor, "aps 2"]:
        return torch.as_tensor(self.place_aps(draws.seed), dtype=torch.float32)[:, :2].to(draws.device)

    def _positions(self, devices: int, draws: Draws) -> Float[Tensor, "scenes devices 2"]:
        if (function := self.device_positions) is not None:
            seeds, shape = scene_seeds(draws, "positions"), {"devices": devices, "xy": 2}
            own = [call_own(function, devices, seed, "device_positions", **shape) for seed in seeds]
            return torch.stack(own).to(draws.device)
        positions = scatter(draws.common().uniform("positions", devices, 2), self.radius_m, self.wrap_m)
        if self.ap_positions is not None and self.wrap_m is None:
            positions = positions + self._ap_sites(draws).mean(0)
        return positions

    def _layouts(self, positions: Float[Tensor, "scenes devices 2"] | None, draws: Draws) -> Iterator[Geometry]:
        """Each scene's layout, in arrays that a user's function is free to change."""
        if positions is None:
            yield from [Geometry()] * draws.count
            return
        aps = self._ap_sites(draws)
        for places in positions:
            distance = distances(aps, places[None], self.wrap_m)[0].clamp_min(self.min_distance_m)
            yield Geometry(*(each.double().cpu().numpy() for each in (aps, places, distance)))

    def _own_loss(self, function: Callable[..., Any], positions: Tensor, draws: Draws) -> Tensor:
        scenes = zip(self._layouts(positions, draws), scene_seeds(draws, "path loss"), strict=True)
        shape = {"aps": self.aps, "devices": positions.shape[1]}
        loss = torch.stack([call_own(function, layout, seed, "path_loss", **shape) for layout, seed in scenes])
        least = loss.amin((1, 2))
        if self.power_control < 1 and (least[least.isfinite()] > _MOST_RELATIVE_LOSS_DB).any():
            raise InputError(
                f"scenario.path_loss gives at least {least.min():.0f} dB on every link. Without full power control, "
                "a loss of 0 dB stands for the stated SNR: subtract the loss at your reference distance."
            )
        return loss.to(draws.device)

    def _controlled(
        self, loss: Float[Tensor, "scenes aps devices"], snr_db: float, positions: Tensor, draws: Draws
    ) -> Placement:
        """The gains after power control towards the AP of least loss."""
        best, serving = draws.shard.winner(*(-loss).max(1, keepdim=True))
        return Placement(snr_db - loss - self.power_control * best.nan_to_num(neginf=0), serving[:, 0], positions)

    def _rows(self, devices: int, rows: int, draws: Draws) -> Int[Tensor, "#scenes devices"]:
        """Each device has its own row of a table, or, when the counts differ, draws one in every scene."""
        if devices == rows:
            return torch.arange(rows, device=draws.device)[None]
        return (draws.words("rows", devices) >> 1) % rows

    def _from_table(self, devices: int, snr_db: float, draws: Draws) -> Placement:
        table = torch.from_numpy(self.gains_db).to(draws.device)
        gains_db = table[self._rows(devices, len(table), draws)].mT.expand(draws.count, -1, -1)
        best, serving = gains_db.max(1, keepdim=True)
        boost = self.power_control * (snr_db - best).nan_to_num(posinf=0)
        return Placement((gains_db + boost).contiguous(), serving[:, 0], None)
