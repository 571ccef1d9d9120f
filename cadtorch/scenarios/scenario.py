"""Seeded scenes of sourced random access: each device has its own pilot."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from cadtorch.core.dft import DFTPilots, columns_of
from cadtorch.core.draws import Draws
from cadtorch.core.errors import InputError, check_choice, check_count, check_number
from cadtorch.core.limits import require_memory
from cadtorch.core.observation import Observation
from cadtorch.core.precision import full_precision
from cadtorch.core.scene import Scene
from cadtorch.core.shard import WHOLE, Shard, world_size
from cadtorch.network.geometry import bearings
from cadtorch.network.sharing import shard_by_region
from cadtorch.scenarios.fading import Fading
from cadtorch.scenarios.front_end import FrontEnd
from cadtorch.scenarios.pilots import PILOT_KINDS, deployed_pilots, holds_matrix, own_pilots
from cadtorch.scenarios.propagation import Placement, Propagation
from cadtorch.scenarios.timing import Timing, on_subcarriers

Path = tuple[Complex[Tensor, "scenes aps most antennas"], Float[Tensor, "scenes aps most"] | None]
"""One path of every link: its fading, and on subcarriers its delay in seconds."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Scenario(FrontEnd, Timing, Fading, Propagation):
    """Y_b = S diag(γ_b)^½ H_b + W_b, by default with Rayleigh fading and noise of power 1.

    It takes the keys of its blocks too: `Propagation`, `Fading`, `Timing` and `FrontEnd`.

    Args:
        devices: N. None takes every row of `gains_db`.
        active: K, the same in every scene. None draws each device with probability `activity`.
        activity: used when `active` is None. With `gains_db`, exactly this share is active.
        pilot_length: L.
        snr_db: per symbol and antenna, at the serving AP under full power control.
        pilots: `gaussian`, `qpsk`, `unit_modulus`, `dft`, `hadamard`, `zadoff_chu`, `gold`, or your own
            [pilot_length, devices], of any scale.
        static: devices keep their places and gains in all scenes and streams of a seed.
    """

    devices: int = 500
    active: int | None = 100
    activity: float | None = None
    pilot_length: int = 16
    snr_db: float = 10.0
    pilots: Any = "gaussian"
    static: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.pilots, str):
            check_choice("scenario.pilots", self.pilots, PILOT_KINDS)
        else:
            pilots = own_pilots(self.pilots)
            self._set(pilots=pilots, pilot_length=pilots.shape[0], devices=pilots.shape[1])
        if self.devices is None and self.gains_db is not None:
            self._set(devices=len(self.gains_db))
        for name in ("devices", "pilot_length"):
            check_count(f"scenario.{name}", getattr(self, name))
        check_number("scenario.snr_db", self.snr_db, -100, 100)
        if not isinstance(self.static, bool):
            raise InputError(f"scenario.static must be true or false, not {self.static!r}.")
        if self.activity is not None:
            check_number("scenario.activity", self.activity, 0, 1)
        if self.active is not None:
            check_count("scenario.active", self.active, 0)
            if self.active > self.devices:
                raise InputError(f"scenario.active is {self.active}, more than scenario.devices = {self.devices}.")
        elif self.activity is None:
            raise InputError("Give scenario.active, a count, or scenario.activity, a probability.")
        least = self.bytes_per_scene() / world_size()  # ranks may share its APs
        require_memory(least, "One scene", "Use fewer devices, APs or antennas, or shorter pilots.")

    @property
    def activity_rate(self) -> float:
        return float(self.activity or 0) if self.active is None else self.active / self.devices

    def _most_active(self) -> int:
        """The length of the list of transmitters; for random activity, 8 standard deviations above the mean."""
        mean = self.activity_rate * self.devices
        if self.active is not None or self.gains_db is not None:
            return round(mean)
        return min(self.devices, math.ceil(mean + 8 * math.sqrt(mean) + 8))

    def bytes_per_scene(self) -> int:
        """The peak while drawing, temporaries included."""
        most, rows = self._most_active(), self.pilot_length + self.max_delay
        fading = self.aps * self.antennas * (most + rows)
        arrivals = self.aps * rows * most if self.max_delay or self.max_delay_s else 0
        columns = self.devices if holds_matrix(self.pilots) else most
        return 40 * (fading + arrivals + self.aps * self.devices + self.pilot_length * columns)

    @full_precision
    def sample(
        self,
        scenes: int,
        seed: int = 0,
        *,
        start: int = 0,
        stream: str = "test",
        device: torch.device | str = "cpu",
        share_aps: bool = False,
    ) -> Scene:
        """Scenes `start` to `start + scenes`. Each depends on the seed, the stream and its index, and not on its batch.

        The seed alone fixes the pilots and a random layout, so streams are separate scenes of one deployment. With
        `share_aps`, every rank of torch.distributed calls this, and draws one region's APs of the same scenes.
        """
        check_count("scenes", scenes)
        needed = scenes * self.bytes_per_scene() / (world_size() if share_aps else 1)
        require_memory(needed, f"{scenes:,} scenes at once", "Draw fewer, and step `start`.")
        draws = Draws(seed, stream, start, scenes, device, shard=self._shard(seed) if share_aps else WHOLE)
        pilots = self._pilots(seed, device)
        placement = self._place(draws)
        gains = (placement.gains_db * (math.log(10) / 10)).exp()
        transmitters, sends = self._transmitters(draws.common())
        active = torch.zeros(scenes, self.devices, dtype=torch.bool, device=device).scatter(1, transmitters, sends)

        amplitude = (_of(gains, transmitters) * sends[:, None]).sqrt()[..., None]
        sent = self._arrive(columns_of(pilots, transmitters)[:, None], gains.shape[1], draws)
        y = sent.new_zeros(())
        for fading, delay_s in self._paths(placement, transmitters, draws):
            channels = fading * amplitude
            arrived = sent if delay_s is None else on_subcarriers(sent, delay_s, self.subcarrier_spacing_hz or 0)
            y = y + arrived @ channels
        observation = Observation(
            self._receive(y, self.subcarrier_spacing_hz is not None, draws),
            pilots,
            1.0,
            wrap_m=self.wrap_m,
            first_scene=start,
            max_delay=self.max_delay,
            max_cfo=self.max_cfo,
            subcarrier_spacing_hz=self.subcarrier_spacing_hz,
            max_delay_s=self.max_delay_s,
            tones=self.tone_db is not None,
            angular_spread_deg=0 if self.angular_spread_deg is None else max(self.angular_spread_deg, 1),  # 0 is off
        ).within(draws.shard, self.place_aps(seed), self.adjacency, gains, placement.serving_ap)
        return Scene(observation, active, placement.positions, transmitters, channels if delay_s is None else None)

    def _pilots(self, seed: int, device: torch.device | str) -> Tensor | DFTPilots:
        return deployed_pilots(self.pilots, self.pilot_length, self.devices, seed, device)

    def _shard(self, seed: int) -> Shard:
        """This rank's APs, if it can draw them without the others."""
        whole = {
            type(self).__name__: type(self).place_devices is not Scenario.place_devices,
            "scenario.gains_db": self.gains_db is not None,
            "scenario.path_loss": self.path_loss is not None,
            "scenario.fading": callable(self.fading),
        }
        positions = self.place_aps(seed)
        if positions is None or any(whole.values()):
            name = next(name for name, given in whole.items() if given)
            raise InputError(f"{name} gives the links of all APs at once, so it cannot go with share_aps.")
        return shard_by_region(positions)

    def _large_scale(self, draws: Draws) -> Draws:
        """The draws for places and gains: with `static`, those of a single scene that serves every stream."""
        return Draws(draws.seed, "static", device=draws.device, shard=draws.shard) if self.static else draws

    def _place(self, draws: Draws) -> Placement:
        placement = self.place_devices(self.devices, self.snr_db, self._large_scale(draws))
        return Placement._make(
            None if each is None else each.expand(draws.count, *each.shape[1:]).contiguous() for each in placement
        )

    def _transmitters(self, draws: Draws) -> tuple[Int[Tensor, "scenes most"], Bool[Tensor, "scenes most"]]:
        """A list of devices of fixed length, and which of them send."""
        luck, transmitters = draws.words("activity", self.devices).topk(self._most_active(), largest=False)
        exact = self.active is not None or self.gains_db is not None
        return transmitters, (luck.double() / 2.0**64 + 0.5 <= self.activity_rate) | exact

    def _angles(self, placement: Placement, draws: Draws) -> Float[Tensor, "scenes aps devices"]:
        """Each device's direction from each AP. A gain table has no positions, so there they are random."""
        if self.rician_k_db is None and self.angular_spread_deg is None:
            return placement.gains_db.new_zeros(()).expand_as(placement.gains_db)
        if placement.positions is not None:
            return bearings(draws.shard.own(self._ap_sites(draws), 0), placement.positions, self.wrap_m)
        turns = self._large_scale(draws).uniform("angles", self.aps, self.devices)
        return 2 * math.pi * turns.expand_as(placement.gains_db)

    def _paths(self, placement: Placement, transmitters: Int[Tensor, "scenes most"], draws: Draws) -> Iterator[Path]:
        """The paths of the transmitters' links, whose mean powers add up to 1."""
        angles = _of(self._angles(placement, draws), transmitters)
        delays = self._path_delays(angles.shape[1], transmitters.shape[1], draws)
        for path, share in enumerate(self._path_shares()):
            own = replace(draws, stream=f"{draws.stream}/path {path}") if path else draws
            if callable(self.fading):
                layouts, links = self._layouts(placement.positions, draws), {"aps": self.aps, "devices": self.devices}
                fading = math.sqrt(share) * self._own_fading(layouts, transmitters, own, **links)
            else:
                fading = self._fade(angles, share, path == 0, own)
            yield fading, None if delays is None else delays[path]


def _of(links: Float[Tensor, "scenes aps devices"], transmitters: Int[Tensor, "scenes most"]) -> Tensor:
    """The transmitters' columns."""
    return links.gather(2, transmitters[:, None].expand(-1, links.shape[1], -1))
