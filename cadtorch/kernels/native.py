"""Builds a C kernel on first use, which takes about a second, keeps it in the user's cache, and calls it."""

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

from cadtorch.core.errors import check_choice

VARIABLE = "CADTORCH_KERNELS"
"""The environment variable that turns the kernels off, with the value 0."""

_SOURCES = Path(__file__).parent
_C_TYPES = {torch.float32: "float", torch.float64: "double"}
_FLAGS = ("-O3", "-std=gnu11", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast")
_THREADS = ("-fopenmp",) if sys.platform == "linux" else ()  # elsewhere a second OpenMP beside PyTorch's aborts
_OPTIONAL_FLAGS = (("-march=native", *_THREADS), ("-march=native",), ())
"""Tried in this order, until the compiler takes them."""
_LONGEST_BUILD_S = 20

_log = logging.getLogger(__name__)


def serves(kernel: str, like: Tensor) -> bool:
    """Whether this kernel can run on tensors such as `like`. Tracers and `torch.func` get the plain path."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or torch._C._are_functorch_transforms_active():
        return False
    if torch.autograd.forward_ad._current_level >= 0:
        return False
    setting = os.environ.get(VARIABLE) or "1"
    check_choice(VARIABLE, setting, ("0", "1"))
    if setting == "0" or not like.is_cpu or like.dtype not in _C_TYPES:
        return False
    return _library(kernel, like.dtype) is not None


def call(kernel: str, function: str, *arguments: Tensor | int | float | None) -> None:
    """Run a C function, in the precision of its first argument. The number of threads is added as its last.

    A tensor is passed as a pointer, and must be contiguous. None is a null pointer, an int an `int64_t`, and a float
    a `double`.
    """
    first = arguments[0]
    assert isinstance(first, Tensor)
    library = _library(kernel, first.dtype)
    if library is None:
        raise RuntimeError(f"The kernel '{kernel}' could not be built on this machine.")
    if getattr(library, function)(*map(_c_value, arguments), ctypes.c_int64(torch.get_num_threads())):
        raise MemoryError(f"The kernel '{kernel}' could not get its working memory.")


def _c_value(argument: Tensor | int | float | None) -> object:
    if isinstance(argument, Tensor):
        assert argument.is_contiguous() and argument.is_cpu
        return ctypes.c_void_p(argument.data_ptr())
    if argument is None:
        return None
    return ctypes.c_int64(argument) if isinstance(argument, int) else ctypes.c_double(argument)


@functools.cache
def _library(kernel: str, dtype: torch.dtype) -> ctypes.CDLL | None:
    """None where it cannot be built, as on a machine with no compiler."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    if shutil.which(compiler[0]) is None:
        return None
    command = [*compiler, *_FLAGS, f"-DREAL={_C_TYPES[dtype]}", str(_SOURCES / f"{kernel}.c"), "-lm"]
    name = f"{kernel}-{_C_TYPES[dtype]}-{_fingerprint(kernel, compiler)}.so"
    try:
        return _load(_cache() / name, command)
    except (OSError, RuntimeError):  # the cache is missing, read-only or damaged
        pass
    except subprocess.SubprocessError as error:
        _log.info("The kernel '%s' could not be built, so plain PyTorch runs instead: %s", kernel, error)
        return None
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            return _load(Path(folder) / name, command)
    except (OSError, subprocess.SubprocessError) as error:
        _log.info("The kernel '%s' could not be loaded, so plain PyTorch runs instead: %s", kernel, error)
        return None


def _cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cadtorch"


def _fingerprint(kernel: str, compiler: list[str]) -> str:
    """Of all that a build depends on. The nodes of a cluster share a home folder, and may differ in their CPUs."""
    sources = [path.read_bytes() for path in (_SOURCES / f"{kernel}.c", *sorted(_SOURCES.glob("*.h")))]
    return hashlib.sha256(repr((sources, compiler, _FLAGS, _processor())).encode()).hexdigest()[:16]


def _processor() -> tuple[str, ...]:
    """The CPU's instruction sets or, where the system does not list them, the machine's name."""
    try:
        with open("/proc/cpuinfo") as lines:
            features = next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        features = platform.node()
    return platform.machine(), *platform.libc_ver(), features


def _load(path: Path, command: list[str]) -> ctypes.CDLL:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:  # other processes see it whole or not at all
            _compile(command, Path(folder) / path.name).replace(path)
    return ctypes.CDLL(str(path))


def _compile(command: list[str], target: Path) -> Path:
    for flags in _OPTIONAL_FLAGS:
        done = subprocess.run([*command, *flags, "-o", str(target)], capture_output=True, timeout=_LONGEST_BUILD_S)
        if done.returncode == 0:
            return target
    raise subprocess.SubprocessError(done.stderr.decode(errors="replace"))
