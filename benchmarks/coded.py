"""The coded unsourced receiver: a frame's time, and the memory of the heaviest load."""

from collections.abc import Iterator

import torch

from benchmarks.measure import Figure, fastest, peak_memory
from cadtorch._core.limits import GB
from cadtorch.unsourced import CodedReceiver, CodedScenario

_TIMED = CodedScenario(active=300, ebn0_db=-12.3)
_HEAVIEST = CodedScenario(active=800, ebn0_db=-11.4)
_FRAMES = 2


def _decode_heaviest(device: torch.device) -> None:
    CodedReceiver(_HEAVIEST.code)(_HEAVIEST.sample(1, device=device).observation)


def coded(device: torch.device) -> Iterator[Figure]:
    """At 3,200 channel uses, 100 bits and 50 antennas."""
    observation, receiver = _TIMED.sample(_FRAMES, device=device).observation, CodedReceiver(_TIMED.code)
    (seconds,) = fastest([lambda: receiver(observation)], device, rounds=2)
    yield Figure("A coded frame, K = 300", seconds / _FRAMES, "s", detail=f"At {_TIMED.ebn0_db} dB")
    added, whole = peak_memory(_decode_heaviest, device)
    detail = f"The whole process; the frame adds {added / GB:.2f} GB"
    yield Figure("Memory of a coded frame, K = 800", whole / GB, "GB", at_most=2, detail=detail)
