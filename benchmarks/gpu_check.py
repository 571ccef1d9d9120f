"""python -m benchmarks.gpu_check [DEVICE]: the CUDA tests, both commands and the benchmark, in one short report.

It installs nothing and needs no network. Each part has a time limit, and together they stay under 8 minutes.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.page import machine
from cadtorch._cli.factories.machine import device_of
from cadtorch._core.errors import InputError

_ROOT = Path(__file__).parent.parent
_REPORT = _ROOT / "outputs" / "gpu_check.md"
_LINES = 30
"""Of each part's output, from its end."""
_PROFILER = "USDT:"
"""PyTorch's profiler starts its own lines so."""


def _parts(device: str, folder: str) -> dict[str, tuple[list[str], int]]:
    """Each part's arguments to Python, and its limit in seconds."""
    on, detectors = f"device={device}", "detectors=[cad,unrolled_net,cad_spatial,genie]"
    tests = ["-m", "pytest", "-q", "--tb=line", "-k", "cuda", "tests/detectors/test_devices.py"]
    cuda_tests = {} if device == "cpu" else {"CUDA tests": (tests, 110)}  # skipped tests would count as passed
    return cuda_tests | {
        "evaluate.py": (["evaluate.py", on, detectors, "scenes=128", f"out={folder}/evaluate"], 60),
        "train.py": (["train.py", on, "trainer.max_steps=40", f"out={folder}/train"], 60),
        "Benchmark": (["-m", "benchmarks", on, "only=iteration,compiled,training"], 230),
    }


def _run(arguments: list[str], limit_s: int) -> tuple[str, str]:
    """The verdict, and what was printed."""
    with tempfile.TemporaryFile("w+", encoding="utf-8") as output:
        environment = os.environ | {"PYTHONPATH": str(_ROOT), "PYTHONIOENCODING": "utf-8"}
        options: dict[str, Any] = {
            "cwd": _ROOT,
            "env": environment,
            "stdout": output,
            "stderr": output,
            "timeout": limit_s,
        }
        try:
            verdict = "failed" if subprocess.call([sys.executable, *arguments], **options) else "passed"
        except subprocess.TimeoutExpired:
            verdict = "ran out of time"
        output.seek(0)
        lines = [line for line in output.read().splitlines() if not line.startswith(_PROFILER)]
        return verdict, "\n".join(lines[-_LINES:])


def main(device: str = "cuda") -> bool:
    """Whether every part passed."""
    sections, verdicts = [f"# {machine(device_of(device))}"], []
    _REPORT.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        for name, (arguments, limit_s) in _parts(device, folder).items():
            start = time.perf_counter()
            verdict, printed = _run(arguments, limit_s)
            print(heading := f"{name}: {verdict}, {time.perf_counter() - start:.0f} s", flush=True)
            sections.append(f"## {heading}\n\n```\n{printed}\n```")
            verdicts.append(verdict)
            _REPORT.write_text("\n\n".join(sections) + "\n", encoding="utf-8")
    print(f"Report: {_REPORT}")
    return set(verdicts) == {"passed"}


if __name__ == "__main__":
    try:
        sys.exit(not main(*sys.argv[1:2]))
    except InputError as error:
        sys.exit(f"Error: {error}")
