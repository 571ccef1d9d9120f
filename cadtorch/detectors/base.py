"""What every detector shares: checks, units, chunks and side knowledge."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from cadtorch.core.batches import Batches, free_memory
from cadtorch.core.errors import InputError, check_choice, check_count, check_number
from cadtorch.core.limits import require_memory
from cadtorch.core.observation import KNOWLEDGE, Observation
from cadtorch.core.precision import full_precision
from cadtorch.core.result import Estimate, Result
from cadtorch.core.shard import Part
from cadtorch.decision.conclusion import Inputs, conclude
from cadtorch.decision.readout import Readout
from cadtorch.decision.threshold import power_threshold, probability_threshold
from cadtorch.detectors.coverage import Ranges, beyond, conditions
from cadtorch.detectors.metering import within_budget
from cadtorch.detectors.shareable import check_shareable
from cadtorch.detectors.stopping import until_settled
from cadtorch.detectors.validity import checked_estimates
from cadtorch.likelihood.noise import with_noise
from cadtorch.network.association import hand_over
from cadtorch.network.fronthaul import Fronthaul, Links
from cadtorch.network.graph import Graph
from cadtorch.signal import SignalModel

_CACHE_BYTES = 2**27
"""On the CPU, larger chunks are slower."""
_DEFAULT_MEMORY_MB = 512.0
_SHARE_OF_FREE = 0.5
"""Of a GPU's free memory, the most that a chunk takes."""
_PERFECT_LINKS = Fronthaul()
"""A default of the class itself, so that it holds in a subclass that never calls `super().__init__`."""


class _ReadyModule(nn.Module):
    """Apart from `Detector`, whose signature would otherwise be that of this `__new__`."""

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        """Sets up the module and notes its arguments, so a subclass may have any `__init__` or be any dataclass."""
        if cls.__hash__ is None:  # a plain @dataclass compares by value, but modules are told apart by identity
            cls.__eq__, cls.__hash__ = object.__eq__, object.__hash__
        detector = super().__new__(cls)
        nn.Module.__init__(detector)
        vars(detector)["constructor_call"] = (arguments, keywords)
        return detector


