"""`search`: known waveforms at unknown delays and frequency offsets, in a recording of any length."""

import math
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from cadtorch._core.errors import InputError, check_number
from cadtorch._core.precision import full_precision
from cadtorch._core.progress_bar import progress_bar
from cadtorch.detectors.search.arrivals import Arrivals, Surface
from cadtorch.detectors.search.block import Block, read
from cadtorch.detectors.search.doubts import ambiguous_shift, better_offset
from cadtorch.detectors.search.plan import Plan
from cadtorch.detectors.search.rounds import pursue_block
from cadtorch.detectors.search.scan import Scan
from cadtorch.detectors.search.tracks import Tracks
from cadtorch.detectors.search.waveforms import Waveforms

_CALLER = 5
"""The stack level of the code that calls `search`, beyond its decorators."""


def _plan(
    shape: tuple[int, ...],
    waveforms: Any,
    rate: float,
    max_offset_hz: float,
    max_skew_s: float | None,
    period: float | None,
    false_alarm: float,
) -> Plan:
    check_number("sample_rate_hz", rate, 0, above=True)
    check_number("max_offset_hz", max_offset_hz, 0, rate / 2)
    check_number("false_alarm", false_alarm, 0, 0.9, above=True)
    if not 1 <= len(shape) <= 3 or 0 in shape:
        raise InputError(
            f"samples has shape {list(shape)}, but it must be [samples], [antennas, samples] or "
            "[aps, antennas, samples]."
        )
    known = Waveforms(waveforms)
    if shape[-1] < known.length:
        raise InputError(
            f"samples has shape {list(shape)}, so the recording has {shape[-1]:,} samples, fewer than the waveforms' "
            f"{known.length:,}. Time must be the last axis of samples, and the first of waveforms."
        )
    if period is not None:
        check_number("period", period, 0, above=True)
        if period < known.length - 1:
            raise InputError(
                f"period is {period:g}, but the waveforms have {known.length:,} samples. Give it in samples."
            )
    period = None if period is None else float(period)
    if max_skew_s is not None:
        check_number("max_skew_s", max_skew_s, 0, known.length / rate)
    aps, antennas = shape[0] if len(shape) == 3 else 1, math.prod(shape[:-1])
    skew = None if max_skew_s is None else float(max_skew_s * rate)
    return Plan(known, shape[-1], aps, antennas, float(max_offset_hz / rate), skew, period, float(false_alarm))


@full_precision
@torch.no_grad()
def search(
    samples: Any,
    waveforms: Any,
    sample_rate_hz: float,
    *,
    max_offset_hz: float = 0.0,
    max_skew_s: float | None = None,
    period: float | None = None,
    false_alarm: float = 1e-3,
    progress: bool | Callable[[float], None] | None = None,
) -> Arrivals:
    """Find each arrival of known waveforms in a recording, with its delay and frequency offset.

    The model is y(t) = Σ_k h_k s_k(t − τ_k) exp(2πj ν_k t) + noise. The amplitude h_k may differ at each antenna and
    in each repeat. The noise may be coloured and unsteady, and hold tones and other signals.

    Args:
        samples: [samples], [antennas, samples] or [aps, antennas, samples], NumPy or torch. It is read in blocks, as
            `samples[..., start:stop]`, so it may be a memory map. Runs of exact zeros count as missing.
        waveforms: [length, N], at the same rate and of any power.
        sample_rate_hz: the rate of both.
        max_offset_hz: search frequency offsets within ± this.
        max_skew_s: the most by which an arrival's delays at two APs differ. By default 4.5 / bandwidth.
        period: the waveforms repeat every so many samples, which need not be a whole number.
        false_alarm: the chance of any false arrival in the whole search.
        progress: whether to show a bar, or a function that takes the share of the work done. By default, a long
            search shows a bar in a terminal.
    """
    samples = samples if hasattr(samples, "shape") else np.asarray(samples)
    plan = _plan(tuple(samples.shape), waveforms, sample_rate_hz, max_offset_hz, max_skew_s, period, false_alarm)
    tracks, surface = Tracks(plan), Surface(plan)
    shown = len(plan.parts) > 1 and sys.stderr.isatty() if progress is None else progress is True
    with progress_bar(shown) as bar:
        for part in plan.parts:
            span = plan.with_overlap(part)
            block, scan = Block(read(samples, span), plan), Scan(plan, len(span))
            if block.valid.any():
                sightings, powers = pursue_block(block, scan)
                tracks.add(sightings, span.start, part)
                surface.add(powers, scan.bin_delays() + span.start)
            (progress if callable(progress) else bar)(part.stop / plan.samples)
    found = tracks.arrivals()
    doubts = [ambiguous_shift(plan.waveforms, found[0].path.waveform if found else 0)]
    if found:
        doubts.append(better_offset(samples, plan, found[0].path, sample_rate_hz))
    for doubt in filter(None, doubts):
        warnings.warn(doubt, stacklevel=_CALLER)

    ap_snr = np.array([each.ap_snr for each in found]).reshape(-1, plan.aps)
    lags = np.array([each.path.lags or [0.0] * plan.aps for each in found]).reshape(-1, plan.aps)
    index, start, offset, drift = np.array([each.path[:4] for each in found]).reshape(-1, 4).T
    best_lag = np.take_along_axis(lags, np.nan_to_num(ap_snr).argmax(1, keepdims=True), 1)
    start, lags = start + best_lag[:, 0], lags - best_lag
    delay = start if period is None else start % period
    return Arrivals(
        index=index.astype(np.int64),
        delay_s=delay / sample_rate_hz,
        offset_hz=offset * sample_rate_hz,
        snr_db=10 * np.log10([each.snr for each in found]),
        time_s=start / sample_rate_hz,
        drift_ppm=1e6 * drift,
        surface_db=surface.decibels(),
        surface_offset_hz=np.array(plan.offsets) * sample_rate_hz,
        surface_delay_s=surface.delays() / sample_rate_hz,
        ap_delay_s=np.where(np.isnan(ap_snr), np.nan, delay[:, None] + lags) / sample_rate_hz,
        ap_snr_db=10 * np.log10(ap_snr),
        warnings=list(filter(None, doubts)),
    )
