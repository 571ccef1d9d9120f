"""The general path: whiten the pilots with Σ's Cholesky factor.

It needs no table of outer products, takes other pilots in every row, does not cancel, and autograd follows it into the
pilots and the signal, to any order. It takes about four times the flops of the packed path.
"""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch._core.linalg import power
from cadtorch.functional.gaussian import cholesky

_ENTRIES_AT_ONCE = 2**22


def _of_columns(gamma: Tensor, pilots: Complex[Tensor, "*rows pilot_length columns"], root: Tensor) -> Tensor:
    identity = torch.eye(pilots.shape[-2], dtype=pilots.dtype, device=pilots.device)
    factor = cholesky((pilots * gamma[..., None, :]) @ pilots.mH + identity)
    white_pilots = torch.linalg.solve_triangular(factor, pilots, upper=False)
    white_signal = torch.linalg.solve_triangular(factor, root, upper=False)
    return torch.stack([power(white_pilots).sum(-2), power(white_signal.mH @ white_pilots).sum(-2)])


def whitened_statistics(
    gamma: Float[Tensor, "rows devices"],
    pilots: Complex[Tensor, "*rows components pilot_length devices"],
    root: Complex[Tensor, "rows pilot_length rank"],
) -> Float[Tensor, "2 rows devices"]:
    """a and q. Each component of a signature is a column with the signature's power."""
    components = pilots.shape[-3]
    gamma, pilots = gamma.tile(components), pilots.movedim(-3, -2).flatten(-2)
    if torch.compiler.is_compiling() or any(each.requires_grad for each in (gamma, pilots, root)):
        # Compiled code and the backward pass run under the caller's TF32 and autocast, which spare only float64.
        gamma, pilots, root = gamma.double(), pilots.to(torch.complex128), root.to(torch.complex128)
    step = max(1, _ENTRIES_AT_ONCE // (pilots.shape[-2] * pilots.shape[-1]))
    slices = [slice(start, start + step) for start in range(0, len(gamma), step)]
    parts = [_of_columns(gamma[rows], pilots[rows] if pilots.ndim == 3 else pilots, root[rows]) for rows in slices]
    return torch.cat(parts, 1).unflatten(-1, (components, -1)).sum(-2)
