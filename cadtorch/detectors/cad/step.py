"""The one CAD step. The classical solver and the unrolled networks differ only in the `Rule` for its parameters."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch.core.clipping import clip
from cadtorch.core.draws import derive_seed
from cadtorch.core.fusion import fused
from cadtorch.core.observation import Observation
from cadtorch.detectors.cad.coding import PULL_FADE, most_unnamed
from cadtorch.detectors.cad.forms import Form, Situation, StepParameters
from cadtorch.likelihood import Likelihood, SignatureState, Statistics, voting
from cadtorch.network.fronthaul import Inbox, Links, weighted_sum

_SPARSITY_WITH_SIGNATURES = 0.6
"""A factor on β. Under path loss, the whole term drowns a weak device whose gradient is spread over signatures."""


class Neighborhood(NamedTuple):
    inbox: Inbox
    """Channel 0 is the estimate; the rule's own channels follow."""
    distance: Float[Tensor, "scenes aps slots"]

    def combiner(self, rate: Tensor | float, bias: Tensor | float = 0.0) -> Float[Tensor, "scenes aps slots"]:
        """c_l = 2 / (|N_b| - 1) sigmoid(bias - ρ distance)."""
        heard = self.inbox.heard
        return 2 * heard / heard.sum(-1, keepdim=True).clamp_min(1) * torch.sigmoid(bias - rate * self.distance)


class Rule(Protocol):
    """Supplies the step's parameters. `memory` is the rule's own, and starts as None."""

    def message(
        self, t: int, state: "State", statistics: Statistics, computes: Tensor | None
    ) -> tuple[Tensor | None, Any]:
        """Channels to send beside the estimate, [channels, scenes, aps, devices], and the new memory.

        `computes` is 0 at the APs that skip the gradient, whose statistics say nothing.
        """

    def decide(self, t: int, now: Situation, around: Neighborhood, memory: Any) -> tuple[StepParameters, Any]:
        """The parameters, and the new memory."""


class State(NamedTuple):
    gamma: Float[Tensor, "scenes aps devices"]
    point: Float[Tensor, "scenes aps devices"]
    previous: Float[Tensor, "scenes aps devices"]
    pull: Float[Tensor, "scenes aps devices"]
    """x."""
    link_pulls: Float[Tensor, "scenes aps slots devices"]
    """x_l."""
    inbox: Inbox | None = None
    memory: Any = None
    parameters: StepParameters | None = None
    """Those of the step that led here."""
    mix: SignatureState | None = None
    """Each device's signatures, where the observation has allowances."""

    @property
    def shares(self) -> Tensor | None:
        """For `Estimate.shares`."""
        return None if self.mix is None else self.mix.shares


def similarity_prox(offset: Tensor, weight: Tensor, link_pulls: Tensor) -> Tensor:
    """x_l⁺, from z - γ_l and λ. Then z + λ (x_l - x_l⁺) is the prox of λ|γ - γ_l| at z + λ x_l."""
    return clip(link_pulls.addcmul(offset, clip(weight, 1e-10).reciprocal()), -1, 1, in_place=True)


