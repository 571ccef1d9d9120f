"""What each AP does alone in one CAD iteration, in two parts: before its parameters are chosen, and after."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch.core.clipping import clip
from cadtorch.core.fusion import fused
from cadtorch.functional import similarity_prox
from cadtorch.kernels.rowwise import rowwise
from cadtorch.likelihood import Statistics
from cadtorch.network.inbox import over_links
from cadtorch.nn.forms import Form, Situation, StepParameters

PerLink = Float[Tensor, "scenes aps slots #devices"]
_TINY = 1e-30


class Neighbors(NamedTuple):
    """What each AP holds of its neighbours."""

    points: Any
    """Their estimates, as `Inbox.gathered` gives them."""
    weights: PerLink
    subgradients: PerLink
    """x_l, of the similarity term on each link."""
    ceilings: PerLink | None = None
    """Under a budget, the most that a neighbour's power counts as."""
    fades: PerLink | None = None
    """Under a budget, a factor on the subgradient for an old value, which would hold the estimate back."""
    moves: PerLink | None = None
    """1 on the links whose subgradient is renewed, where not all are."""


@fused
@rowwise
def survey(gamma: Tensor, form: Form, statistics: Statistics, around: Neighbors | None) -> tuple[Tensor, ...]:
    """The descent and ‖R‖; with neighbours, also the distance to each, [scenes, aps, slots]."""
    square = gamma * gamma
    if around is None:
        return form.descent(statistics), clip(square, _TINY).sqrt()
    theirs = form.gamma(around.points)
    theirs = theirs if around.ceilings is None else theirs.minimum(around.ceilings)
    their_square, gap = theirs * theirs, theirs - gamma[..., None, :]
    row_norm = clip(square + over_links(around.weights, their_square), _TINY).sqrt()
    own_norm, their_norm, gap = (clip(each.sum(-1, True), _TINY).sqrt() for each in (square, their_square, gap * gap))
    return form.descent(statistics), row_norm, form.distance(gap[..., 0], own_norm, their_norm[..., 0])


def _attract(z: Tensor, step: StepParameters, around: Neighbors, to_one: bool) -> tuple[Tensor, ...]:
    """The similarity prox against the one chosen neighbour, or its mean over the choice.

    Returns the point, x, its change, and each x_l.
    """
    strength, choices = step.similarity * step.step_size, around.weights.sum(-2) + 1  # 1/p_l
    weight = (strength * choices)[..., None, :] * step.combiner
    on_links = similarity_prox(z[..., None, :] - around.points, weight, around.subgradients)
    on_links = on_links if around.fades is None else on_links * around.fades
    on_links = on_links if around.moves is None else around.subgradients.lerp(on_links, around.moves)
    subgradient = over_links(step.combiner, on_links)
    change = subgradient - over_links(step.combiner, around.subgradients)
    return z - (strength * choices if to_one else strength) * change, subgradient, change, on_links


@fused
@rowwise
def move(
    now: Situation,
    form: Form,
    step: StepParameters,
    around: Neighbors | None,
    to_one: bool,
    ceiling: Tensor,
    candidates: Tensor | None,
) -> tuple[Tensor, ...]:
    """The next γ and point; with neighbours, also x and x_l. `step.combiner` has an axis for the devices."""
    point, subgradients = form.descend(now, step), []
    if around is not None:
        point, subgradient, change, on_links = _attract(point, step, around, to_one)
        subgradients = [now.subgradient + change if form.sums_subgradient else subgradient, on_links]
    point = form.confine(point, ceiling)
    point = point if candidates is None else torch.where(candidates, point, form.floor)
    return form.gamma(point), point, *subgradients
