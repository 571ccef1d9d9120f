"""What a detector may see. The truth is kept apart, in `Scene`."""

import inspect
from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import Any, NoReturn, Self

import numpy as np
import scipy.sparse
import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from cadtorch._core import inputs
from cadtorch._core.assumptions import KEYS, Allowances, Assumptions
from cadtorch._core.correlation import Correlation
from cadtorch._core.dft import DFTPilots
from cadtorch._core.errors import InputError
from cadtorch._core.guards import PerScene
from cadtorch._core.shard import WHOLE, Shard

KNOWLEDGE = ("nothing", "association", "gains", "covariances", "truth")
"""What a detector may be told beside the signals, from least to most."""
_PER_SCENE = (
    "y",
    "covariance",
    "gains",
    "serving_ap",
    "candidates",
    "floor",
    "scene_index",
    "frame_index",
    "present",
    "prior",
    "data",
    "distortion",
)
"""The fields whose first axis runs over the scenes."""
_SHARED_AXES = {"compact_pilots": 2, "noise_power": 1, "link_weights": 1}
"""The fields that all scenes share if they have this many axes. With one more, the first runs over the scenes."""


class Observation:
    """The signals at B APs in a batch of scenes, with what is known of the network. Arrays may be NumPy or torch.

    It is checked once, and never changes: `allowing`, `to` and `replace` give changed copies.

    Args:
        y: [scenes, aps, pilot_length, antennas], complex. `scenes` may be left out, here and below. It may have up to
            `max_delay` more rows than the pilots.
        pilots: S, [pilot_length, devices], or with `scenes` in front; any power. Or `DFTPilots`, which hold no matrix.
        noise_power: σ² in the units of |y|²: a number, [aps] or [scenes, aps]. `auto` has it estimated at each AP.
        covariance: [scenes, aps, pilot_length, pilot_length], Y Yᴴ / M, in place of `y`.
        antennas: M, a number or [aps]. Needed with `covariance`; with `y`, for APs whose last columns are padding.
        ap_positions: [aps, 2 or 3], in metres.
        adjacency: [aps, aps] or [scenes, aps, aps], dense or sparse; row b weights the APs that b hears from. 1 is a
            full link, and if a weight is above 1, all are divided by the largest. It overrides positions.
        wrap_m: the side of the square on which positions wrap around, if they do.
        gains: [scenes, aps, devices], received power per unit pilot power, in the units of `noise_power`.
        channel_covariance: [scenes, aps, devices, antennas, antennas], E[h hᴴ] of each link, in the units of `gains`.
            Without `gains`, its mean diagonal serves as the gains. With them, each matrix is scaled to its link's gain.
        serving_ap: [scenes, devices], from 0; by default the AP of the largest gain.
        prior: each device's probability of being active, [devices] or [scenes, devices].
        first_scene: the first scene's index in its run, which keys the scene's fronthaul faults.
        assumptions: what the receiver allows for, such as `max_delay=2`. The keys are the fields of `Assumptions`.
    """

    y: Complex[Tensor, "scenes aps samples antennas"] | None
    covariance: Complex[Tensor, "scenes aps samples samples"] | None
    compact_pilots: Complex[Tensor, "*scenes pilot_length devices"] | DFTPilots
    """The pilots as they were given."""
    noise_power: Float[Tensor, "*scenes aps"] | None
    """None while it is still to be estimated, as `auto` asks."""
    floor: Float[Tensor, "scenes aps"] | None
    """Where `noise_power` was estimated, the most that the noise can be, as a multiple of it."""
    assumptions: Assumptions
    antennas: Float[Tensor, " aps"]
    ap_positions: np.ndarray | None
    adjacency: scipy.sparse.csr_array | None
    link_weights: Float[Tensor, "*scenes links"] | None
    """Of the entries of `adjacency`, in row order; None if all are 1."""
    wrap_m: float | None
    gains: Float[Tensor, "scenes aps devices"] | None
    correlation: Correlation | None
    """What `channel_covariance` says beyond the gains."""
    serving_ap: Int[Tensor, "scenes devices"] | None
    candidates: Bool[Tensor, "scenes aps devices"] | None
    """False for devices that a power estimate must leave at zero."""
    prior: Float[Tensor, "scenes #aps devices"] | None
    """With `stay`, each AP has its own."""
    present: Bool[Tensor, "scenes network_aps"] | None
    """False for signals that are missing, once that has been looked for."""
    data: Complex[Tensor, "scenes aps rows antennas"] | None
    """In a normalised observation, the rows that follow the pilot. `y` then holds the pilot's alone."""
    distortion: Float[Tensor, "scenes aps"] | None
    """In a normalised observation, the power of the quantiser's error, which the likelihood adds to the noise."""
    scene_index: Int[Tensor, " scenes"]
    """Each scene's index in its run, which keys its lost messages."""
    frame_index: Int[Tensor, " scenes"]
    """Each scene's frame, which keys its dead APs. The sub-slots of a frame share one."""
    shard: Shard
    """Which of the network's APs these are. `ap_positions`, `adjacency` and `serving_ap` speak of all of them."""
    pilots_refusal: str | None
    """What reading `pilots` raises, for a detector that would take them for the signatures that arrived."""
    is_normalized: bool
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
        channel_covariance: Any = None,
        serving_ap: Any = None,
        prior: Any = None,
        first_scene: int = 0,
        **assumptions: Any,
    ) -> None:
        if pilots is None or noise_power is None:
            raise InputError(f"{'pilots' if pilots is None else 'noise_power'} is missing.")
        record = vars(self)  # each check below may read the fields above it
        record |= inputs.signal(y, covariance, antennas)
        index = torch.arange(first_scene, first_scene + self.scenes, device=self.device)
        record |= {"scene_index": index, "frame_index": index, "shard": WHOLE, "candidates": None}
        record |= {"precision": self._signal.real.dtype, "assumptions": Assumptions().changed(**assumptions)}
        record |= dict.fromkeys(("correlation", "pilots_refusal", "present", "data", "distortion"))
        record["compact_pilots"] = inputs.pilots(pilots, self._signal, self.assumptions)
        record["prior"] = inputs.prior(prior, self.scenes, self.devices, self.device)
        inputs.check_assumptions(self.assumptions, self.y, self.antennas, self.samples)
        record |= inputs.network(ap_positions, adjacency, wrap_m, self.scenes, self.aps, self.device)
        if channel_covariance is not None:
            record["correlation"], implied = inputs.correlation(channel_covariance, self.y, self.antennas, self.devices)
            gains = implied if gains is None else gains
        record |= inputs.side_knowledge(gains, serving_ap, self._links, self.shard, self.device)
        record |= inputs.noise(noise_power, self.received_power(), self.shard)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"An Observation never changes. For a changed copy, call its replace({name}=...).")

    @property
    def _signal(self) -> Tensor:
        signal = self.covariance if self.y is None else self.y
        assert signal is not None
        return signal

    @property
    def _links(self) -> tuple[int, int, int]:
        return self.scenes, self.aps, self.devices

    @property
    def pilots(self) -> Complex[Tensor, "*scenes pilot_length devices"]:
        """S as a matrix. For `DFTPilots`, each reading builds it."""
        if self.pilots_refusal:
            raise InputError(self.pilots_refusal)
        pilots = self.compact_pilots
        if isinstance(pilots, DFTPilots):
            return pilots.matrix(self.precision.to_complex() if self.is_normalized else self._signal.dtype)
        return pilots.as_subclass(PerScene) if pilots.ndim == 3 and self.is_normalized else pilots

    @property
    def channel_covariance(self) -> Complex[Tensor, "scenes aps devices antennas antennas"] | None:
        """E[h hᴴ] of each link, if that is known. Each reading builds it."""
        if self.correlation is None or self.gains is None:
            return None
        return self.gains[..., None, None] * self.correlation.matrices(self.antennas)

    @property
    def first_scene(self) -> int:
        """The first scene's index in its run."""
        return int(self.scene_index[0])

    @property
    def allowances(self) -> Allowances:
        """The released name of `assumptions`."""
        return Allowances(**asdict(self.assumptions), unknown_noise=self.noise_power is None)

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
        """The rows of the signal: `pilot_length`, and up to `max_delay` more unless data follow."""
        return self.pilot_length if self.assumptions.data_symbols else self._signal.shape[2]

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
        return energy / (self.antennas * self.y.shape[2])

    def _unit_power(self) -> Float[Tensor, "*scenes aps"]:
        """The noise power; while that is unknown, the received power, which the noise cannot pass."""
        if self.noise_power is not None:
            return self.noise_power
        received = self.received_power().detach()
        return torch.where(received > 0, received, 1.0)

    def _output_noise(self) -> Float[Tensor, "*scenes aps"]:
        """By Bussgang's theorem, a quantiser scales its input, and adds an error that is uncorrelated with it."""
        return (1 - self.assumptions.distortion) ** 2 * self._unit_power()

    def received_snr(self) -> Float[Tensor, "scenes aps"]:
        """Mean received power over the noise power, tr Σ̂ / (L σ²); 1 for noise alone, or for an unknown noise."""
        return self.received_power() / self._unit_power()

    def pilot_power(self) -> Float[Tensor, "*scenes 1 devices"]:
        """‖s‖² / L."""
        if isinstance(self.compact_pilots, DFTPilots):
            return torch.ones(1, self.devices, dtype=torch.float64, device=self.device)
        return torch.view_as_real(self.compact_pilots.resolve_conj()).double().square().sum(-1).mean(-2, keepdim=True)

    def unit_gain(self) -> Float[Tensor, "*scenes aps devices"]:
        """The gain at which a device has an SNR per symbol of 1. γ times this is in the units of `gains`."""
        return self._output_noise()[..., None] / (self.pilot_power() * (1 - self.assumptions.distortion) ** 2)

    def normalized(self) -> Self:
        """The same scenes with σ² = 1 and ‖s‖² = L, so that every power is a received SNR per symbol."""
        if self.is_normalized:
            return self
        real, complex_ = self.precision, self.precision.to_complex()
        noise, pilots, assumed = self._output_noise()[..., None, None], self.compact_pilots, self.assumptions
        y, covariance = (
            x.conj_physical() if assumed.conjugate and x is not None else x for x in (self.y, self.covariance)
        )
        if y is not None:
            y = y if self.data is None else torch.cat([y, self.data], -2)
            y = (y * noise.rsqrt().to(y.real.dtype)).to(complex_)
        error = assumed.distortion * self.received_power().detach() / noise[..., 0, 0] if assumed.adc_bits else None
        return self.replace(
            distortion=self.distortion if error is None else error.to(real),
            y=None if y is None else y[..., : self.samples, :],
            data=y[..., self.samples :, :] if y is not None and assumed.data_symbols else None,
            covariance=None if covariance is None else covariance / noise,
            assumptions=assumed.changed(conjugate=False, adc_bits=False)
            if assumed.conjugate or assumed.adc_bits
            else assumed,
            pilots=pilots if isinstance(pilots, DFTPilots) else (pilots * self.pilot_power().rsqrt()).to(complex_),
            gains=None if self.gains is None else (self.gains / self.unit_gain()).to(real),
            noise_power=None if self.noise_power is None else self.noise_power.new_ones(self.aps),
            antennas=self.antennas.to(real),
            is_normalized=True,
        )

    def replace(self, **changes: Any) -> Self:
        """A copy with these fields replaced. Their values are not checked, so the device is not read."""
        if "pilots" in changes:
            changes["compact_pilots"] = changes.pop("pilots")
        if "channel_covariance" in changes:  # this one is checked, and brings its gains
            changes["correlation"] = None
            if (matrices := changes.pop("channel_covariance")) is not None:
                changes["correlation"], gains = inputs.correlation(matrices, self.y, self.antennas, self.devices)
                changes.setdefault("gains", gains.expand(self._links))
        if "allowances" in changes:
            released = changes.pop("allowances")
            changes["assumptions"] = Assumptions(**{key: getattr(released, key) for key in KEYS})
        if unknown := changes.keys() - vars(self).keys():
            raise InputError(f"An observation has no {min(unknown)}.")
        other = object.__new__(type(self))
        vars(other).update(vars(self) | changes)
        return other

    def allowing(self, noise_power: Any = None, *, prior: Any = None, **changes: Any) -> Self:
        """The same scenes with another `noise_power`, `max_delay` and so on. None keeps a value, and False ends it.

        Rows of the signal that no pilot can reach within the new `max_delay` are dropped.
        """
        other = self.replace(assumptions=self.assumptions.changed(**changes))
        if prior is not None:
            other = other.replace(prior=inputs.prior(prior, self.scenes, self.devices, self.device))
        rows = self.pilot_length + other.assumptions.data_symbols
        if self.data is None and self._signal.shape[2] < rows:
            inputs.pilots(self.compact_pilots, self._signal, other.assumptions)  # raises
        rows = (
            rows
            if self.assumptions.data_symbols > other.assumptions.data_symbols
            else rows + other.assumptions.max_delay
        )
        if self._signal.shape[2] > rows:
            other = other.replace(
                y=None if self.y is None else self.y[..., :rows, :],
                covariance=None if self.covariance is None else self.covariance[..., :rows, :rows],
            )
        inputs.check_assumptions(other.assumptions, other.y, other.antennas, other.samples)
        if noise_power is None:
            return other
        return other.replace(**inputs.noise(noise_power, other.received_power(), self.shard), present=None)

    def within(self, shard: Shard, ap_positions: Any, adjacency: Any, gains: Any, serving_ap: Any) -> Self:
        """These APs as the `shard` of a network, with their own `gains`. The rest describes the whole network."""
        return self.replace(
            shard=shard,
            **inputs.network(
                ap_positions, adjacency, self.wrap_m, self.scenes, shard.network_aps(self.aps), self.device
            ),
            **inputs.side_knowledge(gains, serving_ap, self._links, shard, self.device),
        )

    def to(self, device: torch.device | str | None = None, precision: torch.dtype | None = None) -> Self:
        """Move to `device`, or have detectors work in `precision`: torch.float32 or torch.float64."""
        if precision not in (None, torch.float32, torch.float64):
            raise InputError(f"precision must be torch.float32 or torch.float64, not {precision}.")
        movable = Tensor | DFTPilots | Correlation
        moved = {name: value.to(device) for name, value in vars(self).items() if isinstance(value, movable)}
        precision = precision or self.precision
        return self.replace(
            precision=precision, is_normalized=self.is_normalized and precision == self.precision, **moved
        )

    def __getitem__(self, scenes: slice) -> Self:
        if not isinstance(scenes, slice) or (scenes.step or 1) < 1:
            raise InputError("Take scenes from an observation with a slice, such as [3:4].")
        if not range(self.scenes)[scenes]:
            raise InputError(f"[{scenes.start}:{scenes.stop}] takes none of the {self.scenes} scenes.")
        return self.select(scenes)

    def _has_scene_axis(self, name: str) -> bool:
        value = getattr(self, name)
        if isinstance(value, Correlation):
            return not value.is_shared
        return isinstance(value, Tensor) and (name in _PER_SCENE or value.ndim > _SHARED_AXES.get(name, value.ndim))

    def select(self, scenes: slice | Int[Tensor, " chosen"]) -> Self:
        """These scenes, unchecked, so the device is not read."""
        return self.replace(**{name: value[scenes] for name, value in vars(self).items() if self._has_scene_axis(name)})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """The scenes of all parts as one batch. They must share their network; their pilots and noise may differ."""
        first, known = parts[0], [part.correlation for part in parts if part.correlation is not None]
        joined: dict[str, Any] = {"correlation": None}
        for name in (each for each in vars(first) if each != "correlation"):
            values = [getattr(part, name) for part in parts]
            if not first._has_scene_axis(name) and all(_is_equal(values[0], value) for value in values):
                continue
            if name == "compact_pilots":
                values = [part.pilots for part in parts]
            if name in _SHARED_AXES and all(value is not None for value in values):
                axes = [-1] * _SHARED_AXES[name]
                values = [value.expand(part.scenes, *axes) for part, value in zip(parts, values, strict=True)]
            stacks = name in (*_PER_SCENE, *_SHARED_AXES) and all(isinstance(value, Tensor) for value in values)
            if not stacks or len({value.shape[1:] for value in values}) > 1:
                what = name.removeprefix("compact_")
                raise InputError(
                    f"These scenes differ in their {what}, so they cannot share a batch. Use batch_size=1."
                )
            joined[name] = torch.cat(values)
        if len(known) == len(parts):
            joined["correlation"] = Correlation.join(known, [part.scenes for part in parts], first.antennas)
        return first.replace(**joined)


def _is_equal(first: Any, second: Any) -> bool:
    if first is second or type(first) is not type(second):
        return first is second
    if scipy.sparse.issparse(first):
        return first.shape == second.shape and (first != second).nnz == 0
    if isinstance(first, Tensor):
        return torch.equal(first, second)
    return np.array_equal(first, second) if isinstance(first, np.ndarray) else first == second


def _name_the_assumptions() -> None:
    """Show each assumption as a keyword of `Observation`, in place of `**assumptions`."""
    signature = inspect.signature(Observation.__init__)
    *named, _ = signature.parameters.values()
    keywords = [
        inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=field.type)
        for field in fields(Assumptions)
    ]
    vars(Observation.__init__)["__signature__"] = signature.replace(parameters=[*named, *keywords])


_name_the_assumptions()
