"""What a detector may see. The truth is kept apart, in `Scene`."""

import copy
import dataclasses
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from cadtorch.core.allowances import Allowances
from cadtorch.core.arrays import (
    adjacency_matrix,
    complex_tensor,
    covariance_tensor,
    on_host,
    per_ap,
    per_scene,
    real_tensor,
    require,
    signal_tensor,
)
from cadtorch.core.dft import DFTPilots
from cadtorch.core.errors import InputError, check_number
from cadtorch.core.shard import WHOLE, Shard

KNOWLEDGE = ("nothing", "association", "gains", "truth")
"""What a detector may be told beside the signals, from least to most."""
MAX_SNR_DB = 130
"""Past this received power over the noise, float64 can no longer tell the noise from rounding."""


class Observation:
    """The signals at B APs in a batch of scenes, with what is known of the network. Arrays may be NumPy or torch.

    Args:
        y: [scenes, aps, pilot_length, antennas], complex. `scenes` may be left out, here and below. It may have up to
            `max_delay` more rows than the pilots.
        pilots: S, [pilot_length, devices], or with `scenes` in front; any power. Or `DFTPilots`, which hold no matrix.
        noise_power: σ², a number or [aps], in the units of |y|²; or `auto`, to have it estimated at each AP.
        covariance: [scenes, aps, pilot_length, pilot_length], Y Yᴴ / M, in place of `y`.
        antennas: M, a number or [aps]. Needed with `covariance`; with `y`, for APs whose last columns are padding.
        ap_positions: [aps, 2 or 3], in metres.
        adjacency: [aps, aps], dense or SciPy sparse; row b marks the APs that b hears from. It overrides positions.
        wrap_m: the side of the square on which positions wrap around, if they do.
        gains: [scenes, aps, devices], received power per unit pilot power, in the units of `noise_power`.
        serving_ap: [scenes, devices], from 0; by default the AP of the largest gain.
        first_scene: the first scene's index in its run, which keys the scene's fronthaul faults.
        max_delay: allow for links that are 0 to this many whole symbols late.
        max_cfo: allow for frequency offsets within ± this many cycles over the pilot.
        subcarrier_spacing_hz: the pilot lies on adjacent subcarriers this far apart.
        max_delay_s: on such subcarriers, allow for paths that are 0 to this many seconds late.
        tones: allow for narrowband interference.
        angular_spread_deg: allow for correlated antennas: each AP is a half-wavelength linear array, and a device's
            waves reach it from angles with this standard deviation. 0 takes the antennas as independent.
    """

    y: Complex[Tensor, "scenes aps samples antennas"] | None
    covariance: Complex[Tensor, "scenes aps samples samples"] | None
    compact_pilots: Complex[Tensor, "*scenes pilot_length devices"] | DFTPilots
    """`pilots`, or `DFTPilots` for as long as nothing has asked for their matrix."""
    noise_power: Float[Tensor, " aps"]
    """While `allowances.unknown_noise` holds, all that each AP received, which the noise cannot pass."""
    floor: Float[Tensor, " aps"] | None
    """Where `noise_power` was estimated, the most that the noise can be, as a multiple of it."""
    allowances: Allowances
    antennas: Float[Tensor, " aps"]
    gains: Float[Tensor, "scenes aps devices"] | None
    serving_ap: Int[Tensor, "scenes devices"] | None
    candidates: Bool[Tensor, "scenes aps devices"] | None
    """False for columns that a power estimate must leave at zero."""
    scene_index: Int[Tensor, " scenes"]
    """Each scene's index in its run, which keys its lost messages."""
    frame_index: Int[Tensor, " scenes"]
    """Each scene's frame, which keys its dead APs. The sub-slots of a frame share one."""
    shard: Shard = WHOLE
    """Which of the network's APs these are. `ap_positions`, `adjacency` and `serving_ap` speak of all of them."""
    is_normalized: bool = False
    precision: torch.dtype
    """The real dtype that detectors work in. It follows `y` until `to` sets it."""

    def __init__(
        self,
        y: Any = None,
        pilots: Any = None,
        noise_power: Any = None,
        *,
        covariance: Any = None,
        antennas: Any = None,
        ap_positions: Any = None,
        adjacency: Any = None,
        wrap_m: float | None = None,
        gains: Any = None,
        serving_ap: Any = None,
        first_scene: int = 0,
        max_delay: int = 0,
        max_cfo: float = 0.0,
        subcarrier_spacing_hz: float | None = None,
        max_delay_s: float = 0.0,
        tones: bool = False,
        angular_spread_deg: float = 0.0,
    ) -> None:
        if (y is None) == (covariance is None):
            raise InputError("Give either y, or covariance with antennas.")
        if pilots is None or noise_power is None:
            raise InputError(f"{'pilots' if pilots is None else 'noise_power'} is missing.")
        if y is None and antennas is None:
            raise InputError("covariance needs antennas, the number of antennas that it was averaged over.")
        self.y = None if y is None else signal_tensor("y", y, "antennas")
        self.covariance = None if covariance is None else covariance_tensor(covariance)
        self.precision = self._signal.real.dtype
        self.scene_index = torch.arange(first_scene, first_scene + self.scenes, device=self.device)
        self.frame_index = self.scene_index
        self.allowances = Allowances().changed(
            max_delay=max_delay,
            max_cfo=max_cfo,
            subcarrier_spacing_hz=subcarrier_spacing_hz,
            max_delay_s=max_delay_s,
            tones=tones,
            angular_spread_deg=angular_spread_deg,
        )
        self._set_antennas(antennas)
        self._set_pilots(pilots)
        self._check_allowances()
        self._set_network(ap_positions, adjacency, wrap_m)
        self._set_side_knowledge(gains, serving_ap)
        self._set_noise(noise_power)

    def _set_noise(self, noise_power: Any) -> None:
        unknown, self.floor = isinstance(noise_power, str), None
        self.allowances = dataclasses.replace(self.allowances, unknown_noise=unknown)
        if unknown:
            if noise_power != "auto":
                raise InputError(f"noise_power must be a number, one for each AP, or auto, not '{noise_power}'.")
            received = self.received_power().detach().mean(0)
            self.noise_power = torch.where(received > 0, received, 1.0)
            return
        self.noise_power = self.shard.own(per_ap("noise_power", noise_power, self.network_aps, self.device), 0)
        require(
            self.received_snr() < 10 ** (MAX_SNR_DB / 10),
            f"The signal is more than {MAX_SNR_DB} dB above noise_power. Are both in the same linear units?",
        )

    def _set_antennas(self, antennas: Any) -> None:
        columns = self._signal.shape[-1]
        self.antennas = per_ap("antennas", columns if antennas is None else antennas, self.aps, self.device)
        require(self.antennas % 1 == 0, "antennas must be a whole number.")
        if self.y is not None and antennas is not None:
            padding = torch.arange(columns, device=self.device) >= self.antennas[:, None, None]
            message = f"antennas disagrees with y, which has {columns} columns; those past an AP's count must be 0."
            require(self.antennas <= columns, message)
            require(~padding | (self.y == 0), message)

    def _set_pilots(self, pilots: Any) -> None:
        pilots = (
            pilots.to(self.device) if isinstance(pilots, DFTPilots) else complex_tensor("pilots", pilots, self.device)
        )
        self.compact_pilots = pilots = pilots[0] if pilots.ndim == 3 and len(pilots) == 1 else pilots
        fits = pilots.ndim > 1 and pilots.shape[:-2] in ((), (self.scenes,))
        extra = self.samples - self.pilot_length if fits else -1
        if not 0 <= extra <= self.allowances.max_delay:
            hint = f" If the signal runs on to catch late pilots, set max_delay={extra}." if extra > 0 else ""
            raise InputError(
                f"pilots has shape {list(pilots.shape)}, but the signal has shape {list(self._signal.shape)}, "
                f"so pilots must be [pilot_length = {self.samples}, devices].{hint}"
            )
        if isinstance(pilots, Tensor):
            require((pilots != 0).any(-2), "pilots has a column of zeros: every device needs a pilot.")

    def _check_allowances(self) -> None:
        if self.allowances.angular_spread_deg:
            if self.y is None:
                raise InputError("angular_spread_deg needs the raw signals y; a covariance holds no directions.")
            require(self.antennas == self.y.shape[-1], "angular_spread_deg needs as many antennas at every AP.")
        if self.allowances.max_delay >= self.samples:
            raise InputError(
                f"max_delay is {self.allowances.max_delay}, but the signal has only {self.samples} rows, "
                "so a pilot that late would not be in it."
            )

    def _set_network(self, ap_positions: Any, adjacency: Any, wrap_m: float | None) -> None:
        self.ap_positions: np.ndarray | None = None
        aps = self.network_aps
        if ap_positions is not None:
            self.ap_positions = on_host("ap_positions", ap_positions)
            if self.ap_positions.shape not in ((aps, 2), (aps, 3)):
                raise InputError(
                    f"ap_positions has shape {list(self.ap_positions.shape)}, but it must be [aps = {aps}, 2 or 3]."
                )
        self.adjacency = None if adjacency is None else adjacency_matrix(adjacency, aps)
        if wrap_m is not None:
            check_number("wrap_m", wrap_m, 0, above=True)
        self.wrap_m = wrap_m

    def _set_side_knowledge(self, gains: Any, serving_ap: Any) -> None:
        links = {"aps": self.aps, "devices": self.devices}
        self.gains = self.serving_ap = self.candidates = None
        if gains is not None:
            self.gains = per_scene("gains", real_tensor("gains", gains, self.device), self.scenes, **links)
            require(self.gains >= 0, "gains has negative values: it must be linear power, not dB.")
        if serving_ap is not None:
            serving = real_tensor("serving_ap", serving_ap, self.device).double()
            require(
                (serving % 1 == 0) & (serving >= 0) & (serving < self.network_aps),
                f"serving_ap must hold whole numbers that each name one of the {self.network_aps} APs "
                "(from 0, or from 1 in a .mat file).",
            )
            self.serving_ap = per_scene("serving_ap", serving.long(), self.scenes, devices=self.devices)
        elif self.gains is not None:
            self.serving_ap = self.shard.best(self.gains)

    @property
    def _signal(self) -> Tensor:
        signal = self.covariance if self.y is None else self.y
        assert signal is not None
        return signal

    @property
    def pilots(self) -> Complex[Tensor, "*scenes pilot_length devices"]:
        """S. `DFTPilots` are replaced by their matrix when this is first read, so changes to it take effect."""
        if isinstance(self.compact_pilots, DFTPilots):
            dtype = self.precision.to_complex() if self.is_normalized else self._signal.dtype
            self.compact_pilots = self.compact_pilots.matrix(dtype)
        return self.compact_pilots

    @pilots.setter
    def pilots(self, pilots: Tensor | DFTPilots) -> None:
        self.compact_pilots = pilots

    @property
    def scenes(self) -> int:
        """How many there are in this batch."""
        return self._signal.shape[0]

    @property
    def aps(self) -> int:
        """B."""
        return self._signal.shape[1]

    @property
    def network_aps(self) -> int:
        """`aps`, with those that other ranks hold."""
        return self.shard.network_aps(self.aps)

    @property
    def pilot_length(self) -> int:
        """L, in symbols."""
        return self.compact_pilots.shape[-2]

    @property
    def samples(self) -> int:
        """The rows of the signal: `pilot_length`, and up to `max_delay` more."""
        return self._signal.shape[2]

    @property
    def devices(self) -> int:
        """N."""
        return self.compact_pilots.shape[-1]

    @property
    def device(self) -> torch.device:
        """Where its tensors are."""
        return self._signal.device

    def __repr__(self) -> str:
        return (
            f"Observation(scenes={self.scenes}, aps={self.aps}, pilot_length={self.pilot_length}, "
            f"devices={self.devices})"
        )

    def received_power(self) -> Float[Tensor, "scenes aps"]:
        """The mean of |y|² over samples and antennas, in float64."""
        if self.y is None:
            return self._signal.diagonal(0, -1, -2).real.mean(-1).double()
        parts = torch.view_as_real(self.y.resolve_conj())
        energy = torch.linalg.vector_norm(parts, dim=(-1, -2, -3), dtype=torch.float64).square()
        return energy / (self.antennas * self.samples)

    def received_snr(self) -> Float[Tensor, "scenes aps"]:
        """Mean received power over the noise power, tr Σ̂ / (L σ²); about 1 for noise alone."""
        return self.received_power() / self.noise_power

    def allowing(self, noise_power: Any = None, **changes: Any) -> Self:
        """The same scenes with another `noise_power`, `max_delay`, `max_cfo` and so on. None keeps a value.

        Rows of the signal that no pilot can reach within the new `max_delay` are dropped.
        """
        other = self.replace(allowances=self.allowances.changed(**changes))
        rows = self.pilot_length + other.allowances.max_delay
        if self.samples > rows:
            other.y = None if self.y is None else self.y[..., :rows, :]
            other.covariance = None if self.covariance is None else self.covariance[..., :rows, :rows]
        other._check_allowances()
        if noise_power is not None:
            other._set_noise(noise_power)
            other.is_normalized = False
        return other

    def within(self, shard: Shard, ap_positions: Any, adjacency: Any, gains: Any, serving_ap: Any) -> Self:
        """These APs as the `shard` of a network, with their own `gains`. The rest describes the whole network."""
        other = self.replace(shard=shard)
        other._set_network(ap_positions, adjacency, self.wrap_m)
        other._set_side_knowledge(gains, serving_ap)
        return other

    def replace(self, **fields: Any) -> Self:
        """A copy with these attributes replaced. Their values are not checked, so the device is not read."""
        if unknown := fields.keys() - vars(self).keys() - {"is_normalized", "pilots", "shard"}:
            raise InputError(f"An observation has no {min(unknown)}.")
        other = copy.copy(self)
        for name, value in fields.items():
            setattr(other, name, value)
        return other

    def __getitem__(self, scenes: slice) -> Self:
        if not isinstance(scenes, slice) or (scenes.step or 1) < 1:
            raise InputError("Take scenes from an observation with a slice, such as [3:4].")
        if not range(self.scenes)[scenes]:
            raise InputError(f"[{scenes.start}:{scenes.stop}] takes none of the {self.scenes} scenes.")
        return self.select(scenes)

    def select(self, scenes: slice | Int[Tensor, " chosen"]) -> Self:
        """These scenes, unchecked, so the device is not read."""
        names = ["y", "covariance", "gains", "serving_ap", "candidates", "scene_index", "frame_index"]
        names += ["pilots"] * (self.compact_pilots.ndim == 3)
        return self.replace(**{name: value[scenes] for name in names if (value := getattr(self, name)) is not None})

    def to(self, device: torch.device | str | None = None, precision: torch.dtype | None = None) -> Self:
        """Move to `device`, or have detectors work in `precision`: torch.float32 or torch.float64."""
        if precision not in (None, torch.float32, torch.float64):
            raise InputError(f"precision must be torch.float32 or torch.float64, not {precision}.")
        moved = {name: value.to(device) for name, value in vars(self).items() if isinstance(value, Tensor | DFTPilots)}
        precision = precision or self.precision
        return self.replace(
            precision=precision, is_normalized=self.is_normalized and precision == self.precision, **moved
        )

    def pilot_power(self) -> Float[Tensor, "*scenes 1 devices"]:
        """‖s‖² / L."""
        if isinstance(self.compact_pilots, DFTPilots):
            return torch.ones(1, self.devices, dtype=torch.float64, device=self.device)
        return torch.view_as_real(self.pilots.resolve_conj()).double().square().sum(-1).mean(-2, keepdim=True)

    def normalized(self) -> Self:
        """The same scenes with σ² = 1 and ‖s‖² = L, so that every power is a received SNR per symbol."""
        if self.is_normalized:
            return self
        real, complex_ = self.precision, torch.promote_types(self.precision, torch.complex64)
        noise, power, pilots = self.noise_power[:, None], self.pilot_power(), self.compact_pilots
        return self.replace(
            y=None if self.y is None else (self.y * noise.rsqrt()[..., None].to(self.y.real.dtype)).to(complex_),
            covariance=None if self.covariance is None else self.covariance / noise[..., None],
            pilots=pilots if isinstance(pilots, DFTPilots) else (pilots * power.rsqrt()).to(complex_),
            gains=None if self.gains is None else (self.gains * (power / noise)).to(real),
            noise_power=torch.ones_like(self.noise_power),
            antennas=self.antennas.to(real),
            is_normalized=True,
        )
