"""Rules choose the parameters of each CAD iteration. The solver and the unrolled networks differ in nothing else."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from cadtorch._core.errors import check_number
from cadtorch._engine.likelihood import Statistics
from cadtorch._engine.network.inbox import Inbox
from cadtorch.nn.forms import Situation, StepParameters, Value
from cadtorch.nn.state import CADState

LEARNABLE = {"step_size": 1, "momentum": 1, "sparsity": 2, "similarity": 1, "combiner": 2}
"""Weights per layer. Sparsity has β and 1/θ; the combiner has ρ and a bias."""
SPARSITY = 1.25
"""The classical β, which `Settings.suited` lowers where it must."""
_SPARSITY_WITH_SIGNATURES = 0.6
"""Under path loss, the whole term drowns a weak device whose gradient is spread over signatures."""
_MANY_DEVICES = 2**16
"""Past this, each active device is faint beside all others, and its gradient cannot carry the whole term."""


class Neighborhood(NamedTuple):
    """What each AP has heard when it takes a step. A slot holds one neighbour, or none."""

    inbox: Inbox
    """`inbox.heard`, [scenes, aps, slots], is each link's weight, and 0 where nothing has arrived. Channel 0 of
    `inbox.table` is the estimate, and the rule's own channels follow."""
    distance: Float[Tensor, "scenes aps slots"]
    """How far each neighbour's estimate is from the AP's own, from 0 to 1."""

    @property
    def points(self) -> Float[Tensor, "scenes aps slots devices"]:
        """The neighbours' estimates in the step's coordinate. They are large, so each reading gathers them anew."""
        return self.inbox.spread(self.inbox.table[0])

    def combiner(self, rate: Tensor | float, bias: Tensor | float = 0.0) -> Float[Tensor, "scenes aps slots"]:
        """c_l = 2 / (|N_b| - 1) sigmoid(bias - ρ distance), times the link's weight."""
        heard = self.inbox.heard
        return 2 * heard / heard.sum(-1, keepdim=True).clamp_min(1) * torch.sigmoid(bias - rate * self.distance)


class Rule:
    """Chooses the parameters of each CAD iteration. Subclass it, with `nn.Module` if it learns, and write `decide`.

    `memory` is the rule's own. It is None in the first iteration, and then what the rule last returned.
    """

    def message(
        self, t: int, state: CADState, statistics: Statistics, computes: Tensor | None
    ) -> tuple[Tensor | None, Any]:
        """Channels to send beside the estimate, [channels, scenes, aps, devices], and the new memory. By default none.

        `computes`, [aps, 1], is 0 at the APs that skip the gradient, whose statistics say nothing. None means all do.
        """
        return None, state.memory

    def decide(self, t: int, now: Situation, around: Neighborhood, memory: Any) -> tuple[StepParameters, Any]:
        """The parameters of iteration `t`, which counts from 0, and the new memory."""
        raise NotImplementedError


class Settings(NamedTuple):
    """The numbers of one iteration, at their classical values. `CAD` says what each means."""

    step_size: Value = 1.0
    momentum: Value = 0.6
    sparsity: Value = SPARSITY
    sparsity_scale: Value = 0.039
    similarity: Value = 0.2
    combiner_rate: Value = 1.0
    combiner_bias: Value = 0.0

    def check(self, prefix: str = "") -> None:
        for name in ("step_size", "sparsity_scale", "sparsity", "similarity", "combiner_rate"):
            check_number(prefix + name, getattr(self, name), 0, above=name in ("step_size", "sparsity_scale"))
        check_number(f"{prefix}momentum", self.momentum, 0, 1)

    def tuned(self, weights: Mapping[str, Tensor], like: Tensor) -> "Settings":
        """With the weights that `LEARNABLE` lists. A weight of 0, or none, leaves its number as it is."""
        parts = [
            weights[name].to(like) if name in weights else like.new_zeros(size) for name, size in LEARNABLE.items()
        ]
        raw = torch.cat(parts)
        step_size, _, sparsity, scale, similarity, rate, _ = raw.exp().unbind()
        return Settings(
            self.step_size * step_size,
            self.momentum + raw[1],
            self.sparsity * sparsity,
            self.sparsity_scale * scale,
            self.similarity * similarity,
            self.combiner_rate * rate,
            self.combiner_bias + raw[6],
        )

    def suited(self, now: Situation) -> "Settings":
        """With less sparsity where devices have several signatures, fade, or are very many. For the default alone."""
        factor = (min(1.0, _MANY_DEVICES / now.point.shape[-1]) / now.looks) ** 2
        factor *= _SPARSITY_WITH_SIGNATURES if now.signatures > 1 else 1
        return self if factor == 1 else self._replace(sparsity=self.sparsity * factor)

    def parameters(self, around: Neighborhood) -> StepParameters:
        combiner = around.combiner(self.combiner_rate, self.combiner_bias)
        return StepParameters(
            self.step_size, self.sparsity, self.sparsity_scale, self.similarity, combiner, self.momentum
        )


class LearnedRule(nn.Module, Rule):
    """One learned factor on each of the iteration's numbers. Untrained, it is the classical rule.

    Args:
        settings: starting values in place of the classical ones: `step_size`, `momentum`, `sparsity`,
            `sparsity_scale`, `similarity` and `combiner_rate`.
    """

    def __init__(self, **settings: float) -> None:
        super().__init__()
        self.start, self._suits_sparsity = Settings(**settings), "sparsity" not in settings
        self.start.check()
        names = [name for name in LEARNABLE if name != "sparsity" or self.start.sparsity]
        self.weights = nn.ParameterDict({name: torch.zeros(LEARNABLE[name]) for name in names})

    def settings(self, like: Tensor) -> Settings:
        """The numbers as they stand."""
        return self.start.tuned(dict(self.weights.items()), like)

    def decide(self, t: int, now: Situation, around: Neighborhood, memory: Any) -> tuple[StepParameters, Any]:
        return self(now, around), memory

    def forward(self, now: Situation, around: Neighborhood) -> StepParameters:
        settings = self.settings(now.point)
        return (settings.suited(now) if self._suits_sparsity else settings).parameters(around)

    def extra_repr(self) -> str:
        like = self.weights["step_size"]
        values = self.start if like.is_meta else [float(torch.as_tensor(each).detach()) for each in self.settings(like)]
        return ", ".join(f"{name}={value:.3g}" for name, value in zip(Settings._fields, values, strict=True))
