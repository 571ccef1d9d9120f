"""The ranks of `trainer.devices=N`, where no torchrun or srun has started any.

Each is handed its finished job. Running the command line again, as Lightning would, fails under a multirun's launcher.
"""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import torch

from cadtorch._cli.run.launch import Job, keep_freed_memory, plain_errors
from cadtorch._core.errors import InputError
from cadtorch._tools.evaluation.ranks import Ranks
from cadtorch.training.signals import StopRequest

_POLL_SECONDS = 0.1
_STOPPED = 3
"""The exit code of a rank that saved and stopped when it was asked to."""


def _start(stack: ExitStack, work: Callable[[Job, Ranks], int], job: Job, ranks: Ranks) -> subprocess.Popen:
    threads = {"OMP_NUM_THREADS": str(max(1, torch.get_num_threads() // ranks.size))}
    environment = threads | dict(os.environ) | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    command = [sys.executable, "-P", "-m", __name__]
    worker = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, env=environment))
    stack.callback(worker.kill)
    assert worker.stdin is not None
    pickle.dump((work, job, ranks), worker.stdin)
    worker.stdin.flush()
    return worker


def run_ranks(work: Callable[[Job, Ranks], int], job: Job, size: int, stop: StopRequest) -> int:
    """Call `work` in `size` processes. Like it, return the signal that stopped them, or 0. If one fails, all end."""
    with ExitStack() as stack:
        meeting = (Path(stack.enter_context(tempfile.TemporaryDirectory())) / "meeting").as_posix()
        stop.listen()
        places = [Ranks(rank, size, rank, size, f"file:///{meeting.lstrip('/')}") for rank in range(size)]
        workers, told = [_start(stack, work, job, place) for place in places], False
        while None in (codes := [worker.poll() for worker in workers]) and set(codes) <= {None, 0, _STOPPED}:
            if stop.number and not told:
                told = True
                _tell_to_stop(workers)
            time.sleep(_POLL_SECONDS)
    if set(codes) == {0}:
        return 0
    if stop.number or set(codes) == {_STOPPED}:
        return stop.number or signal.SIGTERM
    rank, code = next((rank, code) for rank, code in enumerate(codes) if code not in (None, 0, _STOPPED))
    raise InputError(f"Rank {rank} ended with exit code {code}, so all {size} were stopped.")


def _tell_to_stop(workers: list[subprocess.Popen]) -> None:
    if os.name != "nt":  # there it would kill them, and Ctrl-C has reached them already
        for worker in workers:
            worker.terminate()


def _end_with_parent() -> None:
    """Its end closes our input. A rank that lived on would write into the folder of the run that resumes."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    work, job, ranks = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    keep_freed_memory()
    with plain_errors(job.config):
        sys.exit(_STOPPED if work(job, ranks) else 0)
