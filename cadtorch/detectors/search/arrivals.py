"""What a search returns."""

from dataclasses import dataclass, field

import numpy as np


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

    def __len__(self) -> int:
        return len(self.index)
