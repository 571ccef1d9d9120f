"""How many scenes a detector takes at a time."""

import torch

from cadtorch._core.batches import free_memory
from cadtorch._core.limits import require_memory
from cadtorch._core.observation import Observation
from cadtorch._engine.network.graph import Graph
from cadtorch._engine.runtime.algorithm import DEFAULT_MEMORY_MB, Algorithm
from cadtorch._engine.signal import SignalModel

_CACHE_BYTES = 2**27
"""On the CPU, larger chunks are slower."""
_SHARE_OF_FREE = 0.5
"""Of a GPU's free memory, the most that a chunk takes."""


def chunk_size(detector: Algorithm, observation: Observation, graph: Graph) -> int:
    """Raises if one scene is too large."""
    model = SignalModel.of(observation)
    extra, what = model.extra_floats(observation.compact_pilots.ndim == 3), f"{type(detector).__name__} on one scene"
    floats = observation.aps * (detector.floats_per_ap(observation, graph.senders.shape[1]) + extra)
    size, cure = floats * observation.precision.itemsize, "Use fewer devices, APs or neighbours."
    if extra:
        what += f", with a grid of {model.signatures:,} signatures for each of {observation.devices:,} devices,"
        cure += f" Or allow for less than {observation.assumptions.describe()}."
    require_memory(size, what, cure)
    return max(1, int(_chunk_bytes(detector, observation.device) // size))


def _chunk_bytes(detector: Algorithm, device: torch.device) -> float:
    stated, free = detector.memory_mb * 1e6, free_memory(device)
    if free is None:
        return min(stated, _CACHE_BYTES) if device.type == "cpu" else stated
    return _SHARE_OF_FREE * free if detector.memory_mb == DEFAULT_MEMORY_MB else min(stated, _SHARE_OF_FREE * free)
