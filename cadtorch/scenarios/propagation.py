"""A network's layout and the large-scale gains of its devices."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from cadtorch.core.draws import Draws
from cadtorch.core.errors import InputError, check_choice, check_count, check_number
from cadtorch.network.geometry import distances, hexagonal_lattice, scatter


class Placement(NamedTuple):
    gains_db: Float[Tensor, "scenes aps devices"]
    serving_ap: Int[Tensor, "scenes devices"]
    positions: Float[Tensor, "scenes devices 2"] | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Propagation:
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
        path_loss_exponent: loss grows by 10 times this many dB per decade. Its constant cancels against the SNR.
        min_distance_m: shorter distances count as this one.
        shadowing_db: the standard deviation, independent from link to link.
        power_control: the share of its loss to the serving AP that a device makes up: 1 is full, 0 is none.
        reference_m: the distance at which a device has the stated SNR without power control.
        spread_db: for `uniform`.
        gains_db: [positions, aps], measured SNRs in place of `gain_law`; -inf is not heard.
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

    def __post_init__(self) -> None:
        check_choice("scenario.layout", self.layout, ("hexagonal", "random"))
        check_choice("scenario.gain_law", self.gain_law, ("path_loss", "equal", "uniform"))
        for name in ["spacing_m", "radius_m", "min_distance_m", "reference_m"] + ["wrap_m"] * (self.wrap_m is not None):
            check_number(f"scenario.{name}", getattr(self, name), 0, above=True)
        for name, high in (("path_loss_exponent", 10), ("shadowing_db", 30), ("power_control", 1), ("spread_db", 200)):
            check_number(f"scenario.{name}", getattr(self, name), 0, high)
        if self.ap_positions is not None:
            positions = np.asarray(self.ap_positions, float)
            if positions.ndim != 2 or positions.shape[1] not in (2, 3) or not np.isfinite(positions).all():
                raise InputError(
                    f"ap_positions must be finite and [aps, 2 or 3]; its shape is {list(positions.shape)}."
                )
            self._set(ap_positions=positions, aps=len(positions))
        if self.gains_db is not None:
            table = np.array(self.gains_db, np.float32)
            if table.ndim != 2 or table.size == 0 or not (table < np.inf).all():
                raise InputError("gains_db must be [positions, aps], and hold numbers or -inf.")
            if self.ap_positions is not None and table.shape[1] != self.aps:
                raise InputError(f"gains_db has {table.shape[1]} APs, but there are {self.aps} AP positions.")
            self._set(gains_db=table, aps=table.shape[1])
        check_count("scenario.aps", self.aps)

    def _set(self, **fields: Any) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def place_aps(self, seed: int) -> np.ndarray | None:
        if self.ap_positions is not None or self.gains_db is not None:
            return self.ap_positions
        if self.layout == "hexagonal":
            return hexagonal_lattice(self.aps, self.spacing_m)
        uniform = Draws(seed, "deployment").uniform("aps", self.aps, 2)[0]
        return scatter(uniform, self.radius_m, self.wrap_m).double().numpy()

    def place_devices(self, devices: int, snr_db: float, draws: Draws) -> Placement:
        if self.gains_db is not None:
            return self._from_table(devices, snr_db, draws)
        aps = torch.as_tensor(self.place_aps(draws.seed), dtype=torch.float32)[:, :2].to(draws.device)
        positions = scatter(draws.uniform("positions", devices, 2), self.radius_m, self.wrap_m)
        if self.ap_positions is not None and self.wrap_m is None:
            positions = positions + aps.mean(0)
        distance = distances(aps, positions, self.wrap_m)
        if self.gain_law == "equal":
            return Placement(torch.full_like(distance, snr_db), distance.argmin(1), positions)
        if self.gain_law == "uniform":
            gains_db = snr_db - self.spread_db * draws.uniform("gains", self.aps, devices)
            return Placement(gains_db, gains_db.argmax(1), positions)
        loss = 10 * self.path_loss_exponent * (distance.clamp_min(self.min_distance_m) / self.reference_m).log10()
        if self.shadowing_db:
            loss += self.shadowing_db * draws.normal("shadowing", self.aps, devices)
        least, serving = loss.min(1, keepdim=True)
        return Placement(snr_db - loss + self.power_control * least, serving[:, 0], positions)

    def _from_table(self, devices: int, snr_db: float, draws: Draws) -> Placement:
        """Each device has its own row, or, when the counts differ, draws one in every scene."""
        table = torch.from_numpy(self.gains_db).to(draws.device)
        if devices == len(table):
            gains_db = table.T.expand(draws.count, -1, -1)
        else:
            gains_db = table[(draws.words("rows", devices) >> 1) % len(table)].mT
        best, serving = gains_db.max(1, keepdim=True)
        boost = self.power_control * (snr_db - best).nan_to_num(posinf=0)
        return Placement((gains_db + boost).contiguous(), serving[:, 0], None)
