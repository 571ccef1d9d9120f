"""Seeded scenes of sourced random access: each device has its own pilot."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from cadtorch._core.assumptions import KEYS as ASSUMPTIONS
from cadtorch._core.correlation import Correlation
from cadtorch._core.dft import DFTPilots, columns_of
from cadtorch._core.draws import Draws
from cadtorch._core.errors import InputError, check_count
from cadtorch._core.limits import require_memory
from cadtorch._core.observation import Observation
from cadtorch._core.precision import full_precision
from cadtorch._core.scene import Scene
from cadtorch._core.shard import WHOLE, Shard, world_size
from cadtorch._engine.network.geometry import bearings, distances
from cadtorch._engine.network.sharing import shard_by_region
from cadtorch._engine.signal.doppler import doppler_shifts
from cadtorch.scenarios.activity import Activity, is_vector
from cadtorch.scenarios.fading import Fading
from cadtorch.scenarios.front_end import FrontEnd
from cadtorch.scenarios.measurements import measured_fading
from cadtorch.scenarios.pilots import checked_pilots, deployed_pilots, holds_matrix, repeat_warnings
from cadtorch.scenarios.propagation import Placement, Propagation, gain_table
from cadtorch.scenarios.timing import Timing, detuned, on_subcarriers


class Path(NamedTuple):
    """One path of every transmitter's links."""

    fading: Complex[Tensor, "scenes aps most antennas"]
    delay_s: Float[Tensor, "scenes aps most"] | None = None
    """On subcarriers."""
    doppler: Float[Tensor, "#scenes #aps #most"] | None = None
    """In cycles over the pilot."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Scenario(FrontEnd, Timing, Fading, Activity, Propagation):
    """Y_b = S diag(γ_b)^½ H_b + W_b, by default with Rayleigh fading and noise of power 1.

    It takes the keys of its blocks too: `Propagation`, `Activity`, `Fading`, `Timing` and `FrontEnd`. With
    `gains_db`, `devices=None` takes every row, and a single `activity` is the exact share that is active.

    Args:
        snr_db: per symbol and antenna, at the serving AP under full power control.
        pilots: `gaussian`, `qpsk`, `unit_modulus`, `dft`, `hadamard`, `zadoff_chu`, `gold`, or your own
            [pilot_length, devices], of any scale. An `nn.Parameter` is read anew by every `sample`, and gets gradients.
        static: devices keep their places and gains in all scenes and streams of a seed.
    """

    snr_db: float = 10.0
    pilots: Any = "gaussian"
    static: bool = False

    def __post_init__(self) -> None:
        self._set(pilots=checked_pilots(self.pilots))
        if not isinstance(self.pilots, str):
            self._set(pilot_length=self.pilots.shape[0], devices=self.pilots.shape[1])
        if self.devices is None and self.gains_db is not None:
            self._set(devices=len(gain_table(self.gains_db)))
        if not isinstance(self.fading, str) and not callable(self.fading):
            self._fit_to(measured_fading(self.fading))
        super().__post_init__()
        if self.wavelength_m is not None and self.gains_db is not None:
            raise InputError("scenario.wavelength_m needs the devices' positions, and a gain table has none.")
        if self._links is not None:
            self._check_links(*self.fading.shape[1:3])
        self._check("snr_db", -100, 100)
        if not isinstance(self.static, bool):
            raise InputError(f"scenario.static must be true or false, not {self.static!r}.")
        least = self.bytes_per_scene() / world_size()  # ranks may share its APs
        require_memory(least, "One scene", "Use fewer devices, APs or antennas, or shorter pilots.")

    def _fit_to(self, fading: Tensor) -> None:
        """Channels for each link set the number of APs, and the most devices that there can be."""
        if fading.ndim == 4:
            self._set(aps=fading.shape[1])
            if self.gains_db is None and isinstance(self.pilots, str):
                self._set(devices=min(self.devices, fading.shape[2]))

    def _check_links(self, aps: int, positions: int) -> None:
        measured = f"The measured channels have {aps} APs and {positions:,} devices"
        if self.aps != aps:
            raise InputError(
                f"{measured}, but the {'AP positions' if self.gains_db is None else 'gains'} have {self.aps} APs."
            )
        if self.gains_db is not None and len(self.gains_db) != positions:
            raise InputError(f"{measured}, but the gain table has {len(self.gains_db):,} rows.")
        if self.devices > positions:
            raise InputError(f"{measured}, so there cannot be {self.devices:,} devices, or as many pilots.")

    @property
    def _count_is_fixed(self) -> bool:
        exact_share = self.gains_db is not None and self.stay is None and not is_vector(self.activity)
        return exact_share or super()._count_is_fixed

    def _warnings(self, seed: int) -> Iterator[str]:
        yield from super()._warnings(seed)
        yield from repeat_warnings(self.pilots, self.pilot_length, self.devices, seed)

    def bytes_per_scene(self) -> int:
        """The most memory that drawing one scene takes."""
        most, rows = self._most_active(), self._received_rows
        fading = self.aps * self.antennas * (most + rows)
        arrivals = self.aps * rows * most if self.max_delay or self.max_delay_s or self.max_doppler else 0
        arrivals *= 1 if self.rolloff is None else 2
        columns = self.devices if holds_matrix(self.pilots) else most
        per_device = self.aps + self.data_symbols
        return 40 * (fading + arrivals + per_device * self.devices + self.pilot_length * columns)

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
        self._warn(seed)
        draws = Draws(seed, stream, start, scenes, device, shard=self._shard(seed) if share_aps else WHOLE)
        pilots = self._pilots(seed, device)
        placement = self._place(draws)
        gains = (placement.gains_db * (math.log(10) / 10)).exp()
        transmitters, sends = self._transmitters(draws.common())
        arrived, truth = self._send(columns_of(pilots, transmitters), sends, gains.shape[1], draws)
        truth["active"] = sends.new_zeros(scenes, self.devices).scatter(1, transmitters, sends)
        if (symbols := truth.get("symbols")) is not None:
            silent = symbols.new_zeros(scenes, self.devices, self.data_symbols)
            truth["symbols"] = silent.scatter(1, transmitters[..., None].expand_as(symbols), symbols)

        amplitude = (_of(gains, transmitters) * sends[:, None]).sqrt()[..., None]
        y = arrived.new_zeros(())
        for path in self._paths(placement, transmitters, draws):
            channels = path.fading * amplitude
            if path.delay_s is None:
                turned = arrived if path.doppler is None else detuned(arrived, path.doppler, self.pilot_length)
                y, truth["channels"] = y + turned @ channels, truth.get("channels", 0) + channels
            else:
                y = y + on_subcarriers(arrived, path.delay_s, self.subcarrier_spacing_hz or 0) @ channels
                truth.setdefault("delay_s", path.delay_s)
        y = self._receive(y, self.subcarrier_spacing_hz is not None, self.data_symbols, draws)
        observation = Observation(y, pilots, 1.0, wrap_m=self.wrap_m, first_scene=start, **self._stated())
        observation = observation.within(draws.shard, self.place_aps(seed), self.adjacency, gains, placement.serving_ap)
        observation = observation.replace(correlation=self._correlation(placement, draws))
        return Scene(observation, device_positions=placement.positions, transmitters=transmitters, **truth)

    def _stated(self) -> dict[str, Any]:
        """What the receiver is told of the signal, as arguments of `Observation`: each key that is an assumption."""
        stated = {key: getattr(self, key) for key in ASSUMPTIONS if hasattr(self, key)}
        spread = 0 if self.angular_spread_deg is None else max(self.angular_spread_deg, 1)  # to a receiver, 0 is off
        stated["prior"] = self.activity if is_vector(self.activity) else None
        return stated | {"tones": self.tone_db is not None, "angular_spread_deg": spread}

    def _pilots(self, seed: int, device: torch.device | str) -> Tensor | DFTPilots:
        return deployed_pilots(self.pilots, self.pilot_length, self.devices, seed, device)

    def _shard(self, seed: int) -> Shard:
        """This rank's APs, if it can draw them without the others."""
        whole = {
            type(self).__name__: type(self).place_devices is not Scenario.place_devices,
            "scenario.gains_db": self.gains_db is not None,
            "scenario.path_loss": self.path_loss is not None,
            "scenario.fading": callable(self.fading) or self._links is not None,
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

    def _rows(self, devices: int, rows: int, draws: Draws) -> Int[Tensor, "#scenes devices"]:
        """As for a gain table, but no two devices may share a measured channel."""
        if self._links is None or devices == rows:
            return super()._rows(devices, rows, draws)
        return draws.choose("rows", rows, devices)

    def _measured_rows(self, draws: Draws) -> Int[Tensor, "#scenes devices"]:
        return self._rows(self.devices, self.fading.shape[2], self._large_scale(draws))

    def _bearings(self, placement: Placement, draws: Draws) -> list[Float[Tensor, "scenes aps devices"]]:
        """Each device's direction from each AP; and for a spherical wave, its distance.

        A gain table has no positions, so there the directions are random.
        """
        if self._array.is_white:
            return [placement.gains_db.new_zeros(()).expand_as(placement.gains_db)]
        if placement.positions is None:
            turns = self._large_scale(draws).uniform("angles", self.aps, self.devices)
            return [2 * math.pi * turns.expand_as(placement.gains_db)]
        layout = (draws.shard.own(self._ap_sites(draws), 0), placement.positions, self.wrap_m)
        return [bearings(*layout)] if self.wavelength_m is None else [bearings(*layout), distances(*layout)]

    def _correlation(self, placement: Placement, draws: Draws) -> Correlation | None:
        """The links' spatial covariances. None for independent antennas, and for a user's function."""
        if self._links is not None:
            return self._links.correlation(self._measured_rows(draws))
        if isinstance(self.fading, Tensor):
            vectors = self.fading.to(draws.device)
            return Correlation(((vectors.T @ vectors.conj()).expand(1, *placement.gains_db.shape[1:], -1, -1),))
        if self._array.is_white:
            return None
        scenes = slice(1 if self.static else None)
        return Correlation(tuple(each[scenes] for each in self._bearings(placement, draws)), self._array)

    def _paths(self, placement: Placement, transmitters: Int[Tensor, "scenes most"], draws: Draws) -> Iterator[Path]:
        """The paths of the transmitters' links, whose mean powers add up to 1."""
        angles, *distance = (_of(each, transmitters) for each in self._bearings(placement, draws))
        delays, factor = self._path_delays(angles.shape[1], angles.shape[2], draws), self._array.rician_factor

        def scattered(own: Draws) -> Complex[Tensor, "scenes aps most antennas"]:
            """One path's fading without a line of sight, at a mean power of 1."""
            if callable(self.fading):
                layouts = self._layouts(placement.positions, own)
                return self._own_fading(layouts, transmitters, own, aps=self.aps, devices=self.devices)
            if self._links is not None:
                return self._links.drawn(self._measured_rows(draws), transmitters, own)
            if isinstance(self.fading, Tensor):
                return self._drawn_vectors(angles.shape[1:], own)
            return self._array.scattered(angles, own)

        shares, shifts = self._path_shares(), None
        if self.max_doppler:  # each ray of Jakes' model is a path
            span = self._received_rows / self.pilot_length
            shifts = angles.new_tensor(doppler_shifts(self.max_doppler, span))[:, None]
            shares = [1 / len(shifts)] * len(shifts)
        for path, share in enumerate(shares):
            own = replace(draws, stream=f"{draws.stream}/path {path}") if path else draws
            fading = math.sqrt(share / (factor + 1)) * scattered(own)
            if factor and not path and shifts is None:
                fading = fading + self._array.direct(draws, angles, *distance)
            yield Path(fading, None if delays is None else delays[path], None if shifts is None else shifts[path])
        if factor and shifts is not None:
            heading = 2 * math.pi * draws.uniform("heading", *angles.shape[1:])
            yield Path(self._array.direct(draws, angles, *distance), doppler=self.max_doppler * heading.cos())


def _of(links: Float[Tensor, "scenes aps devices"], transmitters: Int[Tensor, "scenes most"]) -> Tensor:
    """The transmitters' columns."""
    return links.gather(2, transmitters[:, None].expand(-1, links.shape[1], -1))
