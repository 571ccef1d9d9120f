"""The two coordinates that the CAD step runs in: ln γ, or γ as published."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from jaxtyping import Float
from torch import Tensor

from cadtorch._core.linalg import clip
from cadtorch._engine.likelihood import Statistics
from cadtorch.functional import log_sum_threshold

LEAST_GAMMA = 1e-9
_LONGEST_MOVE = 8
Value = Tensor | float


class StepParameters(NamedTuple):
    """One iteration's parameters. Each is a number or [scenes, aps, 1]; the last three may differ by device too."""

    step_size: Value
    """η or μ."""
    sparsity: Value
    """β."""
    sparsity_scale: Value
    """1/θ."""
    similarity: Value
    """τ."""
    combiner: Float[Tensor, "scenes aps slots"]
    """c_l, the weight of each link in the similarity term. It must be 0 or more, and 0 where nothing was heard. It need
    not sum to 1: its sum scales the draw toward the neighbours, as τ does. The classical one sums to 1 where the
    estimates agree, and to less as they differ."""
    momentum: Value
    """κ."""
    device_step: Tensor | None = None
    """A factor on the gradient's step."""
    correction: Tensor | None = None
    """Added to each device's move in ln γ."""


class Situation(NamedTuple):
    """What one AP has in hand when it takes a step. Powers are SNRs per symbol, [scenes, aps, devices]."""

    point: Tensor
    """The estimate in the form's coordinate."""
    previous: Tensor
    """The point of the iteration before."""
    gamma: Tensor
    """The estimate."""
    statistics: Statistics
    """a and q."""
    descent: Tensor
    """Minus the gradient in the form's coordinate; 0 at an AP that skips it."""
    subgradient: Tensor
    """x, of the similarity term."""
    row_norm: Tensor
    """‖R‖, the norm of γ over the AP and its neighbours."""
    computes: Float[Tensor, "aps 1"] | None
    """δ: 0 at the APs that skip the gradient."""
    signatures: int = 1
    """The ways in which one device may arrive."""
    looks: float = 1.0
    """The independent looks at a device that one antenna gives."""


@dataclass(frozen=True)
class RelativeForm:
    """Steps on ln γ, with the gradient scaled by 1/(γa). It has no units."""

    floor = math.log(LEAST_GAMMA)
    sums_subgradient = False

    def point(self, gamma: Tensor) -> Tensor:
        return gamma.clamp_min(LEAST_GAMMA).log()

    def gamma(self, point: Tensor) -> Tensor:
        return point.exp()

    def descent(self, statistics: Statistics) -> Tensor:
        return (statistics.q / statistics.a).log()

    def metric(self, now: Situation) -> Value:
        """The weight of each device in the adaptive step."""
        return (now.gamma * now.statistics.a).clamp_max(1)

    def distance(self, gap: Tensor, own_norm: Tensor, their_norm: Tensor) -> Tensor:
        return gap / (own_norm + their_norm)

    def descend(self, now: Situation, step: StepParameters) -> Tensor:
        """ln z."""
        shrink = (1 + step.sparsity * now.gamma / (now.row_norm + step.sparsity_scale)).log()  # log1p is slow
        gradient = now.descent - (shrink if now.computes is None else shrink * now.computes)
        gradient = gradient if step.device_step is None else gradient * step.device_step
        move = step.step_size * (gradient - step.similarity * now.subgradient) + step.momentum * (
            now.point - now.previous
        )
        return now.point + clip(
            move if step.correction is None else move + step.correction, -_LONGEST_MOVE, _LONGEST_MOVE
        )

    def confine(self, point: Tensor, ceiling: Tensor) -> Tensor:
        return clip(point, self.floor).clamp_max(ceiling.log())


@dataclass(frozen=True)
class PublishedForm:
    """Steps on γ itself. The paper's constants need an active γ near 1, so powers are scaled to σ² = 0.1."""

    unit = 0.1
    floor = 0.0
    sums_subgradient = True

    def point(self, gamma: Tensor) -> Tensor:
        return gamma * self.unit

    def gamma(self, point: Tensor) -> Tensor:
        return point / self.unit

    def descent(self, statistics: Statistics) -> Tensor:
        return (statistics.q - statistics.a) / self.unit

    def metric(self, now: Situation) -> Value:
        return 1.0

    def distance(self, gap: Tensor, own_norm: Tensor, their_norm: Tensor) -> Tensor:
        return gap * self.unit

    def descend(self, now: Situation, step: StepParameters) -> Tensor:
        """z."""
        moved = now.point + step.step_size * (now.descent - step.similarity * now.subgradient)
        moved = moved + step.momentum * (now.point - now.previous)
        return log_sum_threshold(moved, now.row_norm * self.unit, step.step_size * step.sparsity, step.sparsity_scale)

    def confine(self, point: Tensor, ceiling: Tensor) -> Tensor:
        return point.clamp_min(0)


Form = RelativeForm | PublishedForm
