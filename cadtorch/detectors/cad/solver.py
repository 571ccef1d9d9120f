"""Cooperative activity detection as a classical solver: the step with fixed or adaptive parameters."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from cadtorch.core.errors import check_choice, check_number
from cadtorch.core.observation import Observation
from cadtorch.core.result import Estimate
from cadtorch.detectors.base import Detector, upload_bytes
from cadtorch.detectors.cad.coding import power_coding
from cadtorch.detectors.cad.forms import Form, PublishedForm, RelativeForm, Situation, StepParameters
from cadtorch.detectors.cad.step import Neighborhood, Rule, State, Step
from cadtorch.detectors.registry import register
from cadtorch.detectors.stopping import astray
from cadtorch.likelihood import Statistics
from cadtorch.network.fronthaul import Links
from cadtorch.network.graph import Graph


@register("cad", "CAD")
@dataclass(eq=False, kw_only=True, repr=False)
class CAD(Detector):
    """Each AP estimates γ from its own covariance and trades estimates with its neighbours. Scores are γ.

    Args:
        iterations: how many iterations to run.
        step: `fixed`, or `adaptive`, which sets each AP's step from its last change of gradient.
        step_size: μ or η; for `adaptive`, the first step.
        step_damping: ε; an adaptive step is at most 1/ε.
        momentum: κ, the share of the last move that is kept.
        sparsity: β, the weight of the sparsity term.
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
    sparsity: float = 1.25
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

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("detector.step", self.step, ("fixed", "adaptive"))
        check_choice("detector.init", self.init, ("power", "zero"))
        for name in ("step_size", "step_damping", "sparsity_scale"):
            check_number(f"detector.{name}", getattr(self, name), 0, above=True)
        for name in ("sparsity", "similarity", "combiner_rate"):
            check_number(f"detector.{name}", getattr(self, name), 0)
        check_number("detector.momentum", self.momentum, 0, 1)
        check_number("detector.gradient_probability", self.gradient_probability, 0, 1, above=True)

    def message(
        self, t: int, state: State, statistics: Statistics, computes: Tensor | None
    ) -> tuple[Tensor | None, Any]:
        return None, state.memory

    def decide(self, t: int, now: Situation, around: Neighborhood, memory: Any) -> tuple[StepParameters, Any]:
        """Iteration t's parameters, and the `memory` for the next. Override it for your own step size or combiner."""
        step_size = self._step_size(now, memory)
        combiner = around.combiner(self.combiner_rate)
        parameters = StepParameters(
            step_size, self.sparsity, self.sparsity_scale, self.similarity, combiner, self.momentum
        )
        return parameters, now.descent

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

    def _advance(self, step: Step, t: int, state: State) -> State:
        return step(t, state)

    def _states(self, observation: Observation, links: Links) -> Iterator[tuple[Step, State]]:
        links.plan(self.iterations, power_coding(self.form, observation.pilot_length))
        draws = (self.gradient_probability, self.random_neighbor, self.seed)
        rule, central = self._rule(observation, links), self.topology == "central"
        step = Step(observation, links, self.form, rule, *draws, central=central)
        state = step.init(self.init == "zero")
        for t in range(self.iterations):
            state = self._advance(step, t, state)
            yield step, state

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        sent = links.bytes_per_round()
        for rounds, (step, state) in enumerate(self._states(observation, links), 1):
            yield Estimate(
                state.gamma,
                state.gamma,
                rounds * sent,
                astray(state.gamma, step.likelihood.power, links.alive, or_empty=not observation.allowances.tones),
                shares=state.shares,
            )


@register("cad_paper", "Published CAD")
@dataclass(eq=False, kw_only=True, repr=False)
class CADPaper(CAD):
    """Algorithm 1 with its own constants, repaired as docs/method.md says. It fails when gains spread widely."""

    iterations: int = 100
    step_size: float = 0.03
    step_damping: float = 90.0
    momentum: float = 0.0
    sparsity: float = 0.38
    sparsity_scale: float = 0.039
    similarity: float = 0.03
    combiner_rate: float = 500.0
    random_neighbor: bool = True

    form = PublishedForm()


@register("cad_central", "Central CAD")
@dataclass(eq=False, kw_only=True, repr=False)
class CADCentral(CAD):
    """CAD at a central unit that holds every AP's signal, so that all APs are neighbours."""

    topology = "central"

    def graph(self, observation: Observation) -> Graph:
        return Graph.complete(observation.aps)

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        sent = upload_bytes(observation, links)
        return (estimate._replace(fronthaul_bytes=sent) for estimate in super().detect(observation, links))
