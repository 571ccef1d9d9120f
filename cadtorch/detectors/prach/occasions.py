"""Cuts a recording into PRACH occasions, and lists their preambles as a search lists its arrivals."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cadtorch._core.errors import InputError, check_number
from cadtorch.detectors.prach.cell import PrachCell
from cadtorch.detectors.prach.formats import samples_in
from cadtorch.detectors.search.arrivals import Arrivals

_SAMPLES_AT_ONCE = 2**20


def occasion_starts(
    cell: PrachCell, samples: int, rate_hz: float, start_s: float, period_s: float | None
) -> np.ndarray:
    """In seconds, for each occasion whose preamble lies whole in a recording of so many samples."""
    check_number("family.start_s", start_s, 0)
    spare_s = (samples - samples_in(cell.duration_s, rate_hz) + 0.5) / rate_hz - start_s
    if spare_s <= 0:
        raise InputError(
            f"Format {cell.format} lasts {1e3 * cell.duration_s:.4g} ms from family.start_s={start_s:g}, but the "
            f"recording ends after {1e3 * samples / rate_hz:.4g} ms. Times are in seconds."
        )
    if period_s is None:
        return np.array([start_s])
    check_number("family.period_s", period_s, 0, above=True)
    if period_s < cell.duration_s - 1 / rate_hz:
        raise InputError(f"family.period_s is {period_s:g}, but format {cell.format} lasts {cell.duration_s:.4g} s.")
    return start_s + period_s * np.arange(math.ceil(spare_s / period_s))


def _found(
    cell: PrachCell, samples: Any, rate_hz: float, starts_s: np.ndarray, **options: float
) -> Iterator[tuple[np.ndarray, ...]]:
    """For a few occasions at a time: each preamble's occasion and index, and its delays and SNRs at the APs."""
    length, firsts = samples_in(cell.duration_s, rate_hz), np.round(starts_s * rate_hz).astype(int)
    at_once = max(_SAMPLES_AT_ONCE // (length * math.prod(samples.shape[:-1])), 1)
    for done in range(0, len(firsts), at_once):
        cut = np.stack([samples[..., first : first + length] for first in firsts[done : done + at_once]])
        found = cell.detect(cut if cut.ndim == 4 else cut[:, None], rate_hz, **options)
        occasion, index = found.detected.numpy().nonzero()
        rounding_s = (firsts / rate_hz - starts_s)[done + occasion, None]
        delay_s, snr_db = (each.numpy()[occasion, :, index] for each in (found.delay_s, found.snr_db))
        yield done + occasion, index, delay_s + rounding_s, snr_db


def search_occasions(
    cell: PrachCell, samples: Any, rate_hz: float, starts_s: np.ndarray, **options: float
) -> tuple[np.ndarray, Arrivals]:
    """Each preamble's occasion, and the preambles in the order of time. A delay counts from its occasion's start.

    Args:
        samples: [antennas, samples] or [aps, antennas, samples]. Only the occasions are read.
        options: those of `PrachCell.detect`.
    """
    parts = zip(*_found(cell, samples, rate_hz, starts_s, **options), strict=True)
    occasion, index, ap_delay_s, ap_snr_db = map(np.concatenate, parts)
    delay_s = ap_delay_s[np.arange(len(index)), np.nan_to_num(ap_snr_db, nan=-np.inf).argmax(1)]
    unknown, no_surface = np.full(len(index), np.nan), np.empty(0)
    return occasion, Arrivals(
        index=index,
        delay_s=delay_s,
        offset_hz=unknown,
        snr_db=10 * np.log10(np.nanmean(10 ** (ap_snr_db / 10), 1)),
        time_s=starts_s[occasion] + delay_s,
        drift_ppm=unknown,
        surface_db=no_surface,
        surface_offset_hz=no_surface,
        surface_delay_s=no_surface,
        ap_delay_s=ap_delay_s,
        ap_snr_db=ap_snr_db,
    )
