"""Cooperative activity detection as a classical solver: the step with fixed or adaptive parameters."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from cadtorch._core.draws import derive_seed
from cadtorch._core.errors import check_choice, check_number
from cadtorch._core.fusion import is_compiled
from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._engine.likelihood import Likelihood
from cadtorch._engine.network.graph import Graph
from cadtorch._engine.network.links import Links
from cadtorch._engine.runtime.iteration import has_diverged
from cadtorch.detectors.base import Detector
from cadtorch.detectors.registry import register
from cadtorch.nn import CADLayer, CADState
from cadtorch.nn.coding import power_coding
from cadtorch.nn.forms import Form, PublishedForm, RelativeForm, Situation, StepParameters
from cadtorch.nn.layer import Draw
from cadtorch.nn.rules import SPARSITY, Neighborhood, Rule, Settings


@register("cad", "CAD")
@dataclass(eq=False, kw_only=True, repr=False)
class CAD(Detector, Rule):
    """Each AP estimates γ from its own covariance and trades estimates with its neighbours. Scores are γ.

    Args:
        iterations: how many iterations to run.
        step: `fixed`, or `adaptive`, which sets each AP's step from its last change of gradient.
        step_size: μ or η; for `adaptive`, the first step.
        step_damping: ε; an adaptive step is at most 1/ε.
        momentum: κ, the share of the last move that is kept.
        sparsity: β, the weight of the sparsity term. A number is used as it is. None is 1.25, or 0.38 in the published
            form, and less under delays, offsets or Doppler, or with more than 65,536 devices.
        sparsity_scale: 1/θ, the power below which the sparsity term fades.
        similarity: τ, the weight of the similarity term.
        combiner_rate: ρ, how fast a neighbour's weight falls with its distance.
        gradient_probability: p̄, the chance that an AP computes its gradient in an iteration.
        random_neighbor: move toward one neighbour drawn at random, in place of all at once.
        init: `power` shares the received power equally; `zero` is the paper's start, which stalls.
        seed: for the algorithm's own random draws.
    """

    iterations: int = 20
    step: str = "fixed"
    step_size: float = 1.0
    step_damping: float = 0.3
    momentum: float = 0.6
    sparsity: float | None = None
    sparsity_scale: float = 0.039
    similarity: float = 0.2
    combiner_rate: float = 1.0
    gradient_probability: float = 1.0
    random_neighbor: bool = False
    init: str = "power"
    seed: int = 0

    topology = "decentralised"
    takes_signatures = takes_directions = True
    form: ClassVar[Form] = RelativeForm()
    usual_sparsity: ClassVar[float] = SPARSITY

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("detector.step", self.step, ("fixed", "adaptive"))
        check_choice("detector.init", self.init, ("power", "zero"))
        check_number("detector.step_damping", self.step_damping, 0, above=True)
        check_number("detector.gradient_probability", self.gradient_probability, 0, 1, above=True)
        self._settings().check("detector.")
        self.cad_layer = CADLayer(rule=None, form=self.form)

    def _settings(self) -> Settings:
        return Settings(
            step_size=self.step_size,
            momentum=self.momentum,
            sparsity=self.usual_sparsity if self.sparsity is None else self.sparsity,
            sparsity_scale=self.sparsity_scale,
            similarity=self.similarity,
            combiner_rate=self.combiner_rate,
        )

    def _settings_at(self, now: Situation, memory: Any) -> Settings:
        settings = self._settings()._replace(step_size=self._step_size(now, memory))
        return settings.suited(now) if self.sparsity is None else settings

    def decide(self, t: int, now: Situation, around: Neighborhood, memory: Any) -> tuple[StepParameters, Any]:
        """Iteration t's parameters, and the `memory` for the next. Override it for your own step size or combiner."""
        return self._settings_at(now, memory).parameters(around), self._to_remember(now)

    def _to_remember(self, now: Situation) -> Tensor | None:
        return now.descent if self.step == "adaptive" else None

    def _step_size(self, now: Situation, last_descent: Tensor | None) -> Tensor | float:
        """If adaptive, Σ w d² / (|Σ w d Δ| + ε Σ w d²): d is the change in the estimate, and Δ in the gradient."""
        if self.step == "fixed":
            return self.step_size
        first = min(self.step_size, 1 / self.step_damping)
        if last_descent is None:
            return first
        moved = now.point - now.previous
        weighted = self.form.metric(now) * moved
        length = (weighted * moved).sum(-1, keepdim=True)
        curvature = (weighted * (now.descent - last_descent)).sum(-1, keepdim=True).abs()
        return torch.where(length > 0, length / (curvature + self.step_damping * length).clamp_min(1e-30), first)

    def _rule(self, observation: Observation, links: Links) -> Rule:
        return self

    def _draw(self, t: int, links: Links) -> Draw:
        """From `seed` and the iteration. All scenes share it, so a skipped gradient saves its work without a sync."""
        if self.gradient_probability == 1 and not self.random_neighbor:
            return Draw()
        mask, own = links.graph.mask, links.shard.own
        gradient, neighbor = own(np.random.default_rng(derive_seed(self.seed, "step", t)).random((2, len(mask))))
        mask = own(mask, 0)
        slot = np.floor(neighbor * (mask.sum(1) + 1))  # one past the last neighbour is the AP itself
        chosen = mask & (np.arange(mask.shape[1]) == slot[:, None])
        computing = None if self.gradient_probability == 1 else gradient < self.gradient_probability
        return Draw(computing, chosen if self.random_neighbor else None)

    def _advance(self, state: CADState, links: Links, rule: Rule) -> CADState:
        return self.cad_layer(state, links, rule, self._draw(state.round, links))

    def _states(self, observation: Observation, links: Links) -> Iterator[CADState]:
        if "cad_layer" not in self._modules:  # a subclass need not call `super().__init__`
            self.cad_layer = CADLayer(rule=None, form=self.form)
        links.plan(self.iterations, power_coding(self.form, observation.pilot_length))
        likelihood = Likelihood(observation, links.alive if self.topology == "central" else None)
        first = likelihood.start() * (self.init == "power")
        if is_compiled() and torch.is_grad_enabled() and any(each.requires_grad for each in self.parameters()):
            first.requires_grad_()  # like the input of every later layer, so that the first needs no graph of its own
        state = self.cad_layer.start(likelihood, first)
        rule = self._rule(observation, links)
        for _ in range(self.iterations):
            state = self._advance(state, links, rule)
            yield state

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        for state in self._states(observation, links):
            diverged = None
            if state.round == self.iterations or self.tolerance is not None:
                diverged = has_diverged(
                    state.snr, state.likelihood.power, links.alive, not observation.assumptions.tones
                )
            yield Estimate(state.snr, state.snr, diverged=diverged, shares=state.shares, likelihood=state.likelihood)


@register("cad_paper", "Published CAD")
@dataclass(eq=False, kw_only=True, repr=False)
class CADPaper(CAD):
    """Algorithm 1 with its own constants, repaired as docs/method.md says. It fails when gains spread widely."""

    iterations: int = 100
    step_size: float = 0.03
    step_damping: float = 90.0
    momentum: float = 0.0
    sparsity: float | None = None
    sparsity_scale: float = 0.039
    similarity: float = 0.03
    combiner_rate: float = 500.0
    random_neighbor: bool = True

    form = PublishedForm()
    usual_sparsity = 0.38


@register("cad_central", "Central CAD")
@dataclass(eq=False, kw_only=True, repr=False)
class CADCentral(CAD):
    """CAD at a central unit that holds every AP's signal, so that all APs are neighbours."""

    topology = "central"

    def graph(self, observation: Observation) -> Graph:
        return Graph.complete(observation.aps)
