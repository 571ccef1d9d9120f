"""What each AP does alone in one CAD iteration, once it has its gradient and its neighbours' estimates."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.linalg import vector_norm

from cadtorch._core.fusion import fused
from cadtorch._core.linalg import clip
from cadtorch._engine.likelihood import Statistics
from cadtorch._engine.network.inbox import Inbox, weighted_sum
from cadtorch.functional import similarity_prox
from cadtorch.nn import coding
from cadtorch.nn.forms import Form, Situation, StepParameters
from cadtorch.nn.rules import Neighborhood, Rule
from cadtorch.nn.state import CADState, PerDevice

PerLink = Float[Tensor, "scenes aps slots #devices"]
_TINY = 1e-30


class Heard(NamedTuple):
    """What each AP holds of its neighbours."""

    inbox: Inbox
    subgradients: PerLink | None
    """x_l, of the similarity term on each link. None if there are no links."""
    chosen: Float[Tensor, "aps slots 1"] | None
    """1 on the one link that the AP moves along, where it does not move along all."""
    is_perfect: bool
    """Whether every message has arrived as it was sent."""
    mirrors: bool
    """Whether the inbox's table is just these APs' own estimates."""


class Moved(NamedTuple):
    """The fields of `CADState` that a step renews."""

    snr: PerDevice
    point: PerDevice
    subgradient: PerDevice
    link_subgradients: PerLink | None
    parameters: StepParameters
    memory: Any


@fused
def step(
    t: int,
    state: CADState,
    statistics: Statistics,
    heard: Heard,
    rule: Rule,
    memory: Any,
    form: Form,
    computes: Tensor | None,
    with_sparsity: bool,
) -> Moved:
    """The rule chooses the parameters. The AP then descends, shrinks its estimate, and draws it toward the others'."""
    around, row_norm = _survey(state, form, heard)
    now = Situation(
        point=state.point,
        previous=state.previous,
        gamma=state.snr,
        statistics=statistics,
        descent=form.descent(statistics),
        subgradient=state.subgradient,
        row_norm=row_norm,
        computes=computes,
        signatures=state.likelihood.signatures,
        looks=state.likelihood.looks,
    )
    parameters, memory = rule.decide(t, now, around, memory)
    point = form.descend(now, parameters if with_sparsity else parameters._replace(sparsity=0.0))
    subgradient, on_links = state.subgradient, None
    if heard.subgradients is not None:
        point, pooled, change, on_links = _attract(point, parameters, around, heard)
        subgradient = subgradient + change if form.sums_subgradient else pooled
    point = form.confine(point, state.likelihood.ceiling())
    if state.likelihood.candidates is not None:
        point = torch.where(state.likelihood.candidates, point, form.floor)
    return Moved(form.gamma(point), point, subgradient, on_links, parameters, memory)


def _norm(square: Tensor) -> Tensor:
    """From its square, with a finite gradient at 0."""
    return clip(square, _TINY).sqrt()


def _survey(state: CADState, form: Form, heard: Heard) -> tuple[Neighborhood, PerDevice]:
    """How far each neighbour's estimate is from the AP's own; and ‖R‖, the norm of each device's γ over them all."""
    gamma, inbox, points = state.snr, heard.inbox, heard.inbox.table[0]
    square = gamma * gamma
    if not inbox.heard.shape[-1]:
        return Neighborhood(inbox, inbox.heard), _norm(square)
    theirs = coding.believed(inbox.spread(gamma if heard.mirrors else form.gamma(points)), state, inbox)
    row_norm = _norm(square + weighted_sum(inbox.heard, theirs * theirs))
    gap, their_norm = vector_norm(theirs - gamma[..., None, :], dim=-1), vector_norm(theirs, dim=-1)
    distance = form.distance(gap, _norm(square.sum(-1, keepdim=True)), their_norm)
    return Neighborhood(inbox, distance), row_norm


def _attract(z: PerDevice, step: StepParameters, around: Neighborhood, heard: Heard) -> tuple[Tensor, ...]:
    """The similarity prox against the one chosen neighbour, or its mean over the choice.

    Returns the point, x, its change, and each x_l.
    """
    inbox, before = heard.inbox, heard.subgradients
    assert before is not None
    strength, choices = step.similarity * step.step_size, inbox.heard.sum(-1, keepdim=True) + 1  # 1/p_l
    weight = (strength * choices)[..., None, :] * step.combiner[..., None]
    on_links = coding.faded(similarity_prox(z[..., None, :] - around.points, weight, before), inbox)
    if heard.chosen is not None or not heard.is_perfect:
        renews = (inbox.heard > 0).to(z)[..., None]
        on_links = before.lerp(on_links, renews if heard.chosen is None else renews * heard.chosen)
    pooled = weighted_sum(step.combiner, on_links)
    change = pooled - weighted_sum(step.combiner, before)
    return z - (strength if heard.chosen is None else strength * choices) * change, pooled, change, on_links
