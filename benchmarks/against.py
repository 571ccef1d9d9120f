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
AGAINST = "Share of the other checkout's time"
_CALLS = {
    "cad, 64 scenes": ("cad", 64, False, 8),
    "compiled cad, 64 scenes": ("cad", 64, True, 8),
    "compiled cad, one scene": ("cad", 1, True, 60),
    "unrolled_net, 64 scenes": ("network", 64, False, 3),
    "compiled unrolled_net, 64 scenes": ("network", 64, True, 3),
    "a training step": ("training", 1, False, 16),
    "a compiled training step": ("training", 1, True, 16),
}
"""On `urban`. Each has its kind, its scenes, whether it is compiled here, and how often it is timed."""
_COMMANDS = ("evaluate.py detector=cad", "evaluate.py detector=cad scenes=8000", "train.py")
_EAGER = "eager "
"""Before a name, it asks for no compiling. The other checkout always runs so."""


def _serve() -> None:
    import cadtorch

    scenes = cadtorch.scenarios.urban().sample(64)
    kinds: dict[str, Any] = {
        "cad": cadtorch.CAD,
        "network": cadtorch.UnrolledNet,
        "training": partial(cadtorch.UnrolledNet, pretrained=False),
    }
    detectors = {}
    for line in map(str.strip, sys.stdin):
        kind, count, compiles, _ = _CALLS[line.removeprefix(_EAGER)]
        if line not in detectors:
            detectors[line] = kinds[kind]()
            if compiles and not line.startswith(_EAGER):
                detectors[line].compile()
        if kind == "training":
            cadtorch.detection_loss(detectors[line], scenes[:count]).backward()
        else:
            with torch.no_grad():
                detectors[line](scenes.observation[:count])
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


def shares(other: Path, device: torch.device) -> Iterator[Any]:
    """The figures. Compiling is left out, but for what a warm cache leaves of it in the commands."""
    from benchmarks.measure import Figure, fastest  # which the other checkout's process need not find

    def figure(name: str, own: float, theirs: float) -> Figure:
        return Figure(f"{AGAINST}, {name}", own / theirs, "x", detail=f"{own:.3g} s against {theirs:.3g}")

    cpu, checkouts = torch.device("cpu"), (_ROOT, other.resolve())
    with _caller(checkouts[0]) as here, _caller(checkouts[1]) as there:
        for name, (*_, rounds) in _CALLS.items():
            own, theirs = partial(here, name), partial(there, _EAGER + name)
            times = fastest([own, own, theirs, theirs], cpu, rounds)  # the first of two warms the processor's cache
            yield figure(name, times[1], times[3])
    for command in _COMMANDS:
        own, theirs = (partial(_command, each, command) for each in checkouts)
        *own_times, their_time = fastest([own, own, theirs], cpu, 1)
        yield figure(command, min(own_times), their_time)


if __name__ == "__main__":
    _serve()
