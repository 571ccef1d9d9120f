"""What a search returns: the arrivals, and a picture of the correlation whose size does not grow with the recording."""

from dataclasses import dataclass, field

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch.detectors.search.plan import Plan

_MOST_COLUMNS = 512


@dataclass(frozen=True, eq=False)
class Arrivals:
    """The waveforms found in a recording. Each array has one entry per arrival, the strongest first."""

    index: np.ndarray
    """Which waveform arrived: its column in `waveforms`."""
    delay_s: np.ndarray
    """When its strongest path starts, from the first sample, at the AP that hears it best. With a period, this is
    within one period."""
    offset_hz: np.ndarray
    """Its frequency offset."""
    snr_db: np.ndarray
    """Its power per sample over that of the noise, averaged over the antennas."""
    time_s: np.ndarray
    """The start of the copy whose delay is given. With a period, that copy is near the recording's middle."""
    drift_ppm: np.ndarray
    """With a period, how much further apart than the period its copies are."""
    surface_db: np.ndarray = field(repr=False)
    """[offsets, delays]: correlation power over the noise before any cancellation, the largest of any waveform."""
    surface_offset_hz: np.ndarray = field(repr=False)
    """The offset of each row of `surface_db`."""
    surface_delay_s: np.ndarray = field(repr=False)
    """The middle of each of its columns."""
    ap_delay_s: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    """[arrivals, aps]: `delay_s` at each AP. Delays that noise could make differ are given as one."""
    ap_snr_db: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    """[arrivals, aps]: `snr_db` at each AP. Both are NaN for an AP that recorded none of the arrival."""
    warnings: list[str] = field(default_factory=list)
    """Reasons to doubt the list."""

    def __len__(self) -> int:
        return len(self.index)


class Surface:
    """The largest power that any block saw in each bin of delay and offset."""

    def __init__(self, plan: Plan) -> None:
        self._span = plan.period or plan.samples
        self._periodic = plan.period is not None
        self._columns = max(min(_MOST_COLUMNS, int(self._span / plan.cell)), 1)
        self._powers = torch.ones(len(plan.offsets), self._columns)

    def add(self, powers: Float[Tensor, "offsets bins"], delays: Float[Tensor, " bins"]) -> None:
        delays = delays % self._span if self._periodic else delays
        columns = (delays / self._span * self._columns).long().clamp(0, self._columns - 1)
        self._powers.scatter_reduce_(1, columns.expand_as(powers), powers, "amax")

    def delays(self) -> np.ndarray:
        return (np.arange(self._columns) + 0.5) * self._span / self._columns

    def decibels(self) -> np.ndarray:
        return 10 * self._powers.log10().numpy()