@fused
def _survey(
    form: Form, statistics: Statistics, gamma: Tensor, held: Inbox, pilot_length: int, *, mirrors: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The descent, ‖R‖, and each link's distance. `held` has the neighbours' points; if it `mirrors`, those of γ."""
    table = gamma if mirrors else form.gamma(held.table)
    theirs = held.spread(table)
    if held.age is not None:
        capped = theirs.minimum(most_unnamed(gamma, pilot_length)[:, :, None])
        theirs = torch.where(held.spread(held.age.isinf()), capped, theirs)
    row_norm = clip(weighted_sum(held.heard, theirs * theirs).addcmul(gamma, gamma), 1e-30, in_place=True).sqrt()
    gap = torch.linalg.vector_norm(theirs - gamma[:, :, None], dim=-1)
    own_norm = torch.linalg.vector_norm(gamma, dim=-1, keepdim=True)
    their_norm = held.spread(own_norm if mirrors else torch.linalg.vector_norm(table, dim=-1, keepdim=True))[..., 0]
    return form.descent(statistics), row_norm, form.distance(gap, own_norm, their_norm)


def _attract(
    z: Tensor, parameters: StepParameters, held: Inbox, last_pulls: Tensor, chosen: Tensor | None, faulty: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The similarity prox against the chosen neighbour or, with none chosen, its mean over the choice.

    Returns the point, x, its change, and each x_l.
    """
    combiner, strength = parameters.combiner, parameters.similarity * parameters.step_size
    choices = held.heard.sum(-1, keepdim=True) + 1  # 1/p_l
    offset = z[:, :, None] - held.spread(held.table)
    link_pulls = similarity_prox(offset, (strength * choices * combiner)[..., None], last_pulls)
    if held.age is not None:  # under a budget, an old value would hold the estimate back, so its pull fades
        link_pulls = link_pulls * held.spread(PULL_FADE**held.age)
    if chosen is not None or faulty:
        moves = held.heard if chosen is None else held.heard * chosen
        link_pulls = torch.lerp(last_pulls, link_pulls, moves[..., None])
    pull = weighted_sum(combiner, link_pulls)
    change = pull - weighted_sum(combiner, last_pulls)
    return z - (strength if chosen is None else strength * choices) * change, pull, change, link_pulls


@fused
def _move(
    form: Form,
    now: Situation,
    parameters: StepParameters,
    held: Inbox,
    link_pulls: Tensor,
    chosen: Tensor | None,
    faulty: bool,
    ceiling: Tensor,
    candidates: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The next γ, point, x and x_l."""
    point, pull = form.descend(now, parameters), now.pull
    if held.heard.shape[-1]:
        point, pull, change, link_pulls = _attract(point, parameters, held, link_pulls, chosen, faulty)
        pull = now.pull + change if form.recursive_pull else pull
    point = form.confine(point, ceiling)
    if candidates is not None:
        point = torch.where(candidates, point, form.floor)
    return form.gamma(point), point, pull, link_pulls


class Step:
    """Algorithm 1 on one batch of scenes, as `init` and a call that takes a `State` to the next.

    The algorithm's own draws (who skips the gradient, which neighbour is chosen) come from `seed` and the iteration.
    They are made on the host and shared by all scenes, so a skipped gradient saves its work without a sync.
    """

    def __init__(
        self,
        observation: Observation,
        links: Links,
        form: Form,
        rule: Rule,
        gradient_probability: float = 1.0,
        random_neighbor: bool = False,
        seed: int = 0,
        central: bool = False,
    ) -> None:
        self.observation, self.links, self.form, self.rule = observation, links, form, rule
        self.gradient_probability, self.random_neighbor, self.seed = gradient_probability, random_neighbor, seed
        self.likelihood, self.central = Likelihood(observation, links.alive if central else None), central
        self.ceiling = self.likelihood.ceiling()
        self._least_sent = None
        if links.fronthaul.bits is not None:  # a quantiser should spend no levels on powers that matter to nobody
            self._least_sent = form.point((self.likelihood.start().mean(-1, keepdim=True) / 100).clamp_max(1e-3))

    def init(self, zero: bool = False) -> State:
        gamma = self.likelihood.start()
        point = self.form.point(gamma * 0 if zero else gamma)
        slots = self.links.graph.senders.shape[1]
        link_pulls = point.new_zeros(*point.shape[:2], slots, point.shape[2])
        return State(
            self.form.gamma(point), point, point.clone(), torch.zeros_like(point), link_pulls, mix=self.likelihood.state
        )

    def __call__(self, t: int, state: State) -> State:
        form = self.form
        computing, chosen = self.draw(t)
        computes = None if computing is None else self._tensor(computing[:, None])
        statistics, mix = self.likelihood.step(state.gamma, state.mix, computing)

        channels, memory = self.rule.message(t, state, statistics, computes)
        sent = state.point if self._least_sent is None else state.point.maximum(self._least_sent)
        if channels is None and not self.central:
            inbox, mix = voting.exchange(self.links, t, sent[None], state.inbox, mix)
        else:  # a rule's own channels would go stale in a round of votes, and a central unit needs none
            inbox = self.links.exchange(
                t, sent[None] if channels is None else torch.cat([sent[None], channels]), state.inbox
            )
        stale = inbox is state.inbox
        faulty = self.links.fronthaul.alters_messages
        held = Inbox(inbox.table[0], inbox.rows, inbox.heard, age=inbox.age)
        mirrors, length = self.links.mirrors and not stale, self.observation.pilot_length
        descent, row_norm, distance = _survey(form, statistics, state.gamma, held, length, mirrors=mirrors)

        now = Situation(state.point, state.previous, state.gamma, statistics, descent, state.pull, row_norm, computes)
        parameters, memory = self.rule.decide(t, now, Neighborhood(inbox, distance), memory)
        if mix is not None and mix.shares.shape[2] > 1:
            parameters = parameters._replace(sparsity=parameters.sparsity * _SPARSITY_WITH_SIGNATURES)
        choice = None if chosen is None else self._tensor(chosen)
        bounds = (self.ceiling, self.observation.candidates)
        gamma, point, pull, link_pulls = _move(form, now, parameters, held, state.link_pulls, choice, faulty, *bounds)
        return State(gamma, point, state.point, pull, link_pulls, inbox, memory, parameters, mix)

    def draw(self, t: int) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The APs that compute their gradient, and [aps, slots] marking each one's chosen neighbour. None is all."""
        if self.gradient_probability == 1 and not self.random_neighbor:
            return None, None
        mask, own = self.links.graph.mask, self.links.shard.own
        gradient, neighbor = own(np.random.default_rng(derive_seed(self.seed, "step", t)).random((2, len(mask))))
        mask = own(mask, 0)
        slot = np.floor(neighbor * (mask.sum(1) + 1))  # one past the last neighbour is the AP itself
        chosen = mask & (np.arange(mask.shape[1]) == slot[:, None])
        computing = None if self.gradient_probability == 1 else gradient < self.gradient_probability
        return computing, chosen if self.random_neighbor else None

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.observation.device, self.observation.precision, non_blocking=True)
