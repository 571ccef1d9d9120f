"""Builds the C kernels on first use, in a second or two, keeps them in the user's cache, and calls them."""

import ctypes
import functools
import hashlib
import logging
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from torch import Tensor

from cadtorch._core.errors import check_choice

VARIABLE = "CADTORCH_KERNELS"
"""The environment variable that turns the C kernels off, with the value 0."""

_FILES = sorted(Path(__file__).parent.glob("*.[ch]"))
_C_TYPES = {torch.float32: "float", torch.float64: "double"}
_FLAGS = ("-O2", "-std=gnu11", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast")
_THREADS = ("-fopenmp",) if sys.platform == "linux" else ()  # elsewhere a second OpenMP beside PyTorch's aborts
_OPTIONAL_FLAGS = (("-march=native", *_THREADS), ("-march=native",), ())
"""Tried in this order, until the compiler takes them."""
_LONGEST_BUILD_S = 20

_log = logging.getLogger(__name__)


def serves(like: Tensor) -> bool:
    """Whether the C code is to run on tensors such as `like`. The first call builds it."""
    setting = os.environ.get(VARIABLE) or "1"
    check_choice(VARIABLE, setting, ("0", "1"))
    return setting == "1" and like.is_cpu and like.dtype in _C_TYPES and _library(like.dtype) is not None


def call(function: str, first: Tensor, *others: Tensor | int) -> None:
    """Run one of its functions, with the number of threads as the last argument.

    A contiguous tensor is passed as a pointer, and an int as an `int64_t`.
    """
    values = map(_c_value, (first, *others, torch.get_num_threads()))
    if getattr(_library(first.dtype), function)(*values):
        raise MemoryError(f"The C kernel '{function}' could not get its working memory.")


def _c_value(argument: Tensor | int) -> object:
    if isinstance(argument, Tensor):
        assert argument.is_contiguous() and argument.is_cpu
        return ctypes.c_void_p(argument.data_ptr())
    return ctypes.c_int64(argument)


@functools.cache
def _library(dtype: torch.dtype) -> ctypes.CDLL | None:
    """None where it cannot be built, as on a machine with no compiler."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    if shutil.which(compiler[0]) is None:
        return None
    command = [*compiler, *_FLAGS, f"-DREAL={_C_TYPES[dtype]}"]
    name = hashlib.sha256(repr((command, _surroundings())).encode()).hexdigest()[:24] + ".so"
    try:
        try:
            return _load(_cache() / name, command)
        except (OSError, RuntimeError):  # the cache is missing or read-only
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                return _load(Path(folder) / name, command)
    except (OSError, subprocess.SubprocessError) as error:
        cause = next((line for line in str(error).splitlines() if "error" in line), error)
        _log.warning("A C kernel could not be built, so plain PyTorch runs instead, more slowly: %s", cause)
        return None


def _cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cadtorch"


@functools.cache
def _surroundings() -> tuple[object, ...]:
    """What else a build depends on. The nodes of a cluster share a home folder, and may differ in their CPUs."""
    try:
        with open("/proc/cpuinfo") as lines:
            processor = next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        processor = platform.node()
    return [each.read_bytes() for each in _FILES], processor, platform.machine(), platform.libc_ver()


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _is_whole(path: Path, record: Path) -> bool:
    """Loading a library that was cut short, as by a full disk or a crash, would kill the process."""
    return path.is_file() and record.is_file() and record.read_bytes() == _digest(path).encode()


def _load(path: Path, command: list[str]) -> ctypes.CDLL:
    record = path.with_suffix(".sha256")
    if not _is_whole(path, record):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:  # other processes see it whole or not at all
            built = _compile(command, Path(folder) / path.name)
            record.write_text(_digest(built))
            built.replace(path)
    return ctypes.CDLL(str(path))


def _compile(command: list[str], target: Path) -> Path:
    sources = [str(each) for each in _FILES if each.suffix == ".c"]
    for flags in _OPTIONAL_FLAGS:
        whole = [*command, *flags, "-o", str(target), *sources, "-lm"]
        done = subprocess.run(whole, text=True, capture_output=True, timeout=_LONGEST_BUILD_S)
        if done.returncode == 0:
            return target
    raise subprocess.SubprocessError(done.stderr)
