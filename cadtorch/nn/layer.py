"""One iteration of cooperative activity detection. It is the only one: every CAD detector is a loop over this layer."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from cadtorch.core.errors import InputError
from cadtorch.likelihood import Likelihood, voting
from cadtorch.network.inbox import Inbox
from cadtorch.network.links import Links
from cadtorch.nn import coding
from cadtorch.nn.forms import Form, RelativeForm, Situation
from cadtorch.nn.graph import PlainGraph
from cadtorch.nn.rules import LearnedRule, Neighborhood, Rule
from cadtorch.nn.state import CADState
from cadtorch.nn.step import Neighbors, move, survey
from cadtorch.operators import Pilots

_RELATIVE = RelativeForm()


class Draw(NamedTuple):
    """The published algorithm's random choices in one iteration. They lie on the host, and None means all."""

    computing: np.ndarray | None = None
    """[aps], the APs that compute their gradient."""
    chosen: np.ndarray | None = None
    """[aps, slots], the neighbour that each AP moves toward."""


_NO_DRAW = Draw()


class CADLayer(nn.Module):
    """Each AP takes a gradient step on its own likelihood, shrinks its estimate, and draws it toward its neighbours'.

    The layer is learnable, and starts at the classical values: 20 calls give the result of `CAD`. It checks shapes but
    reads no value, so it works under `torch.func`, `torch.export` and `torch.compile`.

        state = layer.init(y, pilots, noise_power)
        state = layer(state, adjacency)
        state.gamma  # [scenes, aps, N]

    Args:
        prox: `prox(gamma, state) -> gamma`, a function or a module, in place of the sparsity term. It gets γ after the
            rest of the step, and the state before it.
        rule: chooses the step's parameters, in place of a `LearnedRule`. With None, each call must bring one.
        form: the coordinate of the step, by default ln γ.
        settings: starting values for the `LearnedRule`, such as `step_size=0.5`.
    """

    def __init__(
        self,
        prox: Callable[[Tensor, CADState], Tensor] | None = None,
        *,
        rule: Rule | type[LearnedRule] | None = LearnedRule,
        form: Form = _RELATIVE,
        **settings: float,
    ) -> None:
        super().__init__()
        if settings and not isinstance(rule, type):
            raise InputError(f"{min(settings)} is a setting of the built-in rule, but the layer was given another.")
        if prox is not None and "sparsity" in settings:
            raise InputError("prox takes the place of the sparsity term. Leave out sparsity.")
        self.prox, self.form = prox, form
        self.rule = rule(**settings | ({} if prox is None else {"sparsity": 0.0})) if isinstance(rule, type) else rule

    def init(
        self, y: Tensor, pilots: Pilots, noise_power: Any, gamma: Tensor | None = None, **assumptions: Any
    ) -> CADState:
        """The state before the first layer. Any layer of a stack can make it.

        Args:
            y: [scenes, aps, L, M], complex. With real tensors, whose last axis of 2 holds the real and the imaginary
                part, the layers work in real arithmetic, as ONNX needs.
            pilots: [L, N], [scenes, L, N], or an operator.
            noise_power: σ², a number, [aps] or [scenes, aps].
            gamma: a warm start, which broadcasts against [scenes, aps, N]. By default the received power is shared
                equally among the devices.
            assumptions: what to allow for, such as `max_delay=2`, as in an `Observation`.
        """
        if any(weight.dtype == torch.float64 for weight in self.parameters()):
            y = y.to(torch.promote_types(y.dtype, torch.float64))
        likelihood = Likelihood.from_tensors(y, pilots, noise_power, **assumptions)
        return self.start(likelihood, None if gamma is None else gamma.to(likelihood.unit) / likelihood.unit)

    def start(self, likelihood: Likelihood, snr: Tensor | None = None) -> CADState:
        """The same from `Likelihood(observation)`, whose kernels are faster than those of `init`, but are not pure."""
        point = self.form.point(likelihood.start() if snr is None else snr)
        return CADState(
            likelihood, self.form.gamma(point), point, point.clone(), torch.zeros_like(point), None, likelihood.init()
        )

    def forward(
        self, state: CADState, adjacency: Tensor | Links | None = None, rule: Rule | None = None, draw: Draw = _NO_DRAW
    ) -> CADState:
        """
        Args:
            state: from `init`, or from the layer before.
            adjacency: [aps, aps] or [scenes, aps, aps], dense or sparse; row b weights the APs that b hears. 1 is a
                full link, and if a weight is above 1, all are divided by the largest.
                None leaves each AP alone.
            rule: in place of the layer's own, for this call.
            draw: for the published algorithm.
        """
        rule, form, likelihood, t = rule or self.rule, self.form, state.likelihood, state.round
        assert rule is not None
        links = adjacency if isinstance(adjacency, Links) else PlainGraph(adjacency, state.point)
        computes, chosen = (None if each is None else _on_device(each[..., None], state.point) for each in draw)
        statistics, signatures = likelihood.step(state.snr, state.signatures, draw.computing)

        channels, memory = rule.message(t, state, statistics, computes)
        sent = coding.worth_sending(state, form, links)[None]
        if channels is None and likelihood.central is None:
            inbox, signatures = voting.exchange(links, t, sent, state.inbox, signatures)
        else:  # a rule's own channels would go stale in a round of votes, and a central unit needs none
            inbox = links.exchange_channels(t, sent if channels is None else torch.cat([sent, channels]), state.inbox)
        around = _neighbors(state, inbox, chosen, links.is_perfect)

        descent, row_norm, *distances = survey(state.snr, form, statistics, around)
        distance = distances[0] if distances else inbox.heard
        now = Situation(
            *(state.point, state.previous, state.snr, statistics, descent, state.subgradient, row_norm, computes),
            likelihood.signatures,
            likelihood.model.looks,
        )
        parameters, memory = rule.decide(t, now, Neighborhood(inbox, distance, around and around.points), memory)
        step = parameters._replace(combiner=parameters.combiner[..., None])
        step = step if self.prox is None else step._replace(sparsity=0.0)
        snr, point, *subgradients = move(
            now, form, step, around, chosen is not None, likelihood.ceiling(), likelihood.candidates
        )
        if self.prox is not None:
            snr = self.prox(snr * likelihood.unit, state).clamp_min(0) / likelihood.unit
            point = form.point(snr)
        subgradient, on_links = subgradients or (state.subgradient, None)
        after = CADState(likelihood, snr, point, state.point, subgradient, on_links, signatures, inbox, memory)
        return replace(after, parameters=parameters, round=t + 1)

    def extra_repr(self) -> str:
        is_function = self.prox is not None and not isinstance(self.prox, nn.Module)
        return f"form={type(self.form).__name__}" + f", prox={getattr(self.prox, '__name__', self.prox)}" * is_function


def _on_device(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(values).to(like, non_blocking=True)


def _neighbors(state: CADState, inbox: Inbox, chosen: Tensor | None, is_perfect: bool) -> Neighbors | None:
    if not inbox.heard.shape[-1]:
        return None
    weights, last = inbox.heard[..., None], state.link_subgradients
    if last is None or last.shape[:-1] != weights.shape[:-1]:  # the graph may change between layers
        last = state.point.new_zeros(*inbox.heard.shape, state.point.shape[-1])
    moves = None if is_perfect and chosen is None else (weights > 0).to(last) * (1 if chosen is None else chosen)
    return Neighbors(inbox.gathered(inbox.table[0]), weights, last, *coding.limits(state, inbox), moves)
