"""The fast path: Σ, a and q as real products with one table that all scenes and APs share, or as FFTs."""

import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch._core.fusion import is_transformed
from cadtorch._engine.likelihood.fourier import FourierTable
from cadtorch._engine.likelihood.inverse import Inverses, Pairs, inverses, plain_inverses
from cadtorch._engine.likelihood.table import Table, pack_gram

Products = Table | FourierTable
Powers = Float[Tensor, "rows columns"]
Both = Float[Tensor, "2 rows columns"]
"""a and q in one tensor, so that each later operator runs once."""


def packed_inverses(gamma: Powers, table: Products, root: Pairs, for_onnx: bool = False) -> Inverses:
    """P = Σ⁻¹ and Q = P Σ̂ P. The plain operators work in float64, which neither TF32 nor autocast rounds."""
    size = root.shape[1]
    if for_onnx or root.requires_grad or is_transformed():
        return plain_inverses(table.combine(gamma.double()).unflatten(1, (size, size)), root.double(), for_onnx)
    return inverses(table.combine(gamma).unflatten(1, (size, size)), root)


def packed_statistics(gamma: Powers, table: Products, root: Pairs, for_onnx: bool = False) -> Both:
    """a = sᴴ P s and q = sᴴ Q s."""
    both = packed_inverses(gamma, table, root, for_onnx).flatten(2).flatten(0, 1)
    return table.quadratic_forms(both).unflatten(0, (2, -1))


def rough_statistics(gamma: Powers, table: Products, root: Pairs) -> Both:
    """The exact gradient a - q from one product in place of two, with a as random pilots give it: 1/a ≈ γ + 1/tr P."""
    inverse, filtered = packed_inverses(gamma, table, root)
    a = (gamma + inverse.diagonal(0, 1, 2).sum(1, keepdim=True).reciprocal()).reciprocal_()
    return torch.stack([a, table.quadratic_forms(filtered.sub_(inverse).flatten(1)).add_(a)])


def white_statistics(gamma: Powers, table: Products, root: Pairs) -> Both:
    """The same for γ equal on all devices, with P taken as a multiple of I: one product and no factorisation."""
    size, level = root.shape[1], 1 + gamma.sum(1, keepdim=True)
    misfit = pack_gram(root).flatten(1).addcmul_(gamma[:, :1], table.combine(torch.ones_like(gamma[:1])), value=-1)
    a = size / level
    q = table.quadratic_forms(misfit).sub_(size).div_(level.square()).add_(a)
    return torch.stack([a.expand_as(q), q])