@dataclass(eq=False, kw_only=True, repr=False)
class Detector(_ReadyModule):
    """Call it with an `Observation` to get a `Result`. A subclass writes `detect`.

    Args:
        neighbors: APs that cooperate, counting the AP itself. The observation's adjacency overrides values above 1.
        neighbor_radius_m: cooperate with every AP this near instead.
        fronthaul: faults and compression on the links.
        consensus_rounds: rounds of max-consensus at the end, which spread the decisions to every AP.
        tolerance: stop a scene once an iteration changes its estimate by less than this share.
        memory_mb: working memory; larger batches run in chunks. On a GPU, the default means half of what is free.
    """

    neighbors: int = 5
    neighbor_radius_m: float | None = None
    fronthaul: Fronthaul = _PERFECT_LINKS
    consensus_rounds: int = 0
    tolerance: float | None = None
    memory_mb: float = _DEFAULT_MEMORY_MB

    knows = "nothing"
    """`nothing`, `association`, `gains` or `truth`. What a detector does not declare, it does not get."""
    trained_on = Ranges()
    """The ranges that training saw, which are stored with the weights. Input outside them gets a warning."""
    topology: ClassVar[str] = "local"
    """`local`, `decentralised` (through `links` alone) or `central`."""
    needs_signals: ClassVar[bool] = False
    """Whether a covariance is not enough."""
    takes_signatures: ClassVar[bool] = False
    """Whether `detect` allows for delays, offsets and tones. If not, an observation that has them is refused."""
    takes_directions: ClassVar[bool] = False
    """Whether `detect` allows for correlated antennas. If not, it is not told of them, and the result says so."""
    gives_probabilities: ClassVar[bool] = False
    one_score: ClassVar[bool] = False
    """Whether a central unit gives every AP the same scores, so that no association can matter to the read-out."""

    def __post_init__(self) -> None:
        check_count("neighbors", self.neighbors)
        check_count("detector.consensus_rounds", self.consensus_rounds, 0)
        check_number("detector.memory_mb", self.memory_mb, 0, above=True)
        if self.neighbor_radius_m is not None:
            check_number("neighbor_radius_m", self.neighbor_radius_m, 0)
        if self.tolerance is not None:
            check_number("detector.tolerance", self.tolerance, 0)
        if getattr(self, "iterations", None) is not None:
            check_count("detector.iterations", self.iterations)
        if self.topology == "central" and self.fronthaul.needs_neighbors:
            raise InputError(
                f"{type(self).__name__} is central, and lost, late or compressed messages are modelled only between "
                "neighbours. Of the fronthaul's faults, it takes dead_aps and budget_kb."
            )

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        """Yield an `Estimate` per iteration. `observation` is one chunk, with σ² = 1 and ‖s‖² = L."""
        raise InputError(f"{type(self).__name__} must define detect(observation, links), which yields an Estimate.")

    def auto_threshold(self, readout: Readout) -> Float[Tensor, " scenes"]:
        """A threshold for each scene, found without labels. The default suits probabilities and powers."""
        if self.gives_probabilities or readout.estimate.logits is not None:
            return probability_threshold(readout)
        return power_threshold(readout)

    def floats_per_ap(self, observation: Observation, slots: int) -> int:
        """The working set of one AP in one scene, in real numbers, with `slots` neighbours."""
        return observation.devices * (24 + 6 * slots) + 20 * observation.samples**2

    def graph(self, observation: Observation) -> Graph:
        if self.topology == "decentralised" or self.consensus_rounds:
            return self._neighbor_graph(observation)
        return Graph.isolated(observation.network_aps)

    def _neighbor_graph(self, observation: Observation) -> Graph:
        aps, positions, radius = observation.network_aps, observation.ap_positions, self.neighbor_radius_m
        if aps == 1 or (self.neighbors == 1 and radius is None):
            return Graph.isolated(aps)
        if observation.adjacency is not None and radius is None:
            return Graph.from_adjacency(observation.adjacency)
        if positions is None:
            if self.neighbors >= aps and radius is None:
                return Graph.complete(aps)
            raise InputError(
                f"Cooperation between {aps} APs needs ap_positions{' or adjacency' if radius is None else ''}. "
                f"Without them, set neighbors=1 for none or neighbors={aps} for all."
            )
        if radius is None:
            return Graph.nearest(positions, self.neighbors, observation.wrap_m)
        return Graph.within(positions, radius, observation.wrap_m)

    def check(self, observation: Observation) -> None:
        """Raise if the observation lacks what this detector needs."""
        name = type(self).__name__
        if not isinstance(observation, Observation):
            raise InputError(
                f"{name} takes an Observation, such as scene.observation, not a {type(observation).__name__}."
            )
        check_choice(f"{name}.knows", self.knows, KNOWLEDGE)
        check_choice(f"{name}.topology", self.topology, ("local", "decentralised", "central"))
        if not self.takes_signatures:
            cure = "Use a detector such as cad, or set that to 0 or false to ignore it."
            replace(observation.allowances, angular_spread_deg=0, unknown_noise=False).refuse(name, cure)
        SignalModel.of(observation)  # refuses one that is too large
        if self.needs_signals and observation.y is None:
            raise InputError(f"{name} needs the raw signals y; a covariance is not enough.")
        if self.knows in ("gains", "truth") and observation.gains is None:
            raise InputError(f"{name} needs gains, and this data has none. Add them, or use a detector such as cad.")
        if self.knows == "association" and observation.serving_ap is None and observation.network_aps > 1:
            raise InputError(f"{name} needs the association: give serving_ap or gains, or use a detector such as cad.")
        check_shareable(self, observation)

    def prepare(self, observation: Observation, graph: Graph) -> Inputs:
        links = Links(graph, self.fronthaul, observation)
        observation = with_noise(observation).observation.normalized()
        if observation.allowances.angular_spread_deg and not self.takes_directions:
            observation = observation.replace(allowances=observation.allowances.changed(angular_spread_deg=0))
        if observation.network_aps == 1 and observation.serving_ap is None:
            shape = (observation.scenes, observation.devices)
            observation = observation.replace(
                serving_ap=torch.zeros(shape, dtype=torch.long, device=observation.device)
            )
        if self.fronthaul.dead_aps:
            observation = hand_over(observation, links.alive)
        hidden = {"nothing": ("gains", "serving_ap"), "association": ("gains",)}.get(self.knows, ())
        serving = observation.serving_ap
        if serving is not None:  # a detector counts only the APs that it is given
            observation = observation.replace(serving_ap=observation.shard.row_of(serving))
        return Inputs(observation.replace(**dict.fromkeys(hidden)), serving, links)

    @full_precision
    def iterate(self, observation: Observation) -> Iterator[Estimate]:
        """The estimates at every AP after each iteration, for the whole batch at once."""
        self.check(observation)
        return self._estimates(self.prepare(observation, self.graph(observation)))

    def _estimates(self, inputs: Inputs, **per_scene: Tensor) -> Iterator[Estimate]:
        def detect(observation: Observation, links: Links) -> Iterator[Estimate]:
            return checked_estimates(self.detect(observation, links, **per_scene), observation, type(self).__name__)

        return within_budget(self, detect, inputs.visible, inputs.links)

    def chunk_size(self, observation: Observation, graph: Graph) -> int:
        """Scenes at a time."""
        model = SignalModel.of(observation)
        extra, what = model.extra_floats(observation.compact_pilots.ndim == 3), f"{type(self).__name__} on one scene"
        floats = observation.aps * (self.floats_per_ap(observation, graph.senders.shape[1]) + extra)
        size, cure = floats * observation.precision.itemsize, "Use fewer devices, APs or neighbours."
        if extra:
            what += f", with a grid of {model.signatures:,} signatures for each of {observation.devices:,} devices,"
            cure += f" Or allow for less than {observation.allowances.describe()}."
        require_memory(size, what, cure)
        return max(1, int(self._chunk_bytes(observation.device) // size))

    def _chunk_bytes(self, device: torch.device) -> float:
        stated, free = self.memory_mb * 1e6, free_memory(device)
        if free is None:
            return min(stated, _CACHE_BYTES) if device.type == "cpu" else stated
        return _SHARE_OF_FREE * free if self.memory_mb == _DEFAULT_MEMORY_MB else min(stated, _SHARE_OF_FREE * free)

    def forward(self, observation: Observation, history: bool = False) -> Result:
        """`history` keeps the scores of every iteration."""
        return self._run(observation, history)

    @full_precision
    def _run(self, observation: Observation, history: bool, **per_scene: Tensor) -> Result:
        self.check(observation)
        graph = self.graph(observation)
        size = observation.shard.least(self.chunk_size(observation, graph), observation.device)
        chunks = Batches(size, halves=not isinstance(observation.shard, Part))
        observation, warnings = with_noise(observation)

        def run(scenes: range) -> Result:
            part = slice(scenes.start, scenes.stop)
            own = {name: value[part] for name, value in per_scene.items()}
            return self._run_chunk(observation[part], graph, history, own)

        parts = chunks.map(run, range(observation.scenes))
        if observation.allowances.angular_spread_deg and not self.takes_directions:
            name = type(self).__name__
            warnings += (f"{name} cannot allow for angular_spread_deg, and took the antennas as independent.",)
        result = Result.join(parts)
        if self.trained_on:
            found = conditions(self, observation, graph, result.scores if self.gives_probabilities else None)
            warnings += beyond(self.trained_on, found)
        return replace(result, warnings=warnings + result.warnings) if warnings else result

    def _run_chunk(self, observation: Observation, graph: Graph, history: bool, per_scene: dict[str, Any]) -> Result:
        inputs = self.prepare(observation, graph)
        return conclude(
            until_settled(self._estimates(inputs, **per_scene), self.tolerance),
            observation,
            inputs,
            threshold_of=self.auto_threshold,
            one_score=self.one_score,
            consensus_rounds=self.consensus_rounds,
            history=history,
        )


def upload_bytes(observation: Observation, links: Links, signals: bool = False) -> Int[Tensor, " scenes"]:
    """What the live APs send to a central unit: Y, or Σ̂ where that is smaller and is enough."""
    length = observation.samples
    floats = 2 * length * observation.antennas.long()
    floats = floats if signals or observation.allowances.angular_spread_deg else floats.clamp_max(length**2)
    return (links.alive * floats).sum(1) * observation.precision.itemsize
