"""Time to equal accuracy: `ml_local` against coordinate descent, on the same scenes and the same threads."""

from collections.abc import Callable, Iterator
from functools import partial

import numba
import numpy as np
import torch
from threadpoolctl import threadpool_limits

import cadtorch
from benchmarks.coordinate import with_numba, with_numpy
from benchmarks.measure import Figure, fastest
from cadtorch import scenarios
from cadtorch._tools.evaluation.histogram import Histogram

_SLACK = 1.1
"""Equal accuracy is a best AER within this factor of the converged one."""
_CONVERGED = 12
_NUMPY_SCENES = 2


def _fewest(aer: Callable[[int], float], goal: float) -> int:
    for count in range(1, 3 * _CONVERGED):
        if aer(count) <= goal:
            return count
    raise RuntimeError(f"A solver never reached the AER of {goal:.4f}.")


def _race(name: str, scenario: scenarios.Scenario, scenes: int, device: torch.device) -> Iterator[Figure]:
    scene = scenario.sample(scenes)
    observation, active = scene.observation.to(device), scene.active
    assert scene.observation.y is not None and active is not None
    y, pilots = scene.observation.y[:, 0].numpy(), scene.observation.pilots.numpy()
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(scenario.devices), (3 * _CONVERGED, 1)), axis=1)

    def aer(scores: np.ndarray | torch.Tensor) -> float:
        return Histogram.of(torch.as_tensor(scores), active).least_aer()

    goal = _SLACK * aer(with_numba(y, pilots, orders[:_CONVERGED]))
    sweeps = _fewest(lambda count: aer(with_numba(y, pilots, orders[:count])), goal)
    steps = _fewest(lambda count: aer(cadtorch.MLLocal(iterations=count)(observation).scores), goal)
    plain = partial(with_numpy, y[:_NUMPY_SCENES], pilots, orders[:sweeps])
    compiled = partial(with_numba, y, pilots, orders[:sweeps])
    np.testing.assert_allclose(plain(), compiled()[:_NUMPY_SCENES], atol=2e-3)
    ours, numba_time, numpy_time = fastest(
        [partial(cadtorch.MLLocal(iterations=steps), observation), compiled, plain], device, 3
    )
    ours, numba_time, numpy_time = ours / scenes, numba_time / scenes, numpy_time / _NUMPY_SCENES
    detail = f"{1e3 * ours:.2f} ms a scene in {steps} steps, against {1e3 * numba_time:.2f} in {sweeps} sweeps"
    yield Figure(f"Faster than Numba, {name}", numba_time / ours, "x", at_least=3, detail=detail)
    yield Figure(
        f"Faster than NumPy, {name}", numpy_time / ours, "x", at_least=30, detail=f"{1e3 * numpy_time:.0f} ms a scene"
    )


def race(device: torch.device) -> Iterator[Figure]:
    numba.set_num_threads(min(torch.get_num_threads(), numba.get_num_threads()))
    sizes = {"devices": 4096, "active": 300, "pilot_length": 100, "antennas": 300}
    codebook = scenarios.single_cell(**sizes, gain_law="equal", pilots="unit_modulus", snr_db=-15.2)  # Eb/N0 = 0 dB
    with threadpool_limits(1, "blas"):  # NumPy's products are too small for threads, and faster without
        yield from _race("single_cell", scenarios.single_cell(), 256, device)
        yield from _race("4,096 codewords", codebook, 32, device)
