"""DFT pilots, which the kernel handles by FFT, against random ones."""

from collections.abc import Iterator
from functools import partial

import torch

import cadtorch
from benchmarks.measure import Figure, fastest, peak_memory, seconds
from cadtorch import scenarios
from cadtorch.unsourced import Receiver, UnsourcedScenario

_KINDS = ("gaussian", "dft")


def _cell(devices: int, pilot_length: int, active: int, antennas: int, pilots: str) -> scenarios.Scenario:
    sizes = {"devices": devices, "pilot_length": pilot_length, "active": active, "antennas": antennas}
    return scenarios.single_cell(**sizes, pilots=pilots, gain_law="equal", snr_db=-10.0)


def _speed_up(sizes: tuple[int, int, int, int], scenes: int, rounds: int, target: int, device: torch.device) -> Figure:
    """Whole calls of `cad` on one AP, set-up included."""
    detector, batches = cadtorch.CAD(), [_cell(*sizes, kind).sample(scenes, device=device) for kind in _KINDS]
    results = {}

    def detect(index: int) -> None:
        results[index] = detector(batches[index].observation)

    dense, fourier = fastest([partial(detect, 0), partial(detect, 1)], device, rounds)
    rates = [cadtorch.error_rates(results[index], each.active)["aer_best"] for index, each in enumerate(batches)]
    detail = f"{fourier / scenes:.3g} s a scene against {dense / scenes:.3g}; AER {rates[1]:.4f} against {rates[0]:.4f}"
    what = f"DFT faster than Gaussian pilots, N = {sizes[0]:,}, L = {sizes[1]}"
    return Figure(what, dense / fourier, "x", at_least=target, detail=detail)


def _million_misses(device: torch.device) -> Figure:
    scene = _cell(2**20, 512, 1000, 64, "dft").sample(1, device=device)
    assert scene.active is not None
    found = scene.active[0, cadtorch.CAD()(scene.observation).scores[0].topk(1000).indices].sum()
    return Figure("Per cent missed at N = 2²⁰, with top_k", 100 - int(found) / 10, "")


def _million(device: torch.device) -> None:
    cadtorch.CAD()(_cell(2**20, 512, 1000, 64, "dft").sample(1, device=device).observation)


def _frame(scenario: UnsourcedScenario, device: torch.device) -> tuple[float, float]:
    """The seconds that one frame takes to decode, and its P_e, averaged over the APs."""
    frames, receiver, decoded = scenario.sample(1, device=device), Receiver(cadtorch.CAD(), scenario.code), []
    took = seconds(lambda: decoded.append(receiver(frames.observation)), device)
    assert frames.messages is not None
    sent, lists = set(frames.messages[0]), [set(each) for each in decoded[0].messages[0]]
    errors = [len(sent - found) / len(sent) + len(found - sent) / max(len(found), 1) for found in lists]
    return took, sum(errors) / len(errors)


def fourier(device: torch.device) -> Iterator[Figure]:
    yield _speed_up((4096, 100, 300, 300), 32, 3, 5, device)
    yield _speed_up((65_536, 256, 500, 64), 1, 1, 50, device)

    peak = []
    took = seconds(lambda: peak.append(peak_memory(_million, device)[1]), device)
    yield Figure("N = 2²⁰, L = 512, K = 1,000, one AP", peak[0] / 1e9, "GB", 2, detail=f"{took:.0f} s with start-up")

    yield _million_misses(device)

    (dense, dense_error), (fast, error) = (
        _frame(scenario, device) for scenario in (UnsourcedScenario(), UnsourcedScenario(pilots="dft"))
    )
    detail = f"{fast:.1f} s against {dense:.1f}; P_e {error:.4f} against {dense_error:.4f}"
    yield Figure("A frame of unsourced_paper, faster with a DFT codebook", dense / fast, "x", at_least=3, detail=detail)
