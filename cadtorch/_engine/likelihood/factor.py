"""The inverse Cholesky factor of many small Hermitian matrices.

On the CPU, torch calls LAPACK on one matrix after another, at a small share of the GEMM rate. Halving the matrices
turns the work into batched GEMMs, and the smallest blocks are eliminated with the batch as the vector axis.
"""

import torch
from jaxtyping import Complex
from torch import Tensor

from cadtorch.functional.gaussian import cholesky

_SMALLEST_BLOCK = 14
_SMALLEST_BATCH = 24


def inverse_factor(matrix: Complex[Tensor, "batch size size"]) -> Tensor:
    """The upper triangular U with U Uᴴ = matrix⁻¹; NaN where that is not positive definite."""
    if matrix.device.type != "cpu" or len(matrix) < _SMALLEST_BATCH:
        identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
        return torch.linalg.solve_triangular(cholesky(matrix), identity, upper=False).mH.resolve_conj()
    result = torch.zeros_like(matrix)
    _halve(matrix, result)
    return result


def _halve(matrix: Tensor, result: Tensor) -> None:
    size = matrix.shape[-1]
    if size <= _SMALLEST_BLOCK:
        result.copy_(_eliminate(matrix))
        return
    half = min(size - 1, (size + 4) // 8 * 4)  # a multiple of the vector width
    top, bottom = result[:, :half, :half], result[:, half:, half:]
    _halve(matrix[:, :half, :half], top)
    below = torch.bmm(matrix[:, half:, :half], top)
    right = below.conj_physical().mT
    _halve(torch.baddbmm(matrix[:, half:, half:], below, right, alpha=-1), bottom)
    torch.neg(torch.bmm(top, torch.bmm(right, bottom)), out=result[:, :half, half:])


def _eliminate(matrix: Tensor) -> Tensor:
    """Gaussian elimination on [matrixᵀ | I], which leaves Uᵀ on the right, but for the pivots."""
    batch, size, _ = matrix.shape
    work = matrix.new_zeros(size, 2 * size, batch)
    work[:, :size] = matrix.permute(2, 1, 0)
    work.diagonal(size).fill_(1)
    pivots = work.diagonal().real.T
    for k in range(size - 1):
        window = work[:, k + 1 : size + k + 1]
        window[k + 1 :].addcmul_(work[k + 1 :, k, None], window[k] * pivots[k].reciprocal().neg_())
    return (work[:, size:] * pivots.rsqrt()[:, None].to(work.dtype)).permute(2, 1, 0)
