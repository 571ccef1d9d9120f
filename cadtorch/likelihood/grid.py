"""The columns that stand for a late or off-frequency pilot, and for a tone."""

import math
from typing import NamedTuple, Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from cadtorch.core.allowances import Allowances
from cadtorch.core.errors import InputError
from cadtorch.core.limits import require_memory
from cadtorch.core.observation import Observation

_OFFSETS_PER_CYCLE, _DELAYS_PER_CYCLE, _FEWEST_RAMPS = 4, 3, 3
_TONES_PER_SAMPLE = 8
"""A tone 40 dB over the noise leaks through a coarser grid."""
_COPIES = 4
"""Of all columns, while they are made and the kernel takes them in."""


def _phasor(turns: Tensor) -> Tensor:
    """exp(2πj turns)."""
    return torch.polar(torch.ones_like(turns), 2 * math.pi * turns)


class Grid(NamedTuple):
    """A device's signatures are its pilot under each of `ramps` phase ramps, shifted by each of `delays` symbols.

    A frequency offset is a rising ramp, and a delay on subcarriers a falling one, so the two share an axis. The ramps
    are the centres of equal steps from `lowest` to `highest`, in cycles over the pilot.
    """

    delays: int
    ramps: int
    lowest: float
    highest: float
    tones: int
    offsets: int
    """How many of the ramps are frequency offsets, which all APs share: all, or 1 where delays make them too."""

    @classmethod
    def of(cls, observation: Observation) -> Self:
        """The grid for an observation's allowances, unless it is too large to hold."""
        allowed, length = observation.allowances, observation.pilot_length
        lowest = -allowed.max_cfo - allowed.max_delay_s * (allowed.subcarrier_spacing_hz or 0) * length
        width = allowed.max_cfo - lowest
        density = _DELAYS_PER_CYCLE if allowed.max_delay_s else _OFFSETS_PER_CYCLE
        ramps = max(_FEWEST_RAMPS, math.ceil(round(min(width, 1e15) * density, 6))) if width else 1
        tones = _TONES_PER_SAMPLE * observation.samples * allowed.tones
        grid = cls(allowed.max_delay + 1, ramps, lowest, allowed.max_cfo, tones, 1 if allowed.max_delay_s else ramps)
        if allowed.needs_signatures:
            columns = grid.size * observation.devices + tones
            require_memory(
                _COPIES * columns * observation.samples * 2 * observation.precision.itemsize,
                f"{allowed.describe()} makes a grid of {grid.size:,} signatures for each of {observation.devices:,} "
                f"devices. Its {columns:,} columns",
                "Allow for less, and check the units.",
            )
        if width > length * (1 + 1e-9):
            raise InputError(
                f"{allowed.describe()} turns a pilot's phase through a range of {width:g} cycles, but {length} samples "
                f"tell only {length} apart. max_cfo is in cycles over the pilot, and max_delay_s in seconds, up to "
                "1 / subcarrier_spacing_hz."
            )
        return grid

    @property
    def size(self) -> int:
        """Q, the signatures of one device."""
        return self.delays * self.ramps

    def cycles(self, device: torch.device) -> Float[Tensor, " ramps"]:
        """Each ramp's cycles over the pilot, in float64."""
        steps = torch.arange(self.ramps, dtype=torch.float64, device=device)
        return self.lowest + (steps + 0.5) * ((self.highest - self.lowest) / self.ramps)

    def _ramps(self, length: int, device: torch.device) -> Complex[Tensor, "pilot_length ramps"]:
        return _phasor(torch.arange(length, device=device)[:, None] * self.cycles(device) / length)

    def widen(self, observation: Observation) -> Observation:
        """For the kernel: a normalised observation with no allowances, whose pilots are every device's first
        signature, then every device's second, and so on, and then the tones."""
        if not observation.allowances.needs_signatures:
            return observation
        candidates = observation.candidates
        if candidates is not None:
            candidates = pad(candidates.repeat(1, 1, self.size), (0, self.tones), value=True)
        plain = Allowances(unknown_noise=observation.allowances.unknown_noise)
        return observation.replace(pilots=self._columns(observation), candidates=candidates, allowances=plain)

    def _columns(self, observation: Observation) -> Complex[Tensor, "*scenes samples columns"]:
        pilots, samples = observation.pilots, observation.samples
        ramps = self._ramps(observation.pilot_length, pilots.device).to(pilots.dtype)
        turned = (pilots[..., None, :] * ramps[..., None]).flatten(-2)
        shifted = [pad(turned, (0, 0, delay, self.delays - 1))[..., :samples, :] for delay in range(self.delays)]
        # A pilot that starts with zeros can be shifted out of a short window. No power may hide in such a column.
        columns = [torch.where((each != 0).any(-2, keepdim=True), each, shifted[0]) for each in shifted]
        if self.tones:
            columns.append(self._tones(observation).to(pilots.dtype).expand(*pilots.shape[:-2], -1, -1))
        return torch.cat(columns, -1)

    def _tones(self, observation: Observation) -> Complex[Tensor, "samples tones"]:
        frequencies = torch.arange(self.tones, dtype=torch.float64, device=observation.device) / self.tones
        tones = _phasor(torch.arange(observation.samples, device=observation.device)[:, None] * frequencies)
        on_subcarriers = observation.allowances.subcarrier_spacing_hz is not None
        return torch.fft.fft(tones, dim=0, norm="ortho") if on_subcarriers else tones

    def overlap(self, observation: Observation) -> Float[Tensor, "ramps ramps"]:
        """|sᴴ s'|² / L² between two ramps on a pilot of constant modulus."""
        ramps = self._ramps(observation.pilot_length, observation.device)
        return ((ramps.mH @ ramps).abs() / len(ramps)).square().to(observation.precision)
