"""CAD unrolled: the same step, with parameters learned layer by layer."""

import inspect
from abc import ABCMeta
from dataclasses import dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as recompute

from cadtorch._core.errors import InputError, check_choice
from cadtorch._core.observation import Observation
from cadtorch._core.precision import full_precision
from cadtorch._engine.network.links import Links
from cadtorch._engine.runtime.algorithm import is_built_in
from cadtorch.detectors.cad.solver import CAD, CADPaper
from cadtorch.detectors.registry import register
from cadtorch.detectors.saving import load_detector
from cadtorch.detectors.weights import SHIPPED, Weights, load_tensors, read_weights
from cadtorch.nn import CADState
from cadtorch.nn.forms import Situation, StepParameters
from cadtorch.nn.rules import LEARNABLE, Neighborhood, Rule, Settings

DEFAULT_LAYERS = 10


class _Reloadable(ABCMeta):
    """A subclass adds its arguments and layers around `__post_init__`, so its own checkpoint is loaded from outside."""

    def __call__(cls: Any, *arguments: Any, **keywords: Any) -> Any:
        file = keywords.get("checkpoint")
        if not file or arguments or is_built_in(cls) or read_weights(file).detector == cls.kind:
            return super().__call__(*arguments, **keywords)
        return load_detector(kind=cls, **keywords)

    @property
    def __signature__(cls: Any) -> inspect.Signature:
        """That of the constructor, which `__call__` would hide from `help` and from editors."""
        signature = inspect.signature(cls.__init__)
        return signature.replace(parameters=list(signature.parameters.values())[1:])


