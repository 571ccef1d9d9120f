"""Σ = I + Σ_k γ_k s_k s_kᴴ over a few chosen columns, held as Σ⁻¹ = I − U Uᴴ. Nothing is L × L."""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch._core.linalg import power


def evidence(ratio: Tensor, looks: Tensor | float) -> Tensor:
    """M (r − 1 − ln r): the log-likelihood that a column adds at its best power, for r = q/a over M looks."""
    ratio = ratio.clamp_min(1)
    return looks * (ratio - 1 - ratio.log())


class Covariance:
    """The model of signals Y = S H + noise of power 1, where row k of H is CN(0, γ_k).

    Each column of Y is one look at the same columns S, such as an antenna or a repeat. Work in complex128: beside a
    strong column, a = sᴴ Σ⁻¹ s is a small difference of large numbers.
    """

    def __init__(self, columns: Complex[Tensor, "... length chosen"], gamma: Float[Tensor, "... chosen"]) -> None:
        self.columns, self.gamma = columns, gamma
        scaled = columns * gamma.sqrt()[..., None, :]
        inner = scaled.mH @ scaled + torch.eye(gamma.shape[-1], device=gamma.device)
        root = torch.linalg.cholesky_ex(inner).L
        self.factor = torch.linalg.solve_triangular(root.mH, scaled, upper=True, left=False)
        """U, [..., length, chosen]."""

    def solve(self, vectors: Complex[Tensor, "... length count"]) -> Complex[Tensor, "... length count"]:
        """Σ⁻¹ vectors. For the signals, this is what is left of them once the columns are cancelled."""
        return vectors - self.factor @ (self.factor.mH @ vectors)

    def amplitudes(self, signals: Complex[Tensor, "... length looks"]) -> Complex[Tensor, "... chosen looks"]:
        """The posterior mean of H, Γ Sᴴ Σ⁻¹ Y."""
        return self.gamma[..., None] * (self.columns.mH @ self.solve(signals))

    def statistics(self, signals: Tensor, looks: Tensor | float) -> tuple[Tensor, Tensor]:
        """a = sᴴ Σ⁻¹ s and q = ‖Yᴴ Σ⁻¹ s‖² / M of the chosen columns."""
        solved = self.solve(self.columns)
        return (self.columns.conj() * solved).real.sum(-2), power(solved.mH @ signals).sum(-1) / looks

    def refitted(self, signals: Tensor, looks: Tensor | float) -> "Covariance":
        """One step of γ ← γ q/a, whose fixed points are those of the likelihood."""
        a, q = self.statistics(signals, looks)
        return Covariance(self.columns, torch.where(a > 0, self.gamma * q / a, 0))
