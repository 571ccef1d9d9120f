"""A, the packed outer products of the pilots, and its two matrix products.

A Hermitian matrix H packs into the real matrix Re H + Im H, which preserves inner products. With row n of A holding
the packed s_n s_nᴴ, the packed S diag(γ) Sᴴ is γ A, and s_nᴴ H s_n is row n of A times the packed H. For a
signature of several components, the row holds the sum of their outer products.
"""

import functools
import threading
from dataclasses import dataclass
from typing import Any, Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.utils._python_dispatch import _get_current_dispatch_mode_stack
from torch.utils.flop_counter import register_flop_formula
from torch.utils.weak import WeakIdKeyDictionary

from cadtorch._core.fusion import is_transformed
from cadtorch._core.precision import full_precision, rounds_factors
from cadtorch._core.pytree import pytree

_PREPACKED_BYTES = 2**28
_USUAL_ROWS = 256

_last = threading.local()
_prepacked = WeakIdKeyDictionary()
"""BLAS copies a table into its own layout in every call. oneDNN lets us keep those copies, for A and for Aᵀ."""


def pack_gram(root: Float[Tensor, "*batch size rank 2"]) -> Float[Tensor, "*batch size size"]:
    """The packed R Rᴴ, from R's real and imaginary parts. It takes half the flops of the complex product."""
    real, imaginary = root.unbind(-1)
    return torch.stack([real + imaginary, imaginary - real], -1).flatten(-2) @ root.flatten(-2).mT


@pytree()
@dataclass(frozen=True, eq=False)
class Table:
    entries: Float[Tensor, "devices packed"]

    @classmethod
    def of(cls, pilots: Float[Tensor, "components pilot_length devices 2"]) -> Self:
        return cls(pack_gram(pilots.permute(2, 1, 0, 3).contiguous()).flatten(1))

    def combine(self, weights: Float[Tensor, "rows devices"]) -> Float[Tensor, "rows packed"]:
        """The packed sum over n of weight_n s_n s_nᴴ."""
        return _product(weights, self.entries, False)

    def quadratic_forms(self, packed: Float[Tensor, "rows packed"]) -> Float[Tensor, "rows devices"]:
        """s_nᴴ H s_n for every n."""
        return _product(packed, self.entries, True)


def kept_table(pilots: Complex[Tensor, "components pilot_length devices"]) -> Table:
    """The last table of each dtype is kept, since call after call brings the same pilots. It reads them to know."""
    tables, key = vars(_last), str(pilots.dtype)
    settings = (pilots.device, torch.is_inference_mode_enabled(), has_onednn())
    if key not in tables or tables[key][0] != settings or not torch.equal(tables[key][1], pilots):
        tables.pop(key, None)  # before its successor is built
        tables[key] = (settings, pilots.clone(), _with_prepacked(Table.of(torch.view_as_real(pilots.resolve_conj()))))
    table: Table = tables[key][2]
    return table


def _with_prepacked(table: Table) -> Table:
    entries = table.entries
    if entries.is_cpu and entries.dtype == torch.float32 and entries.nbytes <= _PREPACKED_BYTES and has_onednn():
        reorder = torch.ops.mkldnn._reorder_linear_weight
        _prepacked[entries] = (reorder(entries.T.contiguous(), _USUAL_ROWS), reorder(entries, _USUAL_ROWS))
    return table


def _onednn_linear(values: Tensor, weight: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(values.contiguous(), weight, None, "none", [], "")


@functools.cache
def _onednn_works() -> bool:
    """The environment can make oneDNN round to bfloat16, whatever PyTorch's settings are."""
    operators = ("_linear_pointwise", "_reorder_linear_weight")
    usable = torch.backends.mkldnn.is_available() and torch.backends.cpu.get_cpu_capability().startswith("AVX")
    return usable and all(hasattr(torch.ops.mkldnn, name) for name in operators) and not rounds_factors(_onednn_linear)


def has_onednn() -> bool:
    """Whether oneDNN is there, exact, and allowed by the user."""
    return bool(torch.backends.mkldnn.enabled) and _onednn_works()


def is_counted() -> bool:
    """Whether PyTorch's counter of flops, or ours, is at work. It sees only what is called as an operator."""
    return any("FlopCounter" in type(mode).__name__ for mode in _get_current_dispatch_mode_stack())


def _product(values: Tensor, table: Tensor, transposed: bool) -> Tensor:
    """With the table or its transpose. An operator of our own stays exact in a backward pass and when compiled."""
    if is_transformed() or table.requires_grad or values.dtype != table.dtype:
        return values @ (table.T if transposed else table).to(values.dtype)
    if values.requires_grad or torch.compiler.is_compiling() or type(values) is not Tensor or is_counted():
        return torch.ops.cadtorch.table_product.default(values, table, transposed)
    return _exact_product(values, table, transposed)


_matmul = full_precision(torch.mm)


def _exact_product(values: Tensor, table: Tensor, transposed: bool) -> Tensor:
    if (weights := _prepacked.get(table)) is not None and torch.backends.mkldnn.enabled:
        return _onednn_linear(values, weights[transposed])
    return _matmul(values, table.T if transposed else table)


def _empty_product(values: Tensor, table: Tensor, transposed: bool) -> Tensor:
    return values.new_empty(values.shape[0], table.shape[0 if transposed else 1])


def _remember(ctx: Any, inputs: tuple[Tensor, Tensor, bool], output: Tensor) -> None:
    _, ctx.table, ctx.transposed = inputs


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
    return torch.ops.cadtorch.table_product.default(gradient, ctx.table, not ctx.transposed), None, None


_operators = torch.library.Library("cadtorch", "FRAGMENT")
_operators.define("table_product(Tensor values, Tensor table, bool transposed) -> Tensor")
_operators.impl("table_product", _exact_product, "CompositeExplicitAutograd")
torch.library.register_fake("cadtorch::table_product", _empty_product, lib=_operators)
torch.library.register_autograd("cadtorch::table_product", _backward, setup_context=_remember, lib=_operators)


@register_flop_formula(torch.ops.cadtorch.table_product)
def _flops(values: torch.Size, table: torch.Size, *_: Any, **__: Any) -> int:
    return 2 * values[0] * table.numel()
