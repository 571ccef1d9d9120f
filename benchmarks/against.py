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
from typing import Any, NamedTuple

import torch

_ROOT = Path(__file__).parent.parent
_KEEP_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**29)}
AGAINST = "Share of the other checkout's time"
_SCENARIOS: dict[str, tuple[str, dict[str, Any]]] = {
    "urban": ("urban", {}),
    "many devices": ("urban", {"devices": 5000}),
    "many APs": ("urban", {"aps": 200, "radius_m": 5700.0}),
    "DFT": ("single_cell", {"pilots": "dft", "devices": 2**16, "pilot_length": 256, "active": 500, "antennas": 64}),
}


class _Call(NamedTuple):
    kind: str
    scenes: int
    rounds: int
    """How often it is timed."""
    compiles: bool = False
    """In this checkout."""
    scenario: str = "urban"


_CALLS = {
    "cad, 64 scenes": _Call("cad", 64, 8),
    "compiled cad, 64 scenes": _Call("cad", 64, 8, compiles=True),
    "compiled cad, one scene": _Call("cad", 1, 60, compiles=True),
    "unrolled_net, 64 scenes": _Call("network", 64, 3),
    "compiled unrolled_net, 64 scenes": _Call("network", 64, 3, compiles=True),
    "a training step": _Call("training", 1, 16),
    "a compiled training step": _Call("training", 1, 16, compiles=True),
    "cad at ten times N": _Call("cad", 16, 3, scenario="many devices"),
    "compiled cad at ten times N": _Call("cad", 16, 3, compiles=True, scenario="many devices"),
    "cad at ten times B": _Call("cad", 16, 3, scenario="many APs"),
    "compiled cad at ten times B": _Call("cad", 16, 3, compiles=True, scenario="many APs"),
    "cad with DFT pilots, N = 65,536": _Call("cad", 1, 8, scenario="DFT"),
}
_COMMANDS = ("evaluate.py detector=cad", "evaluate.py detector=cad scenes=8000", "train.py")
_EAGER = "eager "
"""Before a name, it asks for no compiling. The other checkout always runs so."""


def _serve() -> None:
    import cadtorch

    kinds: dict[str, Any] = {
        "cad": cadtorch.CAD,
        "network": cadtorch.UnrolledNet,
        "training": partial(cadtorch.UnrolledNet, pretrained=False),
    }
    prepared = {}
    for line in map(str.strip, sys.stdin):
        call = _CALLS[line.removeprefix(_EAGER)]
        if line not in prepared:
            preset, keys = _SCENARIOS[call.scenario]
            prepared[line] = kinds[call.kind](), getattr(cadtorch.scenarios, preset)(**keys).sample(call.scenes)
            if call.compiles and not line.startswith(_EAGER):
                prepared[line][0].compile()
        detector, scenes = prepared[line]
        if call.kind == "training":
            cadtorch.detection_loss(detector, scenes).backward()
        else:
            with torch.no_grad():
                detector(scenes.observation)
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
        for name, call in _CALLS.items():
            own, theirs = partial(here, name), partial(there, _EAGER + name)
            times = fastest([own, own, theirs, theirs], cpu, call.rounds)  # the first of two warms the caches
            yield figure(name, times[1], times[3])
    for command in _COMMANDS:
        own, theirs = (partial(_command, each, command) for each in checkouts)
        *own_times, their_time = fastest([own, own, theirs], cpu, 1)
        yield figure(command, min(own_times), their_time)


if __name__ == "__main__":
    _serve()
