"""Sharing work among the processes that torchrun or srun starts."""

import gc
import importlib
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed

from cadtorch._core.errors import InputError

T = TypeVar("T")
_FIRST_PORT, _PORTS, _STEPS = 15000, 15000, 16
"""Slurm's job and step numbers choose a port, below the range from which Linux hands out its own."""


@dataclass(frozen=True)
class Ranks:
    """This process's place among those of one run.

    Args:
        rank, size: its number, and how many there are.
        local_rank, local_size: the same on this node.
        meeting: the URL at which they find each other.
    """

    rank: int = 0
    size: int = 1
    local_rank: int = 0
    local_size: int = 1
    meeting: str = "env://"

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        torch.distributed.all_gather_object(values, value)
        return values


def _variable(*names: str, default: Any = None) -> Any:
    return next((os.environ[name] for name in names if os.environ.get(name)), default)


def _slurm_tasks() -> int:
    """A batch script or a shell has the variables of its whole allocation, though it is one process."""
    if "SLURM_PROCID" not in os.environ or os.environ.get("SLURM_JOB_NAME") == "bash":
        return 1
    allocated = 1 if os.environ.get("ENVIRONMENT") == "BATCH" else _variable("SLURM_NTASKS", default=1)
    return int(_variable("SLURM_STEP_NUM_TASKS", default=allocated))


def first_host(nodes: str) -> str:
    """Of a Slurm node list, such as `gpu[07-09,12],big3`."""
    return re.sub(r"\[(\d+)[^]]*]", r"\1", nodes).replace(" ", ",").split(",")[0]


def _slurm_meeting() -> str:
    nodes = _variable("SLURM_STEP_NODELIST", "SLURM_JOB_NODELIST", "SLURM_NODELIST", default="127.0.0.1")
    job, step = (int(_variable(name, default=0)) for name in ("SLURM_JOB_ID", "SLURM_STEP_ID"))
    port = _variable("MASTER_PORT", default=_FIRST_PORT + (job * _STEPS + step) % _PORTS)
    return f"tcp://{_variable('MASTER_ADDR', default=first_host(nodes))}:{port}"


def launched() -> Ranks:
    """The place that the environment gives this process. torchrun comes first, as it may run inside srun."""
    if "RANK" in os.environ and "WORLD_SIZE" in os.environ:
        size = int(os.environ["WORLD_SIZE"])
        local = int(_variable("LOCAL_RANK", default=0)), int(_variable("LOCAL_WORLD_SIZE", default=size))
        return Ranks(int(os.environ["RANK"]), size, *local)
    if (size := _slurm_tasks()) == 1:
        return Ranks()
    nodes = int(_variable("SLURM_STEP_NUM_NODES", "SLURM_NNODES", "SLURM_JOB_NUM_NODES", default=1))
    local = int(_variable("SLURM_LOCALID", default=0)), -(-size // nodes)
    return Ranks(int(os.environ["SLURM_PROCID"]), size, *local, _slurm_meeting())


def gpu_of(ranks: Ranks) -> int:
    """The index of this rank's GPU. Slurm may show each task only its own."""
    found = torch.cuda.device_count()
    if found == 1 and _variable("SLURM_GPUS_PER_TASK", "SLURM_GPU_BIND", "SLURM_TRES_PER_TASK"):
        return 0
    if max(ranks.local_size, ranks.local_rank + 1) > found:
        raise InputError(f"{ranks.local_size} ranks run on this node, but PyTorch finds {found} CUDA GPUs here.")
    return ranks.local_rank


@contextmanager
def joined(device: torch.device, ranks: Ranks | None = None) -> Iterator[Ranks]:
    """NCCL for CUDA, with one GPU per rank, and gloo otherwise. By default the environment says who takes part."""
    ranks = ranks or launched()
    if ranks.size == 1:
        yield ranks
        return
    if device.type == "cuda":
        torch.cuda.set_device(gpu_of(ranks))
    # This module's default arguments hold the group of the moment for good. Lightning would import it later, and the
    # group's threads would then live until the process exits, which they can abort.
    importlib.import_module("torch.distributed.nn")
    backend = "nccl" if device.type == "cuda" else "gloo"
    torch.distributed.init_process_group(backend, ranks.meeting, world_size=ranks.size, rank=ranks.rank)
    try:
        yield ranks
    finally:
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
        gc.collect()  # DDP's cycles hold the group too
