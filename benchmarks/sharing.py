"""The memory of one large network, in one process and with its APs shared among ranks."""

import math
import multiprocessing
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

import cadtorch
from benchmarks.measure import Figure, peak_bytes
from cadtorch import scenarios
from cadtorch._tools.evaluation.ranks import Ranks, joined
from cadtorch._tools.evaluation.trials import Trial

_APS, _DEVICES, _ITERATIONS = 2000, 10_000, 3
"""Large enough that freed arrays go back to the system, so that the peak is the work's and not the allocator's."""
_RANKS = 2
_CPU = torch.device("cpu")


def _errors(aps: int, devices: int) -> int:
    """Draw, detect and tally one scene, as evaluate.py does."""
    scenario = scenarios.urban(aps=aps, devices=devices, active=devices // 20, radius_m=1800 * math.sqrt(aps / 20))
    trial = Trial(name="cad", label="cad", detector=cadtorch.CAD(iterations=_ITERATIONS), history=True).uncalibrated()
    return int(trial.measure(scenario.sample(1, share_aps=True), None).errors)


def _rank(ranks: Ranks) -> tuple[float, int]:
    """The bytes beyond start-up, and the errors. A tiny network first loads the libraries' code."""
    with joined(_CPU, ranks):
        _errors(8, 40)
        start = peak_bytes(_CPU)
        errors = _errors(_APS, _DEVICES)
        return peak_bytes(_CPU) - start, errors


def _largest(size: int) -> tuple[float, int]:
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(size, multiprocessing.get_context("spawn")) as pool,
    ):
        meeting = (Path(folder) / "meeting").as_uri()
        return max(pool.map(_rank, [Ranks(rank, size, rank, size, meeting) for rank in range(size)]))


def sharing(device: torch.device) -> Iterator[Figure]:
    """On the CPU whatever the device, since two ranks would need two GPUs."""
    (alone, errors), (each, shared_errors) = _largest(1), _largest(_RANKS)
    detail = (
        f"{each / 1e6:.0f} MB against {alone / 1e6:.0f} MB on the CPU, at B = {_APS:,} and N = {_DEVICES:,}; "
        f"{shared_errors} errors against {errors}"
    )
    yield Figure(f"Memory per rank, with the APs shared among {_RANKS}", each / alone, "x", 0.6, detail=detail)
