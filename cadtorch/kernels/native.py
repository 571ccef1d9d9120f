"""Builds a C kernel on first use, which takes a second or two, keeps it in the user's cache, and calls it."""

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
from array import array
from pathlib import Path

import torch
from torch import Tensor

from cadtorch.core.errors import check_choice

VARIABLE = "CADTORCH_KERNELS"
"""The environment variable that turns the kernels off, with the value 0."""

_SOURCES = Path(__file__).parent
_C_TYPES = {torch.float32: "float", torch.float64: "double"}
_FLAGS = ("-O2", "-std=gnu11", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast")
_THREADS = ("-fopenmp",) if sys.platform == "linux" else ()  # elsewhere a second OpenMP beside PyTorch's aborts
_OPTIONAL_FLAGS = (("-march=native", *_THREADS), ("-march=native",), ())
"""Tried in this order, until the compiler takes them."""
_LONGEST_BUILD_S = 20

_log = logging.getLogger(__name__)


def source(name: str) -> str:
    """The code of one of the C files beside this module."""
    return f'#include "{name}"'


def is_wanted() -> bool:
    """Tracers, `torch.func` and forward-mode derivatives get the plain path, as does a user who asks for it."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or torch._C._are_functorch_transforms_active():
        return False
    setting = os.environ.get(VARIABLE) or "1"
    check_choice(VARIABLE, setting, ("0", "1"))
    return setting == "1" and torch.autograd.forward_ad._current_level < 0


def serves(code: str, like: Tensor) -> bool:
    """Whether this C code is to run on tensors such as `like`."""
    return is_wanted() and like.is_cpu and is_built(code, like.dtype)


def is_built(code: str, dtype: torch.dtype) -> bool:
    """The first call builds it."""
    return dtype in _C_TYPES and _library(code, dtype) is not None


def call(code: str, function: str, dtype: torch.dtype, *arguments: Tensor | array | int | None) -> None:
    """Run a function of this C code, with the number of threads as its last argument.

    A contiguous tensor or an array is passed as a pointer, None as a null pointer, and an int as an `int64_t`.
    """
    library = _library(code, dtype)
    if library is None:
        raise RuntimeError(f"The C kernel '{function}' could not be built on this machine.")
    if getattr(library, function)(*map(_c_value, arguments), ctypes.c_int64(torch.get_num_threads())):
        raise MemoryError(f"The C kernel '{function}' could not get its working memory.")


def _c_value(argument: Tensor | array | int | None) -> object:
    if isinstance(argument, Tensor):
        assert argument.is_contiguous() and argument.is_cpu
        return ctypes.c_void_p(argument.data_ptr())
    if isinstance(argument, array):
        return ctypes.c_void_p(argument.buffer_info()[0])
    return None if argument is None else ctypes.c_int64(argument)


@functools.cache
def _library(code: str, dtype: torch.dtype) -> ctypes.CDLL | None:
    """None where it cannot be built, as on a machine with no compiler."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    if shutil.which(compiler[0]) is None:
        return None
    command = [*compiler, *_FLAGS, f"-DREAL={_C_TYPES[dtype]}"]
    name = hashlib.sha256(repr((code, command, _surroundings())).encode()).hexdigest()[:24] + ".so"
    try:
        try:
            return _load(_cache() / name, command, code)
        except (OSError, RuntimeError):  # the cache is missing or read-only
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                return _load(Path(folder) / name, command, code)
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
    files = [path.read_bytes() for path in sorted(_SOURCES.glob("*.[ch]"))]
    return files, processor, platform.machine(), platform.libc_ver()


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _is_whole(path: Path, record: Path) -> bool:
    """Loading a library that was cut short, as by a full disk or a crash, would kill the process."""
    return path.is_file() and record.is_file() and record.read_bytes() == _digest(path).encode()


def _load(path: Path, command: list[str], code: str) -> ctypes.CDLL:
    record = path.with_suffix(".sha256")
    if not _is_whole(path, record):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:  # other processes see it whole or not at all
            built = _compile(command, code, Path(folder) / path.name)
            record.write_text(_digest(built))
            built.replace(path)
    return ctypes.CDLL(str(path))


def _compile(command: list[str], code: str, target: Path) -> Path:
    for flags in _OPTIONAL_FLAGS:
        whole = [*command, *flags, f"-I{_SOURCES}", "-o", str(target), "-xc", "-", "-lm"]
        done = subprocess.run(whole, input=code, text=True, capture_output=True, timeout=_LONGEST_BUILD_S)
        if done.returncode == 0:
            return target
    raise subprocess.SubprocessError(done.stderr)
