"""Counts the real floating-point operations of whatever PyTorch runs.

A multiplication and an addition count one each, so a complex product counts 8 for each term. Any other function of a
real number counts one, and a comparison or a copy none. PyTorch's own counter sees only matrix products, and takes
complex ones for real. Factorisations have the leading terms of Golub and Van Loan's "Matrix Computations".
"""

import math
import sys
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import flop_registry

Formula = Callable[..., float]
"""From an operator's first result and its arguments to its count, were they all real."""


def _cubes(matrices: Tensor) -> int:
    """m n² for each matrix, where n is its shorter side."""
    return matrices.numel() * min(matrices.shape[-2:])


def _transform(out: Tensor, values: Tensor, axes: list[int], *_: Any) -> float:
    """5 n log₂ n for a complex transform, and half of that for a real one."""
    whole = max(out, values, key=Tensor.numel)
    length = math.prod(whole.shape[axis] for axis in axes)
    return (5 if whole.is_complex() else 2.5) * whole.numel() * math.log2(length)


_LINEAR_ALGEBRA: dict[str, Formula] = {
    "dot vdot mv": lambda out, first, *_: 2 * first.numel(),
    "addmv": lambda out, added, matrix, *_: 2 * matrix.numel(),
    "linalg_cholesky_ex": lambda out, matrix, *_: _cubes(matrix) / 3,
    "cholesky_inverse linalg_lu_factor_ex _linalg_det _linalg_slogdet": lambda out, matrix, *_: 2 / 3 * _cubes(matrix),
    "linalg_inv_ex linalg_qr": lambda out, matrix, *_: 2 * _cubes(matrix),
    "_linalg_eigh": lambda out, matrix, *_: 9 * _cubes(matrix),
    "_linalg_svd linalg_pinv": lambda out, matrix, *_: 21 * _cubes(matrix),
    "linalg_solve_triangular": lambda out, matrix, *_: matrix.shape[-1] * out.numel(),
    "linalg_lu_solve": lambda out, matrix, *_: 2 * matrix.shape[-1] * out.numel(),
    "cholesky_solve": lambda out, sides, matrix, *_: 2 * matrix.shape[-1] * out.numel(),
    "_linalg_solve_ex": lambda out, matrix, *_: 2 / 3 * _cubes(matrix) + 2 * matrix.shape[-1] * out.numel(),
    "_scaled_dot_product_flash_attention_for_cpu": lambda out, query, key, *_: 4 * key.shape[-2] * out.numel(),
}
_FORMULAS = {name: formula for names, formula in _LINEAR_ALGEBRA.items() for name in names.split()}
_PER_VALUE = {"addcmul": 2, "addcdiv": 2, "lerp": 3, "_softmax": 3, "_log_softmax": 3, "native_layer_norm": 7}
_PER_VALUE |= dict.fromkeys(("cumsum", "log_sigmoid_forward"), 1)
_FREE = {"clone", "where", "masked_fill", "nan_to_num", "neg", "conj_physical", "sign", "relu", "hardtanh"}
_FREE |= {"clamp", "clamp_min", "clamp_max", "maximum", "minimum", "max", "min", "amax", "amin"}
_COMPLEX_FACTORS = dict.fromkeys(("add", "sub", "sum", "mean"), (2, 2)) | {"mul": (2, 6), "div": (2, 11)}
"""With one complex argument and with two, where they do not take 4 times the operations of real ones."""


@cache
def _formula(operator: Any) -> Formula | None:
    """None for an operator that does no arithmetic."""
    packet, name = operator.overloadpacket, operator.overloadpacket.__name__.removesuffix("_")
    packet = getattr(torch.ops.aten, name, packet)  # in place, an operator costs the same
    if packet in flop_registry:
        return lambda out, *arguments: flop_registry[packet](*arguments, out_val=out)
    if name in _FORMULAS:
        return _FORMULAS[name]
    if name in _PER_VALUE or (torch.Tag.pointwise in operator.tags and name not in _FREE):
        return lambda out, *_: _PER_VALUE.get(name, 1) * out.numel()
    if torch.Tag.reduction in operator.tags and name not in _FREE:
        return lambda out, values, *_: values.numel()
    return None


def _count(operator: Any, arguments: tuple[Any, ...], result: Any) -> float:
    out, name = result[0] if isinstance(result, tuple) else result, operator.overloadpacket.__name__
    if name.startswith("_fft"):
        return _transform(out, *arguments)
    if not (formula := _formula(operator)) or not isinstance(out, Tensor):
        return 0
    complex_ones = sum(isinstance(each, Tensor) and each.is_complex() for each in arguments)
    factor = _COMPLEX_FACTORS.get(name.removesuffix("_"), (4, 4))[complex_ones > 1] if complex_ones else 1
    return factor * formula(out, *arguments) if out.is_floating_point() or out.is_complex() else 0


class FlopCounter(TorchDispatchMode):
    """Adds up the operations that run within it."""

    total = 0.0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Otherwise the first operator would take seconds to import the compiler."""
        return False

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.is_inference_mode_enabled():  # there an operator such as `matmul` arrives whole
            with self:
                if (result := operator.decompose(*args, **(kwargs or {}))) is not NotImplemented:
                    return result
        result = operator(*args, **(kwargs or {}))
        self.total += _count(operator, args, result)
        return result


def flops_of(call: Callable[[], object]) -> int:
    """What is compiled runs eagerly here, and attention unfused, since either would hide its operators."""
    eagerly = torch.compiler.set_stance("force_eager") if "torch._dynamo" in sys.modules else nullcontext()
    fuses = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        with eagerly, FlopCounter() as counter:
            call()
    finally:
        torch.backends.mha.set_fastpath_enabled(fuses)
    return round(counter.total)
