"""Seeded scenes of sourced random access: each device has its own pilot."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from cadtorch.core.draws import Draws
from cadtorch.core.errors import InputError, check_choice, check_count, check_number
from cadtorch.core.limits import require_memory
from cadtorch.core.observation import Observation
from cadtorch.core.scene import Scene
from cadtorch.scenarios.pilots import PILOT_KINDS, make_pilots, own_pilots
from cadtorch.scenarios.propagation import Propagation


@dataclass(frozen=True, kw_only=True, eq=False)
class Scenario(Propagation):
    """Y_b = S diag(γ_b)^½ H_b + W_b, with Rayleigh fading and noise of power 1. See `Propagation` for the gains.

    Args:
        devices: N. None takes every row of `gains_db`.
        active: K, the same in every scene. None draws each device with probability `activity`.
        activity: used when `active` is None. With `gains_db`, exactly this share is active.
        pilot_length: L.
        antennas: M, at each AP.
        snr_db: per symbol and antenna, at the serving AP under full power control.
        pilots: `gaussian`, `qpsk`, `unit_modulus`, `dft`, `hadamard`, or your own [pilot_length, devices], of
            any scale.
    """

    devices: int = 500
    active: int | None = 100
    activity: float | None = None
    pilot_length: int = 16
    antennas: int = 8
    snr_db: float = 10.0
    pilots: Any = "gaussian"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.pilots, str):
            check_choice("scenario.pilots", self.pilots, PILOT_KINDS)
        else:
            pilots = own_pilots(self.pilots)
            self._set(pilots=pilots, pilot_length=pilots.shape[0], devices=pilots.shape[1])
        if self.devices is None and self.gains_db is not None:
            self._set(devices=len(self.gains_db))
        for name in ("devices", "pilot_length", "antennas"):
            check_count(f"scenario.{name}", getattr(self, name))
        check_number("scenario.snr_db", self.snr_db, -100, 100)
        if self.activity is not None:
            check_number("scenario.activity", self.activity, 0, 1)
        if self.active is not None:
            check_count("scenario.active", self.active, 0)
            if self.active > self.devices:
                raise InputError(f"scenario.active is {self.active}, more than scenario.devices = {self.devices}.")
        elif self.activity is None:
            raise InputError("Give scenario.active, a count, or scenario.activity, a probability.")
        require_memory(self.bytes_per_scene(), "One scene", "Use fewer devices, APs or antennas, or shorter pilots.")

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
        fading = self.aps * self.antennas * (self._most_active() + self.pilot_length)
        return 40 * (fading + (self.aps + self.pilot_length) * self.devices)

    def sample(
        self, scenes: int, seed: int = 0, *, start: int = 0, stream: str = "test", device: torch.device | str = "cpu"
    ) -> Scene:
        """Scenes `start` to `start + scenes`. Each depends on the seed, the stream and its index, and not on its batch.

        The seed alone fixes the pilots and a random layout, so streams are separate scenes of one deployment.
        """
        check_count("scenes", scenes)
        require_memory(scenes * self.bytes_per_scene(), f"{scenes:,} scenes at once", "Draw fewer, and step `start`.")
        draws = Draws(seed, stream, start, scenes, device)
        pilots = self.pilots
        if isinstance(pilots, str):
            pilots = make_pilots(pilots, self.pilot_length, self.devices, Draws(seed, "deployment", device=device))
        pilots = pilots.to(device)
        placement = self.place_devices(self.devices, self.snr_db, draws)
        gains = (placement.gains_db * (math.log(10) / 10)).exp()

        most = self._most_active()
        luck, transmitters = draws.words("activity", self.devices).topk(most, largest=False)
        exact = self.active is not None or self.gains_db is not None
        sends = (luck.double() / 2.0**64 + 0.5 <= self.activity_rate) | exact
        active = torch.zeros(scenes, self.devices, dtype=torch.bool, device=device).scatter(1, transmitters, sends)

        power = gains.gather(2, transmitters[:, None].expand(-1, self.aps, -1)) * sends[:, None]
        channels = draws.complex_normal("fading", self.aps, most, self.antennas) * power.sqrt()[..., None]
        y = pilots.T[transmitters].mT[:, None] @ channels
        y += draws.complex_normal("noise", self.aps, self.pilot_length, self.antennas)
        observation = Observation(
            y,
            pilots,
            1.0,
            ap_positions=self.place_aps(seed),
            adjacency=self.adjacency,
            wrap_m=self.wrap_m,
            gains=gains,
            serving_ap=placement.serving_ap,
            first_scene=start,
        )
        return Scene(observation, active, placement.positions, transmitters, channels)
