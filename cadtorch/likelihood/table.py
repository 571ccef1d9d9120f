"""A, the packed outer products of the pilots, and its two GEMMs.

A Hermitian matrix H packs into the real matrix Re H + Im H, which preserves inner products. With row n of A holding
the packed s_n s_nᴴ, the packed S diag(γ) Sᴴ is γ A, and s_nᴴ H s_n is row n of A times the packed H. For a
signature of several components, the row holds the sum of their outer products.
"""

import functools
import threading

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch.core.precision import rounds_factors
from cadtorch.likelihood.whitened import whitened_statistics

_kept = threading.local()
_PREPACKED_BYTES = 2**28
_USUAL_ROWS = 256


def pack_gram(
    root: Complex[Tensor, "batch size rank"], out: Tensor | None = None, scratch: Tensor | None = None, scale: float = 1
) -> Tensor:
    """The packed scale · root rootᴴ: the real part of (1 - j) times it, which takes half the flops of the product."""
    turned = torch.mul(root, scale * (1 - 1j), out=scratch)
    return torch.bmm(torch.view_as_real(turned).flatten(-2), torch.view_as_real(root).flatten(-2).mT, out=out)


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


def _settings() -> tuple[bool, bool]:
    """What a table depends on beside its pilots."""
    return torch.is_inference_mode_enabled(), has_onednn()


class Table:
    """BLAS copies A into its own layout in every call. oneDNN, where torch has it, keeps that copy."""

    def __init__(self, pilots: Complex[Tensor, "components pilot_length devices"]) -> None:
        self.pilots, self.settings = pilots.clone(), _settings()
        products = pack_gram(pilots.permute(2, 1, 0).contiguous()).flatten(1)
        self._weights = (products.T, products)
        if products.is_cpu and products.dtype == torch.float32 and products.nbytes <= _PREPACKED_BYTES and has_onednn():
            first, second = (
                torch.ops.mkldnn._reorder_linear_weight(each.contiguous(), _USUAL_ROWS) for each in self._weights
            )
            self._weights = (first, second)

    @staticmethod
    def _linear(values: Tensor, weight: Tensor) -> Tensor:
        if weight.is_mkldnn and torch.backends.mkldnn.enabled:
            return _onednn_linear(values, weight)
        return values @ (weight.to_dense() if weight.is_mkldnn else weight).T

    def combine(self, weights: Float[Tensor, "rows devices"]) -> Float[Tensor, "rows packed"]:
        """The packed sum over n of weight_n s_n s_nᴴ."""
        return self._linear(weights, self._weights[0])

    def quadratic_forms(self, packed: Float[Tensor, "rows packed"]) -> Float[Tensor, "rows devices"]:
        """s_nᴴ H s_n for every n."""
        return self._linear(packed, self._weights[1])

    def differentiable_statistics(self, gamma: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        """a and q by operators that autograd follows into γ and the signal, to any order."""
        return whitened_statistics(gamma, self.pilots, root)


def table_of(pilots: Complex[Tensor, "components pilot_length devices"]) -> Table:
    """The last table of each dtype is kept, since call after call brings the same pilots."""
    if pilots.is_meta:
        return Table(pilots)
    tables, key = vars(_kept), str(pilots.dtype)
    known = tables.pop(key, None)
    same = known and known.pilots.device == pilots.device and known.settings == _settings()
    if not (same and torch.equal(known.pilots, pilots)):
        del known  # before its successor is built
        known = Table(pilots)
    tables[key] = known
    return known
