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
from cadtorch._core.draws import Draws
from cadtorch._engine.signal.sequences.prach import CELL_PREAMBLES, numbering, preamble_spectra
from cadtorch.detectors.prach.conformance import Case
from cadtorch.detectors.prach.formats import FORMATS

_RATE_HZ, _MAX_OFFSET_HZ, _STEP_HZ = 4e6, 15e3, 500.0
_PERIOD, _PERIODS, _SATELLITES, _AMPLITUDE = 4000, 4, 6, 0.15
_SHORT, _OCCASIONS = 2**21, 1000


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
        paths = [Path(folder, f"{factor}.ci16") for factor in (1, 10)]
        for path in paths:
            np.random.default_rng(0).normal(0, 999, 2 * _SHORT * int(path.stem)).astype(np.int16).tofile(path)
        short, long = fastest([partial(_search_file, device, path) for path in paths], device, 1)
        small, large = (peak_memory(_search_file, device, path)[1] for path in paths)
    yield Figure("Search time at ten times the length", long / short, "x", 12, detail=f"{long:.1f} s")
    yield Figure("Search memory at ten times the length", large / small, "x", 1.5, detail=f"{large / 1e6:.0f} MB")


def _three_receivers(device: torch.device) -> Figure:
    """5 s of a signal like DCF77's: one of 8 codes of 512 chips in each second, up to 3 ms apart at the receivers."""
    random, rate_hz = np.random.default_rng(0), 12_001
    codes = random.choice([-1.0, 1.0], (512, 8))[np.arange(9514) * 512 // 9514]
    samples = random.normal(size=(3, 1, 5 * rate_hz, 2)) @ [1, 1j]
    for ap, second in np.ndindex(3, 5):
        samples[ap, 0, second * rate_hz + 2400 + 9 * ap :][: len(codes)] += 0.5 * codes[:, 0]
    search = partial(cadtorch.search, waveforms=codes, sample_rate_hz=rate_hz, max_offset_hz=2.0, progress=False)
    three, one = fastest([partial(search, samples, max_skew_s=3e-3), partial(search, samples[0])], device, 3)
    return Figure("Search at three receivers over one", three / one, "x", 5, detail=f"{three:.2f} s")


def _prach(name: str, spacing_hz: float) -> Figure:
    """Every other occasion holds a preamble. The correlator adds the repeats, and takes each root's highest power."""
    case = Case(format=name, spacing_hz=spacing_hz, channel="AWGN", antennas=2)
    cell, layout, draws = case.cell, FORMATS[name], Draws(0, "benchmark", 0, _OCCASIONS)
    samples = case.noise(draws) + case.preamble(draws)[0] * (torch.arange(_OCCASIONS) % 2 / 2)[:, None, None, None]
    roots = np.unique(numbering(layout.length, cell.root_index, cell.cyclic_shift, CELL_PREAMBLES)[0])
    matched = torch.from_numpy(preamble_spectra(layout.length, roots, 0 * roots).T.conj()).to(samples)
    symbol = round(case.sample_rate_hz / spacing_hz)

    def correlate() -> Tensor:
        symbols = samples[..., round(layout.prefix * symbol) :].unflatten(-1, (layout.repeats, symbol))
        subcarriers = torch.fft.fft(symbols.sum(-2)).roll(layout.length // 2, -1)[..., None, : layout.length]
        powers = torch.fft.ifft(subcarriers * matched, symbol).abs().square().sum(2)
        return powers.amax(-1) / powers.mean(-1)

    ours, plain = fastest([partial(cell.detect, samples, case.sample_rate_hz), correlate], torch.device("cpu"))
    detail = f"{1e6 * ours / _OCCASIONS:.0f} µs an occasion"
    return Figure(f"PrachCell over a plain FFT correlator, format {name}", ours / plain, "x", 3, detail=detail)


def recordings(device: torch.device) -> Iterator[Figure]:
    """Recordings are searched on the CPU."""
    cpu, codes = torch.device("cpu"), cadtorch.waveforms("gps_ca", _RATE_HZ).samples
    options: Any = {"sample_rate_hz": _RATE_HZ, "max_offset_hz": _MAX_OFFSET_HZ, "period": _PERIOD, "progress": False}
    search = partial(cadtorch.search, samples := _sky(codes), codes, **options)
    ours, plain = fastest([search, partial(_correlate, samples, codes)], cpu, 3)
    detail = f"{ours:.2f} s against {plain:.2f}; {len(search())} arrivals of {_SATELLITES}"
    yield Figure("GPS search over a plain FFT correlator", ours / plain, "x", 2.5, detail=detail)
    yield _three_receivers(cpu)
    yield from _growth(cpu)
    yield from (_prach(name, spacing_hz) for name, spacing_hz in (("0", 1.25e3), ("B4", 30e3)))

    occasions = cadtorch.scenarios.prach().sample(32, device=device).observation
    pursuit, grid = fastest([partial(kind(), occasions) for kind in (cadtorch.Pursuit, cadtorch.MLLocal)], device, 2)
    detail = f"{1e3 * pursuit / occasions.scenes:.1f} ms an occasion"
    yield Figure("pursuit faster than ml_local, prach", grid / pursuit, "x", detail=detail)
