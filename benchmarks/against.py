"""This checkout against another, such as an earlier release. Run as a script, it times whichever cadtorch it finds."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

_ROOT, _ROUNDS = Path(__file__).parent.parent, 2
_KEEP_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**29)}
_COMMANDS = {
    "evaluate.py detector=cad, 500 scenes": "evaluate.py detector=cad scenes=500",
    "train.py, 100 steps": "train.py trainer.max_steps=100",
}


def _least(work: Callable[[], object], rounds: int) -> float:
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def _calls() -> dict[str, float]:
    import torch

    import cadtorch

    scene = cadtorch.scenarios.urban().sample(64)
    seen, solver, network = scene.observation, cadtorch.CAD(), cadtorch.UnrolledNet()
    learner = cadtorch.UnrolledNet(pretrained=False)
    step = _least(lambda: cadtorch.detection_loss(learner, scene[:1]).backward(), 8)
    with torch.no_grad():
        return {
            "cad on urban, 64 scenes": _least(lambda: solver(seen), 4),
            "cad on urban, one scene": _least(lambda: solver(seen[:1]), 30),
            "unrolled_net on urban, 32 scenes": _least(lambda: network(seen[:32]), 3),
            "a training step of unrolled_net": step,
        }


def _times(checkout: Path, with_commands: bool) -> dict[str, float]:
    def python(*arguments: str) -> bytes:
        environment = os.environ | _KEEP_FREED_MEMORY | {"PYTHONPATH": str(checkout)}
        return subprocess.check_output([sys.executable, *arguments], cwd=checkout, env=environment)

    times = json.loads(python("-P", __file__))
    for name, command in _COMMANDS.items() if with_commands else ():
        with tempfile.TemporaryDirectory() as folder:
            times[name] = _least(lambda: python(*command.split(), f"out={folder}"), 1)  # noqa: B023
    return times


def speed_ups(other: Path) -> Iterator[tuple[str, float, float]]:
    """Each job's least seconds here and there. The two take turns, on the CPU."""
    runs = [[_times(checkout, turn == 0) for checkout in (_ROOT, other.resolve())] for turn in range(_ROUNDS)]
    for name in runs[0][0]:
        here, there = (min(run[side][name] for run in runs if name in run[side]) for side in (0, 1))
        yield name, here, there


if __name__ == "__main__":
    print(json.dumps(_calls()))
