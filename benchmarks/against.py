"""This checkout against another, such as an earlier release, on the CPU.

Run as a script, it makes each call that its input names, with whichever cadtorch it finds.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch

_ROOT = Path(__file__).parent.parent
_KEEP_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**29)}
_CALLS = {
    "cad on urban, 64 scenes": ("cad", 64, 8),
    "cad on urban, one scene": ("cad", 1, 60),
    "unrolled_net on urban, 32 scenes": ("network", 32, 6),
    "unrolled_net on urban, one scene": ("network", 1, 30),
    "a training step of unrolled_net, one scene": ("training", 1, 16),
    "a training step of unrolled_net, 4 scenes": ("training", 4, 8),
}
"""Each has its kind, its scenes, and how often it is timed."""
_COMMANDS = ("evaluate.py detector=cad scenes=500", "train.py trainer.max_steps=200")
_COMMAND_ROUNDS = 2


def _serve() -> None:
    import cadtorch

    scenes, learner = cadtorch.scenarios.urban().sample(64), cadtorch.UnrolledNet(pretrained=False)
    detectors = {"cad": cadtorch.CAD(), "network": cadtorch.UnrolledNet()}
    for line in sys.stdin:
        kind, count, _ = _CALLS[line.strip()]
        if kind == "training":
            cadtorch.detection_loss(learner, scenes[:count]).backward()
        else:
            with torch.no_grad():
                detectors[kind](scenes.observation[:count])
        print(flush=True)


def _in(checkout: Path) -> dict[str, Any]:
    return {"cwd": checkout, "env": os.environ | _KEEP_FREED_MEMORY | {"PYTHONPATH": str(checkout)}}


@contextmanager
def _caller(checkout: Path) -> Iterator[Callable[[str], None]]:
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-P", __file__], **pipes, **_in(checkout)) as process:

        def call(name: str) -> None:
            assert process.stdout is not None
            print(name, file=process.stdin, flush=True)
            if not process.stdout.readline():
                raise RuntimeError(f"'{name}' failed in {checkout}.")

        yield call


def _command(checkout: Path, command: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.check_output([sys.executable, *command.split(), f"out={folder}"], **_in(checkout))


def speed_ups(other: Path) -> Iterator[tuple[str, float, float]]:
    """Each job's least seconds here and there."""
    from benchmarks.measure import fastest  # which the other checkout's process need not find

    cpu, checkouts = torch.device("cpu"), (_ROOT, other.resolve())
    with _caller(checkouts[0]) as here, _caller(checkouts[1]) as there:
        for name, (*_, rounds) in _CALLS.items():
            turns = [partial(call, name) for call in (here, here, there, there)]  # the first of two warms the cache
            _, own, _, theirs = fastest(turns, cpu, rounds)
            yield name, own, theirs
    for command in _COMMANDS:
        own, theirs = fastest([partial(_command, each, command) for each in checkouts], cpu, _COMMAND_ROUNDS)
        yield command, own, theirs


if __name__ == "__main__":
    _serve()
