"""Float32 products at float32's own precision, whatever PyTorch or the environment has been told.

TF32 and autocast keep 10 bits or fewer of each factor, and the likelihood's sums cancel by more than that.
"""

import functools
import sys
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, ParamSpec, TypeVar, cast

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")

_BACKENDS: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
_PRODUCTS = {
    *("mm", "bmm", "addmm", "baddbmm", "addbmm", "mv", "addmv", "matmul", "einsum", "linear"),
    *("linalg_solve_triangular", "linalg_cholesky_ex", "linalg_eigh", "_linalg_eigh"),
}
_WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}
_NARROWER = {wide: narrow for narrow, wide in _WIDER.items()}
_PROBE_SIZE = 256
"""Libraries keep their reduced precisions for matrices that are large enough to gain from them."""
_FINISHED = object()


class _Settings:
    """PyTorch's matmul precision belongs to the process, so the last call to end, in any thread, restores it."""

    def __init__(self) -> None:
        self._lock, self._calls = threading.Lock(), 0
        self._users: tuple[str, list[str]] | None = None

    def __enter__(self) -> None:
        with self._lock:
            self._calls += 1
            precisions = [backend.fp32_precision for backend in _BACKENDS]
            if set(precisions) <= {"none", "ieee"}:
                return
            for backend in _BACKENDS:  # the older setting cannot be read while the newer ones contradict it
                backend.fp32_precision = "ieee"
            self._users = (torch.get_float32_matmul_precision(), precisions)
            torch.set_float32_matmul_precision("highest")

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._calls -= 1
            if self._calls or self._users is None:
                return
            (older, precisions), self._users = self._users, None
            torch.set_float32_matmul_precision(older)
            for backend, precision in zip(_BACKENDS, precisions, strict=True):
                backend.fp32_precision = "none"  # what followed torch.backends.fp32_precision must go on following it
                if backend.fp32_precision != precision:
                    backend.fp32_precision = precision


_settings = _Settings()


def rounds_factors(product: Callable[[Tensor, Tensor], Tensor], device: torch.device | str = "cpu") -> bool:
    """Whether `product` loses the low bits of a float32 matrix when it multiplies it by the identity."""
    identity = torch.eye(_PROBE_SIZE, dtype=torch.float32, device=device)
    matrix = torch.full_like(identity, 1 + 2**-20)
    return not torch.equal(product(matrix, identity), matrix)


_forced: dict[str, bool] = {}
"""For each type of device, whether it rounds with every setting off, as an environment variable can make it."""


def _is_forced(device: torch.device) -> bool:
    if device.type not in _forced:
        _forced[device.type] = device.type != "meta" and rounds_factors(torch.mm, device)
    return _forced[device.type]


def _converted(values: Any, dtypes: dict[torch.dtype, torch.dtype]) -> Any:
    return tree_map_only(Tensor, lambda each: each.to(dtypes.get(each.dtype, each.dtype)), values)


class _InFloat64(TorchDispatchMode):
    """Does each float32 product in float64, which nothing rounds."""

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, keywords = operator.overloadpacket.__name__, dict(kwargs or {})
        product = name.removesuffix("_")
        if product not in _PRODUCTS or not any(getattr(each, "dtype", None) in _WIDER for each in tree_leaves(args)):
            return operator(*args, **keywords)
        out = keywords.pop("out", None) if name == product else args[0]
        result = getattr(torch.ops.aten, product)(*_converted(args, _WIDER), **keywords)
        return _converted(result, _NARROWER) if out is None else out.copy_(result)


@contextmanager
def _unrounded(devices: set[torch.device]) -> Iterator[None]:
    with _settings, ExitStack() as stack:
        for kind in {"cpu", *(device.type for device in devices)}:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        if any(_is_forced(device) for device in devices):
            stack.enter_context(_InFloat64())
        yield


def _devices(arguments: tuple[Any, ...], keywords: dict[str, Any]) -> set[torch.device]:
    named = [keywords.get("device"), *(getattr(each, "device", None) for each in (*arguments, *keywords.values()))]
    return {torch.device(each) for each in named if isinstance(each, str | torch.device)} or {torch.device("cpu")}


_disabled: dict[Callable[..., Any], Callable[..., Any]] = {}


def _eager(function: Callable[..., Any]) -> Callable[..., Any]:
    """`torch.compiler.disable`, without the seconds that it takes to import the compiler where nobody uses it."""
    if "torch._dynamo" not in sys.modules:
        return function
    if function not in _disabled:
        _disabled[function] = torch.compiler.disable(function)
    return _disabled[function]


def _call(function: Callable[..., Any], arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    devices = _devices(arguments, keywords)
    with _unrounded(devices):
        result = function(*arguments, **keywords)
    return _steps(result, devices) if isinstance(result, Generator) else result


def _step(steps: Iterator[Any], devices: set[torch.device]) -> Any:
    with _unrounded(devices):
        return next(steps, _FINISHED)


def _steps(steps: Iterator[Any], devices: set[torch.device]) -> Iterator[Any]:
    while (value := _eager(_step)(steps, devices)) is not _FINISHED:
        yield value


def full_precision(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Run `function` with no TF32, bfloat16 or autocast, and outside `torch.compile`; then restore the settings.

    The device is that of its arguments, or its keyword `device`. If it returns a generator, each step runs in the same
    way, and the caller has its own settings between steps.
    """

    @functools.wraps(function)
    def guarded(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
        return cast(_Returned, _eager(_call)(function, arguments, keywords))

    return guarded