@register("unrolled", "Unrolled CAD", learned=True)
@dataclass(eq=False, kw_only=True, repr=False)
class Unrolled(CAD, metaclass=_Reloadable):
    """`CAD` with a learned factor on each of its parameters in each layer. Untrained, it equals `CAD`. Scores are γ.

    Loaded weights are frozen, so that results carry no graph; `requires_grad_()` frees them.

    Args:
        iterations: the number of layers. None is 10, or as many as the weights have; fewer runs the first ones.
        learn: which of `step_size`, `momentum`, `sparsity`, `similarity` and `combiner` learn.
        shared: one set of parameters for all layers.
        checkpoint: a `best.ckpt` or `last.ckpt` from training. It brings its own settings.
        pretrained: without a checkpoint, load the weights that ship with the package.
        activation_checkpointing: recompute each layer in the backward pass, to save memory in deep stacks.
    """

    iterations: int | None = None  # type: ignore[assignment]
    learn: list[str] = field(default_factory=lambda: list(LEARNABLE))
    shared: bool = False
    checkpoint: str | Path | None = None
    pretrained: bool = True
    activation_checkpointing: bool = False

    kind: ClassVar[str] = "unrolled"
    """The built-in name, under which its weights are stored."""
    trained_settings: ClassVar[tuple[str, ...]] = (
        *("step", "step_size", "step_damping", "momentum", "sparsity", "sparsity_scale", "similarity"),
        *("combiner_rate", "init", "shared", "gradient_probability"),
    )
    """The settings that weights are only valid for."""
    weight_sources: ClassVar[dict[str, Any]] = {"checkpoint": None, "pretrained": False}

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self.learn:
            check_choice("detector.learn", name, LEARNABLE)
        source = self.checkpoint or (self._shipped() if self.pretrained else None)
        weights = read_weights(source) if source else None
        if weights:
            if weights.detector != self.kind:
                raise InputError(
                    f"{source} holds {weights.detector}, not {self.kind}. Use detector={weights.detector}."
                )
            self._adopt(weights, str(self.checkpoint or "The shipped model"))
        self.iterations = self.iterations or DEFAULT_LAYERS
        self._build(1 if self.shared else self.iterations)
        self._built = [name for name, _ in self.named_parameters()]
        if weights:
            load_tensors(self, self._fitted(weights), source, partly=not is_built_in(type(self)))
            self.requires_grad_(False)
        else:
            self.thaw()

    def _shipped(self) -> Path:
        return SHIPPED / f"{self.kind}.safetensors"

    def _build(self, layers: int) -> None:
        self.per_layer = nn.ParameterDict({name: torch.zeros(layers, size) for name, size in LEARNABLE.items()})

    def _adopt(self, weights: Weights, source: str) -> None:
        defaults = {each.name: each.default for each in fields(self)}
        cure = "Leave it out, or train a new model, with detector.pretrained=false and no checkpoint."
        for name in self.trained_settings:
            stored, own = weights.settings_for(type(self)).get(name, defaults[name]), getattr(self, name)
            usual = self.usual_sparsity if name == "sparsity" and stored is None else stored
            if own not in (stored, usual, defaults[name]):
                raise InputError(f"{source} was trained with {name}={stored}, but detector.{name} is {own}. {cure}")
            setattr(self, name, stored)
        self.trained_on = weights.trained_on or {}
        layers = weights.settings.get("iterations", DEFAULT_LAYERS)
        self.iterations = self.iterations or layers
        if self.iterations > layers and not self.shared:
            raise InputError(f"{source} has {layers} layers, but detector.iterations is {self.iterations}. {cure}")

    def _fitted(self, weights: Weights) -> dict[str, Tensor]:
        """The file's tensors, in the shapes that this detector has."""
        layers = len(self.per_layer["step_size"])
        tensors = self.migrate_weights(weights.tensors)
        return {name: each[:layers] if name.startswith("per_layer.") else each for name, each in tensors.items()}

    def load_weights(self, weights: Weights, source: object, *, partly: bool = False) -> None:
        """Load weights into a subclass that is fully built. `partly` lets it have more than they do."""
        self._adopt(weights, str(source))
        load_tensors(self, self._fitted(weights), source, partly=partly)

    take = load_weights

    def stored_weights(self) -> Weights | None:
        """A built-in network leaves out the run's settings, such as the faults that it was trained under."""
        return self.weights() if is_built_in(type(self)) else None

    def start_training(self, **changes: Any) -> None:
        if not any(weight.requires_grad for weight in self.parameters()):
            self.requires_grad_()
            self.thaw()
        elif not any(weight.requires_grad for weight in self.per_layer.values()):  # only a subclass's own are free
            self.thaw()

    def weights(self) -> Weights:
        """With the settings that they depend on, and none of the run's."""
        settings = {name: getattr(self, name) for name in (*self.trained_settings, "iterations")}
        return Weights(self.kind, settings, dict(self.state_dict()), trained_on=self.trained_on)

    def added_parameters(self) -> dict[str, Tensor]:
        """Those that a subclass has beyond its built-in parent's."""
        return {name: weight for name, weight in self.named_parameters() if name not in self._built}

    def thaw(self) -> None:
        """Let the weights learn, but for those that `learn` leaves out. A subclass's own stay as they are."""
        added = self.added_parameters()
        for name, weight in self.named_parameters():
            if name not in added:
                weight.requires_grad_(True)
        for name in LEARNABLE:
            self.per_layer[name].requires_grad_(name in self.learn)

    def layer(self, name: str, t: int) -> Tensor:
        return self.per_layer[name][0 if self.shared else t]

    def _tuned(self, settings: Settings, t: int, like: Tensor) -> Settings:
        return settings.tuned({name: self.layer(name, t) for name in LEARNABLE}, like)

    def learned(self, t: int, like: Tensor) -> dict[str, Tensor]:
        """Layer t's parameters. `step_size` is a factor on the fixed or adaptive step."""
        return self._tuned(self._settings()._replace(step_size=1.0), t, like)._asdict()

    def decide(
        self, t: int, now: Situation, around: Neighborhood, memory: Any, link_bias: Tensor | float = 0.0
    ) -> tuple[StepParameters, Any]:
        settings = self._settings_at(now, memory)._replace(combiner_bias=link_bias)
        return self._tuned(settings, t, now.point).parameters(around), self._to_remember(now)

    @full_precision
    def applied(self, observation: Observation) -> dict[str, Tensor]:
        """The step sizes and combiners that all layers use on these scenes, flattened."""
        visible, _, links = self.prepare(observation, self.graph(observation))
        steps, combiners = [], []
        for state in self._states(visible, links):
            assert state.parameters is not None and state.inbox is not None
            factor = state.parameters.device_step
            steps.append(torch.as_tensor(state.parameters.step_size * (1 if factor is None else factor)).flatten())
            combiners.append(state.parameters.combiner[state.inbox.heard > 0])
        return {"step_sizes": torch.cat(steps), "combiners": torch.cat(combiners)}

    def logged_values(self, observation: Observation) -> dict[str, Tensor]:
        return self.added_parameters() | self.applied(observation)

    def logged_layers(self) -> list[dict[str, float]]:
        layers = (self.learned(t, torch.zeros(())) for t in range(self.iterations or 0))
        return [{name: float(value) for name, value in layer.items()} for layer in layers]

    def _advance(self, state: CADState, links: Links, rule: Rule) -> CADState:
        if not (self.activation_checkpointing and torch.is_grad_enabled()):
            return super()._advance(state, links, rule)
        step = full_precision(partial(super()._advance, state, links, rule))
        return recompute(step, use_reentrant=False, preserve_rng_state=True)


@register("unrolled_paper", "Unrolled published CAD", learned=True)
@dataclass(eq=False, kw_only=True, repr=False)
class UnrolledPaper(CADPaper, Unrolled):
    """The published form, unrolled. No weights ship for it."""

    iterations: int | None = None  # type: ignore[assignment]
    pretrained: bool = False

    kind = "unrolled_paper"

    def _shipped(self) -> Path:
        raise InputError("No weights ship for unrolled_paper. Train it, and give detector.checkpoint.")
