"""One iteration of cooperative activity detection. It is the only one: every CAD detector is a loop over this layer."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from cadtorch._core.errors import InputError
from cadtorch._core.fusion import Compilable, compiling, varying
from cadtorch._engine.likelihood import Likelihood, SignatureState, voting
from cadtorch._engine.network.inbox import Exchange
from cadtorch._engine.network.links import Links
from cadtorch.nn import coding
from cadtorch.nn.forms import Form, RelativeForm
from cadtorch.nn.graph import exchange_on
from cadtorch.nn.rules import LearnedRule, Rule
from cadtorch.nn.state import CADState
from cadtorch.nn.step import Heard, step
from cadtorch.operators import Pilots

_RELATIVE = RelativeForm()


class Draw(NamedTuple):
    """The published algorithm's random choices in one iteration. They lie on the host, and None means all."""

    computing: np.ndarray | None = None
    """[aps], the APs that compute their gradient."""
    chosen: np.ndarray | None = None
    """[aps, slots], the neighbour that each AP moves toward."""


_NO_DRAW = Draw()


class CADLayer(Compilable):
    """Each AP takes a gradient step on its own likelihood, shrinks its estimate, and draws it toward its neighbours'.

    The layer is learnable, and starts at the classical values: 20 calls give the result of `CAD`. It checks shapes but
    not values, and works under `torch.func`, `torch.export` and `torch.compile`.

        state = layer.init(y, pilots, noise_power)
        state = layer(state, adjacency)
        state.gamma  # [scenes, aps, N]

    Args:
        prox: `prox(gamma, state) -> gamma`, a function or a module, in place of the sparsity term. It gets γ after the
            rest of the step, and the state before it.
        rule: chooses the step's parameters, in place of a `LearnedRule`. With None, each call must bring a `Rule`.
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
                part, the layers use only what ONNX has.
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
        """The same from `Likelihood(observation)`, as a detector has it."""
        point = self.form.point(likelihood.start() if snr is None else snr)
        return CADState(
            likelihood=likelihood,
            snr=self.form.gamma(point),
            point=point,
            previous=point.clone(),
            subgradient=0 * point,
            signatures=likelihood.init(),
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
        rule, t = rule or self.rule, state.round
        assert rule is not None
        computes, chosen = (_on_device(each, state.point) for each in draw)
        with compiling(self.compile_options):
            # The gradient of each AP's own likelihood.
            statistics, signatures = state.likelihood.step(state.snr, state.signatures, draw.computing)
            # Each AP sends its estimate to its neighbours, with whatever the rule adds.
            channels, memory = rule.message(t, state, statistics, computes)
            heard, signatures = self._exchange(state, exchange_on(adjacency, state.point), channels, signatures, chosen)
            # The gradient step, the sparsity term and the similarity term.
            moved = step(varying(t), state, statistics, heard, rule, memory, self.form, computes, self.prox is None)
        if self.prox is not None:
            snr = self.prox(moved.snr * state.likelihood.unit, state).clamp_min(0) / state.likelihood.unit
            moved = moved._replace(snr=snr, point=self.form.point(snr))
        return replace(
            state, **moved._asdict(), previous=state.point, signatures=signatures, inbox=heard.inbox, round=t + 1
        )

    def _exchange(
        self,
        state: CADState,
        links: Exchange,
        channels: Tensor | None,
        signatures: SignatureState | None,
        chosen: Tensor | None,
    ) -> tuple[Heard, SignatureState | None]:
        """Send each AP's estimate to its neighbours.

        Under frequency offsets, a few rounds carry votes on each device's offset instead. There are no such rounds if
        the rule sends channels of its own, since it needs those fresh in every round. A central unit needs no votes.
        """
        sent = coding.worth_sending(state, self.form, links)[None]
        if signatures is not None and channels is None and state.likelihood.central is None:
            inbox, signatures = voting.exchange(links, state.round, sent, state.inbox, signatures)
        else:
            sent = sent if channels is None else torch.cat([sent, channels])
            inbox = links.exchange_channels(state.round, sent, state.inbox)
        subgradients = state.link_subgradients
        if not inbox.heard.shape[-1]:
            subgradients = None
        elif subgradients is None or subgradients.shape[:-1] != inbox.heard.shape:  # the graph may change
            subgradients = (0 * state.point)[..., None, :].expand(*inbox.heard.shape, -1).contiguous()
        mirrors = links.mirrors and inbox is not state.inbox  # a round of votes leaves the last one
        return Heard(inbox, subgradients, chosen, links.is_perfect, mirrors), signatures

    def extra_repr(self) -> str:
        shown = f"form={type(self.form).__name__}"
        if self.prox is not None and not isinstance(self.prox, nn.Module):
            shown += f", prox={getattr(self.prox, '__name__', self.prox)}"
        return shown


def _on_device(values: np.ndarray | None, like: Tensor) -> Tensor | None:
    return None if values is None else torch.from_numpy(values[..., None]).to(like, non_blocking=True)
