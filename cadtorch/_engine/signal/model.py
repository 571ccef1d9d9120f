"""The signal model: the columns that stand for late or off-frequency pilots and for tones, and whose each column is."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from cadtorch._core.assumptions import Assumptions
from cadtorch._core.errors import InputError
from cadtorch._core.limits import require_memory
from cadtorch._core.observation import Observation
from cadtorch._engine.signal.doppler import doppler_shifts, mode_powers
from cadtorch._engine.signal.modulation import raised_cosine
from cadtorch.operators import Dense, Faded, Operator, Pilots, Ramped, Shifted, Stacked, as_operator
from cadtorch.operators.ramped import ramps

_OFFSETS_PER_CYCLE, _DELAYS_PER_CYCLE, _FEWEST_RAMPS = 4, 3, 3
_DELAYS_PER_SYMBOL = 4
_TONES_PER_SAMPLE = 8
"""A tone 40 dB over the noise leaks through a coarser grid."""
_MOST_SECTORS = 8
_COPIES = 4
"""Of the matrix of all columns, while it is made and the likelihood takes it in."""
_FLOATS_PER_COLUMN = 24


@dataclass(frozen=True)
class SignalModel:
    """What y is made of, under some assumptions: y = A h + noise, where A is the model's `operator`.

    A device has one column of A for each of its `shifts`: its pilot under each of `ramps` phase ramps, at each of
    `delays` delays. A frequency offset is a rising ramp, and a delay on subcarriers a falling one, so the two share an
    axis. Columns run over delays, then ramps, then devices. The `tones` follow, and belong to no device. Doppler adds
    no columns: it changes what each adds to the covariance.
    """

    assumptions: Assumptions
    pilot_length: int
    samples: int
    devices: int
    antennas: int

    @classmethod
    def of(cls, observation: Observation) -> Self:
        """The model of an observation, unless its columns cannot be told apart."""
        antennas = 1 if observation.y is None else observation.y.shape[-1]
        model = cls(
            observation.assumptions, observation.pilot_length, observation.samples, observation.devices, antennas
        )
        described, (lowest, highest) = model.assumptions.describe(), model.ramp_range
        if highest - lowest > model.pilot_length * (1 + 1e-9):
            raise InputError(
                f"{described} turns a pilot's phase through a range of {highest - lowest:g} cycles, but "
                f"{model.pilot_length} samples tell only {model.pilot_length} apart. max_cfo is in cycles over the "
                "pilot, and max_delay_s in seconds, up to 1 / subcarrier_spacing_hz."
            )
        if 2 * model.assumptions.max_doppler > model.pilot_length:
            raise InputError(
                f"max_doppler is {model.assumptions.max_doppler:g} cycles over the pilot, but {model.pilot_length} "
                f"samples show at most {model.pilot_length / 2:g}. Multiply a shift in hertz by the pilot's duration."
            )
        return model

    @property
    def ramp_range(self) -> tuple[float, float]:
        """In cycles over the pilot."""
        assumed = self.assumptions
        turns = assumed.max_delay_s * (assumed.subcarrier_spacing_hz or 0) * self.pilot_length
        return -assumed.max_cfo - turns, assumed.max_cfo

    @property
    def ramps(self) -> int:
        lowest, highest = self.ramp_range
        density = _DELAYS_PER_CYCLE if self.assumptions.max_delay_s else _OFFSETS_PER_CYCLE
        if lowest == highest:
            return 1
        return max(_FEWEST_RAMPS, math.ceil(round(min(highest - lowest, 1e15) * density, 6)))

    @property
    def offsets(self) -> int:
        """How many of the ramps are frequency offsets, which all APs share: all, or 1 where delays make them too."""
        return 1 if self.assumptions.max_delay_s else self.ramps

    @property
    def has_fractional_delays(self) -> bool:
        return self.assumptions.rolloff is not None and self.assumptions.max_delay > 0

    @property
    def delays_per_symbol(self) -> int:
        return _DELAYS_PER_SYMBOL if self.has_fractional_delays else 1

    @property
    def delays(self) -> int:
        longest = self.assumptions.max_delay
        return self.delays_per_symbol * longest if self.has_fractional_delays else longest + 1

    @property
    def shifts(self) -> int:
        """The columns of one device."""
        return self.delays * self.ramps

    @property
    def tones(self) -> int:
        return _TONES_PER_SAMPLE * self.samples * self.assumptions.tones

    @property
    def columns(self) -> int:
        return self.shifts * self.devices + self.tones

    @property
    def sectors(self) -> int:
        """How many groups of adjacent beams each AP is split into; 1 with independent antennas."""
        return min(self.antennas, _MOST_SECTORS) if self.assumptions.angular_spread_deg else 1

    @property
    def signatures(self) -> int:
        """The ways in which one device may arrive: each shift, from each sector's direction."""
        return self.sectors * self.shifts

    @property
    def looks(self) -> float:
        """How many independent looks at a device one antenna gives: more than 1 if the channel fades meanwhile."""
        if not self.assumptions.max_doppler:
            return 1.0
        return 1 / float((mode_powers(self.assumptions.max_doppler, self.pilot_length) ** 2).sum())

    @property
    def is_plain(self) -> bool:
        """Whether the columns are just the pilots, at independent antennas."""
        return self.columns == self.devices and self.sectors == 1

    def extra_floats(self, own_pilots: bool) -> int:
        """What the model adds to the working set of one AP in one scene, which may have its `own_pilots`."""
        if self.is_plain:
            return 0
        per_column = _FLOATS_PER_COLUMN + 10 * self.samples * own_pilots
        return self.sectors * per_column * self.columns + (self.sectors - 1) * 20 * self.samples**2

    def cycles(self, device: torch.device) -> Float[Tensor, " ramps"]:
        """Each ramp's cycles over the pilot: the centres of equal steps."""
        lowest, highest = self.ramp_range
        return lowest + _centres(self.ramps, device) * (highest - lowest)

    def symbols(self, device: torch.device) -> Float[Tensor, " delays"]:
        """Each delay, in symbols: all whole ones, or the centres of equal steps."""
        if self.has_fractional_delays:
            return _centres(self.delays, device) * self.assumptions.max_delay
        return torch.arange(self.delays, dtype=torch.float64, device=device)

    def _pulse(self, times: Tensor) -> Tensor:
        rolloff = self.assumptions.rolloff
        return (times == 0).double() if rolloff is None else raised_cosine(times, rolloff)

    def operator(self, pilots: Pilots, device: torch.device) -> Operator:
        """A. It keeps the structure of the pilots, so that DFT pilots need no matrix."""
        operator = as_operator(pilots)
        if self.ramps > 1:
            operator = Ramped(operator, ramps(self.cycles(device), self.pilot_length))
        if self.delays > 1:
            operator = Shifted.in_time(operator, self.symbols(device), self.samples, self._pulse)
        if isinstance(pilots, Tensor) and self.samples < self.pilot_length + self.assumptions.max_delay:
            operator = Dense(self._without_empty_columns(operator.matrix(pilots.dtype)))
        if self.assumptions.max_doppler:
            shifts = torch.from_numpy(doppler_shifts(self.assumptions.max_doppler, self.samples / self.pilot_length))
            rays = ramps(shifts.to(device) * self.samples / self.pilot_length, self.samples)
            operator = Faded(operator, rays / math.sqrt(len(rays)))
        return Stacked((operator, Dense(self.tone_columns(device)))) if self.tones else operator

    def arrived(
        self, pilots: Complex[Tensor, "*batch length count"], delays: Float[Tensor, "*batch count"], cycles: Tensor
    ) -> Complex[Tensor, "*batch samples count"]:
        """Columns off the grid: each of these pilots at its own delay, in symbols, and under its own ramp."""
        if self.ramps > 1:
            pilots = pilots * ramps(cycles, self.pilot_length).mT
        if self.delays == 1:
            return pilots
        lags = torch.arange(1 - self.pilot_length, self.samples, device=pilots.device)
        pulses = torch.fft.fft(self._pulse(lags[:, None] - delays[..., None, :]), dim=-2)
        return torch.fft.ifft(torch.fft.fft(pilots, len(lags), -2) * pulses, dim=-2)[..., self.pilot_length - 1 :, :]

    def require_room(self, observation: Observation) -> None:
        """Raise if the likelihood on all columns would not fit in memory."""
        if self.assumptions.needs_signatures:
            floats = (
                2 * _COPIES * self.samples if isinstance(observation.compact_pilots, Tensor) else _FLOATS_PER_COLUMN
            )
            require_memory(
                floats * self.columns * observation.precision.itemsize,
                f"{self.assumptions.describe()} makes a grid of {self.shifts:,} signatures for each of "
                f"{self.devices:,} devices. Its {self.columns:,} columns",
                "Allow for less, and check the units; or use detector=pursuit.",
            )

    def _without_empty_columns(self, matrix: Tensor) -> Tensor:
        """A pilot that starts with zeros can be shifted out of a short window. No power may hide in such a column."""
        by_delay = matrix.unflatten(-1, (self.delays, -1))
        return torch.where((by_delay != 0).any(-3, keepdim=True), by_delay, by_delay[..., :1, :]).flatten(-2)

    def tone_columns(self, device: torch.device) -> Complex[Tensor, "samples tones"]:
        count = partial(torch.arange, dtype=torch.float64, device=device)
        tones = (2j * math.pi / self.tones * count(self.samples)[:, None] * count(self.tones)).exp()
        on_subcarriers = self.assumptions.subcarrier_spacing_hz is not None
        return torch.fft.fft(tones, dim=0, norm="ortho") if on_subcarriers else tones

    def overlap(self, device: torch.device) -> Float[Tensor, "shifts shifts"] | None:
        """|sᴴ s'|² / L² between two shifts of a random pilot; None if no two are alike."""
        if self.ramps == 1 and not self.has_fractional_delays:
            return None
        cycles, symbols = self.cycles(device), self.symbols(device)
        times = torch.arange(self.pilot_length, device=device) / self.pilot_length
        of_ramps = (2j * math.pi * (cycles[:, None] - cycles)[..., None] * times).exp().mean(-1).abs()
        return torch.kron(self._pulse(symbols[:, None] - symbols), of_ramps).square()

    def per_device(self, values: Float[Tensor, "*batch columns"]) -> Float[Tensor, "*batch shifts devices"]:
        """The values of each device's columns. Those of the tones, and of any columns after them, are left out."""
        return values[..., : self.shifts * self.devices].unflatten(-1, (self.shifts, self.devices))

    def per_column(self, values: Tensor, tones: float | bool) -> Float[Tensor, "*batch columns"]:
        """Each device's value, [..., devices], at each of its columns; and `tones` at the others."""
        return pad(values.tile(self.shifts), (0, self.tones), value=tones)


def _centres(count: int, device: torch.device) -> Tensor:
    """Of `count` equal steps from 0 to 1."""
    return (torch.arange(count, dtype=torch.float64, device=device) + 0.5) / count
