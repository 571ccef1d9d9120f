"""The search of a recording, and the pursuit on random-access occasions."""

import math
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import cadtorch
from benchmarks.measure import Figure, fastest, peak_memory

_RATE_HZ, _MAX_OFFSET_HZ, _STEP_HZ = 4e6, 15e3, 500.0
_PERIOD, _PERIODS, _SATELLITES, _AMPLITUDE = 4000, 4, 6, 0.15
_SHORT = 2**20


def _sky(codes: Tensor) -> Tensor:
    """4 ms of GPS with six satellites."""
    time, generator = torch.arange(_PERIOD * _PERIODS) / _RATE_HZ, torch.Generator().manual_seed(0)
    samples = torch.randn(len(time), dtype=torch.complex64, generator=generator)
    for n in range(_SATELLITES):
        turn = torch.exp(2j * math.pi * (1700 * n - 4000) * time)
        samples += _AMPLITUDE * codes[:, 5 * n].roll(611 * n).repeat(_PERIODS) * turn
    return samples


def _correlate(samples: Tensor, codes: Tensor) -> Tensor:
    """A plain FFT correlator: each code's highest power over offsets and delays, summed over the periods."""
    time, spectra, peaks = torch.arange(len(samples)) / _RATE_HZ, torch.fft.fft(codes.T).conj()[:, None], []
    for offset in np.arange(-_MAX_OFFSET_HZ, _MAX_OFFSET_HZ + 1, _STEP_HZ):
        turned = torch.fft.fft((samples * torch.exp(-2j * math.pi * offset * time)).view(_PERIODS, -1))
        peaks.append(torch.fft.ifft(turned * spectra).abs().square().sum(1).amax(-1))
    return torch.stack(peaks).amax(0)


def _search_file(device: torch.device, path: Path) -> None:
    recording, family = cadtorch.io.read_recording(path, sample_rate_hz=1.92e6), cadtorch.waveforms("lte_pss", 1.92e6)
    cadtorch.search(recording.samples, family.samples, sample_rate_hz=1.92e6, max_offset_hz=15e3, progress=False)


def _growth(device: torch.device) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{factor}.cf32") for factor in (1, 10)]
        for path in paths:
            np.random.default_rng(0).standard_normal(2 * _SHORT * int(path.stem), np.float32).tofile(path)
        short, long = fastest([partial(_search_file, device, path) for path in paths], device, 1)
        small, large = (peak_memory(_search_file, device, path)[1] for path in paths)
    yield Figure("Search time at ten times the length", long / short, "x", 12, detail=f"{long:.1f} s")
    yield Figure("Search memory at ten times the length", large / small, "x", 1.5, detail=f"{large / 1e6:.0f} MB")


def recordings(device: torch.device) -> Iterator[Figure]:
    """Recordings are searched on the CPU."""
    cpu, codes = torch.device("cpu"), cadtorch.waveforms("gps_ca", _RATE_HZ).samples
    options: Any = {"sample_rate_hz": _RATE_HZ, "max_offset_hz": _MAX_OFFSET_HZ, "period": _PERIOD, "progress": False}
    search = partial(cadtorch.search, samples := _sky(codes), codes, **options)
    ours, plain = fastest([search, partial(_correlate, samples, codes)], cpu, 3)
    detail = f"{ours:.2f} s against {plain:.2f}; {len(search())} arrivals of {_SATELLITES}"
    yield Figure("GPS search over a plain FFT correlator", ours / plain, "x", 3, detail=detail)
    yield from _growth(cpu)

    occasions = cadtorch.scenarios.prach().sample(32, device=device).observation
    pursuit, grid = fastest([partial(kind(), occasions) for kind in (cadtorch.Pursuit, cadtorch.MLLocal)], device, 2)
    detail = f"{1e3 * pursuit / occasions.scenes:.1f} ms an occasion"
    yield Figure("pursuit faster than ml_local, prach", grid / pursuit, "x", detail=detail)
