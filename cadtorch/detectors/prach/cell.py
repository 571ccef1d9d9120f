"""`PrachCell`: from the samples of random-access occasions to the preambles in them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from cadtorch._core.arrays import as_tensor
from cadtorch._core.errors import InputError, check_choice, check_number
from cadtorch._core.observation import Observation
from cadtorch._core.precision import full_precision
from cadtorch._engine.pursuit.significance import of_best, surprise
from cadtorch._engine.signal.sequences.prach import CELL_PREAMBLES, numbering, preamble_spectra
from cadtorch._engine.signal.sequences.sampling import require_rate
from cadtorch.detectors.prach.formats import FORMATS, Format, demodulated, samples_in
from cadtorch.detectors.prach.receiver import Heard, Receiver
from cadtorch.detectors.prach.zones import Zones

_COHERENT_CYCLES = 0.4
"""Symbols are added up while the largest offset turns their phase by at most this much. Beyond it, their powers are."""
_DELAY_SPREAD_S, _MOST_SPREAD = 3e-6, 12.0
"""The echoes that are fitted along with a path: this late, but at most so many lags. Later ones are fitted apart."""
_ON_TRIAL = 0.03
"""The least share of empty occasions in which a peak is cancelled on trial."""
_AIM = 0.6
"""The threshold aims at this share of `false_alarm`, so that an approximate law of the noise still keeps within it."""
_VALUES_AT_ONCE = 2**21
_LEAST_SNR = 1e-6


@dataclass(frozen=True, eq=False)
class Preambles:
    """What `PrachCell.detect` finds. The last axis is the preamble's index in the cell."""

    detected: Bool[Tensor, "occasions 64"]
    """Decided by all APs together."""
    delay_s: Float[Tensor, "occasions aps 64"]
    """The timing advance: the delay of the strongest path. NaN where the preamble is not detected."""
    snr_db: Float[Tensor, "occasions aps 64"]
    """On one subcarrier of one symbol, averaged over the antennas. NaN where the preamble is not detected."""


