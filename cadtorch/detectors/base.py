"""The class that every detector extends. It holds the algorithm, and leaves all around it to the engine."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from cadtorch._core.observation import Observation
from cadtorch._core.precision import full_precision
from cadtorch._core.result import Estimate, Result
from cadtorch._core.shard import WHOLE
from cadtorch._engine.network.graph import Graph
from cadtorch._engine.runtime import execution, iteration, preparation
from cadtorch._engine.runtime.algorithm import Algorithm
from cadtorch._engine.runtime.shareable import check_shareable
from cadtorch.detectors.weights import Weights, load_tensors


class _ReadyModule(Algorithm):
    """Lets a subclass have any `__init__`, or be any dataclass, without calling `super().__init__()`.

    So the module is set up in `__new__`. That stands in a class of its own, or `help(Detector)` would show its
    arguments in place of the constructor's.
    """

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        if cls.__hash__ is None:  # a plain @dataclass compares by value, but modules are told apart by identity
            cls.__eq__, cls.__hash__ = object.__eq__, object.__hash__
        detector = super().__new__(cls)
        nn.Module.__init__(detector)
        vars(detector)["constructor_call"] = (arguments, keywords)  # which `save_detector` stores
        return detector


class _Trainable(_ReadyModule):
    """How a detector is trained and stored. The defaults suit any module, and the built-in networks override them."""

    weight_sources: ClassVar[Mapping[str, Any]] = {}
    """For a constructor that can load weights: the arguments that make it do so, at the values that do not."""
    tied_to_pilots: ClassVar[bool] = False
    """Whether its weights suit one matrix of pilots alone. train.py then keeps the pilots fixed."""
    fine_tuning_keys: ClassVar[tuple[str, ...]] = ()
    """Settings that may differ from the checkpoint's when training starts from one. `start_training` gets them."""

    def start_training(self, **changes: Any) -> None:
        """Called once before training, such as to free weights that were loaded frozen."""

    def parameter_groups(self) -> dict[str, list[nn.Parameter]]:
        """The parameters for each optimiser of train.py: `adam`, and `muon` for the matrices of hidden layers."""
        return {"adam": list(self.parameters())}

    def stored_weights(self) -> Weights | None:
        """What train.py's checkpoints hold, in place of the constructor's arguments and the `state_dict`."""
        return None

    def migrate_weights(self, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        """The tensors of a file that an earlier version of the class wrote, as this version needs them."""
        return tensors

    def load_weights(self, weights: Weights, source: object, *, partly: bool = False) -> None:
        """Take a file's tensors. `partly` lets the detector have more than the file."""
        load_tensors(self, self.migrate_weights(weights.tensors), source, partly=partly)
        self.trained_on = weights.trained_on or {}

    def logged_values(self, observation: Observation) -> dict[str, Tensor]:
        """What TensorBoard shows histograms of."""
        return dict(self.named_parameters())

    def logged_layers(self) -> list[dict[str, float]]:
        """Numbers that TensorBoard draws against the layer."""
        return []


@dataclass(eq=False, kw_only=True, repr=False)
class Detector(_Trainable):
    """Call it with an `Observation` to get a `Result`. A subclass writes `detect`.

    Args:
        neighbors: APs that cooperate, counting the AP itself. The observation's adjacency overrides values above 1.
        neighbor_radius_m: cooperate with every AP this near instead.
        fronthaul: faults and compression on the links.
        consensus_rounds: rounds of max-consensus at the end, which spread the decisions to every AP.
        tolerance: stop a scene once an iteration changes its estimate by less than this share.
        memory_mb: working memory; larger batches run in chunks. On a GPU, the default means half of what is free.
    """

    def forward(self, observation: Observation, history: bool | str = False) -> Result:
        """`history` keeps the scores of every iteration."""
        self.check(observation)
        options = {} if torch.compiler.is_compiling() else self.compile_options  # `torch.compile(self)` asks for it too
        return execution.run(self, observation, history, options)

    @full_precision
    def iterate(self, observation: Observation) -> Iterator[Estimate]:
        """The estimates at every AP after each iteration, for the whole batch at once."""
        self.check(observation)
        return iteration.estimates_of(self, self.prepare(observation, self.graph(observation)))

    @full_precision
    def check(self, observation: Observation) -> None:
        """Raise if the observation lacks what this detector needs."""
        preparation.check(self, observation)
        if observation.shard is not WHOLE:
            check_shareable(self, observation)

    def prepare(self, observation: Observation, graph: Graph) -> preparation.Inputs:
        """What `detect` is given."""
        return preparation.prepare(self, preparation.completed(observation).observation, graph)

    def chunk_size(self, observation: Observation, graph: Graph) -> int:
        """Scenes at a time."""
        return preparation.chunk_size(self, observation, graph)

    def extra_repr(self) -> str:
        """Its own settings, and those of every detector that are not at their defaults."""
        common = {each.name: each.default for each in fields(Algorithm)}
        values = {each.name: getattr(self, each.name, each.default) for each in fields(self)}
        shown = [f"{name}={value!r}" for name, value in values.items() if name not in common or value != common[name]]
        weights = list(self.parameters())
        if weights and not any(each.requires_grad for each in weights):
            shown.append("frozen: no trainable parameters until requires_grad_() is called")
        return ", ".join(shown)