@dataclass(frozen=True, kw_only=True)
class PrachCell:
    """The 64 random-access preambles of an NR cell (3GPP TS 38.211, 6.3.3), and a receiver for them.

    Args:
        format: `0` to `3`, `A1` to `A3`, `B1` to `B4`, `C0` or `C2`.
        subcarrier_spacing_hz: of the preamble. Formats 0 to 3 have their own, and the others need it.
        root_index: the logical index of the first root, `prach-RootSequenceIndex`.
        cyclic_shift: N_CS, in samples of the sequence; not the index `zeroCorrelationZoneConfig`. 0 takes one preamble
            from each root.
        restricted_set: only the unrestricted set is supported.
        max_offset_hz: the largest frequency offset of a device, with its Doppler shift.
    """

    format: str
    subcarrier_spacing_hz: float | None = None
    root_index: int = 0
    cyclic_shift: int = 0
    restricted_set: str | None = None
    max_offset_hz: float = 500.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "format", str(self.format).upper())
        check_choice("format", self.format, FORMATS)
        if self.restricted_set and not str(self.restricted_set).lower().startswith("unrestricted"):
            raise InputError(
                f"restricted_set is {self.restricted_set!r}, but the restricted sets of type A and B, for high speeds, "
                "are not supported. They number their preambles differently from the unrestricted set."
            )
        allowed = self._layout.spacings_hz
        if self.subcarrier_spacing_hz is None and len(allowed) == 1:
            object.__setattr__(self, "subcarrier_spacing_hz", allowed[0])
        if self.subcarrier_spacing_hz not in allowed:
            raise InputError(
                f"Format {self.format} needs a subcarrier_spacing_hz of "
                f"{' or '.join(f'{each:g}' for each in allowed)}, not {self.subcarrier_spacing_hz!r}."
            )
        check_number("max_offset_hz", self.max_offset_hz, 0)
        if self.max_offset_hz > self._spacing_hz / 2:
            raise InputError(
                f"max_offset_hz is {self.max_offset_hz:g}, but beyond half a subcarrier, {self._spacing_hz / 2:g} Hz, "
                "one preamble looks like another. Correct the radio's own offset first."
            )
        numbering(self._layout.length, self.root_index, self.cyclic_shift, CELL_PREAMBLES)

    @property
    def _layout(self) -> Format:
        return FORMATS[self.format]

    @property
    def _spacing_hz(self) -> float:
        return float(self.subcarrier_spacing_hz or 0)

    @property
    def _lag_s(self) -> float:
        """One sample of the sequence."""
        return 1 / (self._layout.length * self._spacing_hz)

    @property
    def _run(self) -> int:
        """How many symbols are added up."""
        repeats, cycles = self._layout.repeats, self.max_offset_hz / self._spacing_hz
        runs = [run for run in range(1, repeats + 1) if repeats % run == 0]
        return max((run for run in runs if round(run * cycles, 9) <= _COHERENT_CYCLES), default=1)

    @property
    def duration_s(self) -> float:
        """Of a preamble with its prefix. `detect` needs this much of each occasion."""
        return (self._layout.prefix + self._layout.repeats) / self._spacing_hz

    def _subcarriers(self, samples: Any, sample_rate_hz: float) -> Iterator[Complex[Tensor, "part aps looks length"]]:
        """A few occasions at a time, so that `samples` may be a memory map."""
        layout, samples = self._layout, samples if hasattr(samples, "shape") else np.asarray(samples)
        check_number("sample_rate_hz", sample_rate_hz, 0, above=True)
        require_rate(f"Format {self.format}", sample_rate_hz, layout.length * self._spacing_hz)
        symbol, shape = float(sample_rate_hz) / self._spacing_hz, list(samples.shape)
        needed = samples_in(layout.prefix + layout.repeats, symbol)
        if len(shape) != 4 or 0 in shape or shape[-1] < needed:
            raise InputError(
                f"samples has shape {shape}, but it must be [occasions, aps, antennas, time]. At {sample_rate_hz:,.0f} "
                f"Hz, format {self.format} takes {needed:,} samples, from the start of its cyclic prefix."
            )
        lags = CELL_PREAMBLES * (self.cyclic_shift or layout.length)
        at_once = max(_VALUES_AT_ONCE // (shape[1] * (shape[2] * needed + lags)), 1)
        for first in range(0, shape[0], at_once):
            part = as_tensor("samples", samples[first : first + at_once, ..., :needed])
            if not part.is_complex():
                raise InputError(f"samples must be complex, I + jQ, but it holds {part.dtype}.")
            part = part.to(torch.promote_types(part.dtype, torch.complex64))
            amplitudes = demodulated(part, layout, symbol, layout.repeats // self._run).flatten(2, 3)
            if not (finite := amplitudes.sum((1, 2, 3)).isfinite()).all():
                raise InputError(
                    f"samples holds NaN or infinite values in occasion {first + int(finite.byte().argmin())}."
                )
            yield amplitudes

    def _listen(self, amplitudes: Complex[Tensor, "occasions aps looks length"], false_alarm: float) -> Heard:
        """With the rows as [occasions, aps]."""
        rows = amplitudes.flatten(0, 1)
        parts = torch.view_as_real(rows).flatten(2)
        scale = parts.amax(2).maximum(-parts.amin(2))  # float32 must hold the squares, whatever the samples' units
        scaled = (parts / torch.where(scale > 0, scale, 1)[..., None]).float().view(torch.complex64)
        trial_chance = 1 - (1 - _ON_TRIAL) * (1 - false_alarm) ** 2
        heard = _receiver(self, rows.device).listen(scaled, trial_chance, faint=amplitudes.shape[1] > 1)
        heard = heard._replace(noise=heard.noise * scale.double().square())
        return Heard(*(each.unflatten(0, amplitudes.shape[:2]) for each in heard))

    @full_precision
    @torch.no_grad()
    def detect(self, samples: Any, sample_rate_hz: float, false_alarm: float = 1e-3) -> Preambles:
        """Find the preambles in each occasion. The noise power need not be known, and may differ at each antenna.

        Args:
            samples: [occasions, aps, antennas, time], NumPy or torch. Time starts with the cyclic prefix, and the
                middle subcarrier lies at 0 Hz. What follows the preamble is ignored.
            sample_rate_hz: any rate that holds the preamble's band.
            false_alarm: the most that the chance of any false preamble in an occasion may be.
        """
        check_number("false_alarm", false_alarm, 0, 0.9, above=True)
        parts = [self._listen(each, false_alarm) for each in self._subcarriers(samples, sample_rate_hz)]
        heard = Heard(*map(torch.cat, zip(*parts, strict=True)))
        nats, aps = heard.surprise[:, 0], heard.surprise.shape[1]
        if aps > 1:  # a device may be near one AP, or faint at all of them
            live = (heard.noise.amax(-1) > 0).sum(1, keepdim=True).clamp_min(1)
            together = surprise(heard.surprise.sum(1), live)
            nats = of_best(together.maximum(of_best(heard.surprise.amax(1).double(), live)), live.clamp_max(2))
        detected = nats > math.log(CELL_PREAMBLES / -math.log1p(-_AIM * false_alarm))
        unknown = ~detected[:, None] | (heard.noise.amax(-1, keepdim=True) == 0)
        snr_db = 10 * (heard.snr / self._run).clamp_min(_LEAST_SNR).log10()
        return Preambles(
            detected=detected,
            delay_s=(heard.delay * self._lag_s).masked_fill(unknown, math.nan),
            snr_db=snr_db.masked_fill(unknown, math.nan),
        )

    @full_precision
    @torch.no_grad()
    def observation(self, samples: Any, sample_rate_hz: float, **known: Any) -> Observation:
        """The occasions as scenes for any detector, in which each preamble is a device.

        y holds the subcarriers, and the noise power is what `detect` leaves. All APs are neighbours.

        Args:
            samples: as for `detect`.
            sample_rate_hz: as for `detect`.
            known: arguments of `Observation`, such as `noise_power` or a shorter `max_delay_s`.
        """
        parts, length = list(self._subcarriers(samples, sample_rate_hz)), self._layout.length
        y = torch.cat(parts).mT
        noise = torch.cat([self._listen(each, _ON_TRIAL).noise.mean(-1) for each in parts])
        zones = _receiver(self, y.device).zones
        pilots = preamble_spectra(length, *numbering(length, self.root_index, self.cyclic_shift, CELL_PREAMBLES))
        arguments: dict[str, Any] = {
            "noise_power": torch.where(noise > 0, noise, 1),
            "subcarrier_spacing_hz": self._spacing_hz,
            "max_delay_s": min(zones.width - zones.early, self._layout.prefix * length) * self._lag_s,
        }
        if "ap_positions" not in known:
            arguments["adjacency"] = 1 - np.eye(y.shape[1])
        return Observation(y, torch.from_numpy(pilots).to(y), **(arguments | known))


@lru_cache(maxsize=16)
def _receiver(cell: PrachCell, device: torch.device) -> Receiver:
    layout, spread = cell._layout, min(_DELAY_SPREAD_S / cell._lag_s, _MOST_SPREAD)
    zones = Zones(layout.length, cell.root_index, cell.cyclic_shift, spread, device)
    return Receiver(zones, cell.max_offset_hz / cell._spacing_hz, layout.prefix * layout.length, cell._run)
