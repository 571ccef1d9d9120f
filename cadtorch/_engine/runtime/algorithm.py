"""All that the runtime knows of a detector: its options, what it declares, and its iteration."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from jaxtyping import Float
from torch import Tensor

from cadtorch._core.errors import InputError, check_count, check_number
from cadtorch._core.fusion import Compilable
from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._engine.decision.evidence import Evidence, Use
from cadtorch._engine.decision.readout import Readout
from cadtorch._engine.decision.threshold import power_threshold, probability_threshold
from cadtorch._engine.network.fronthaul import Fronthaul
from cadtorch._engine.network.graph import Graph, neighbor_graph
from cadtorch._engine.network.links import Links
from cadtorch._engine.runtime.combinations import CENTRAL, FAULTY_LINKS, check_combination

DEFAULT_MEMORY_MB = 512.0
_Ranges = dict[str, list[float]]
_PERFECT_LINKS = Fronthaul()
"""A default of the class itself, so that it holds in a subclass that never calls `super().__init__`."""


def is_built_in(kind: type) -> bool:
    """Whether this package defines the class."""
    return kind.__module__.partition(".")[0] == "cadtorch"


@dataclass(eq=False, kw_only=True, repr=False)
class Algorithm(Compilable):
    """The base of `Detector`, which documents the options."""

    neighbors: int = 5
    neighbor_radius_m: float | None = None
    fronthaul: Fronthaul = _PERFECT_LINKS
    consensus_rounds: int = 0
    tolerance: float | None = None
    memory_mb: float = DEFAULT_MEMORY_MB

    knows = "nothing"
    """`nothing`, `association`, `gains`, `covariances` or `truth`. A detector gets only what it declares."""
    trained_on = _Ranges()
    """The ranges that training saw, which are stored with the weights. Input outside them gets a warning."""
    topology: ClassVar[str] = "local"
    """`local`, `decentralised` (through `links` alone) or `central`."""
    needs_signals: ClassVar[bool] = False
    """Whether a covariance is not enough."""
    takes_signatures: ClassVar[bool] = False
    """Whether `detect` copes with pilots that arrive changed: late, off frequency, faded, or beside tones.

    If it does not, then reading `observation.pilots` in such a scene is an error, since those are the pilots as they
    were sent. `Likelihood` allows for all of this, so a detector that uses only that need not set the flag.
    """
    takes_directions: ClassVar[bool] = False
    """Whether `detect` allows for correlated antennas. If not, it is not told of them, and the result says so."""
    takes_prior: ClassVar[bool] = False
    """Whether `detect` uses `observation.prior`. Its scores must then be probabilities, or log-likelihood ratios plus
    `prior_offset`. Such a detector also remembers earlier slots under `stay`."""
    gives_probabilities: ClassVar[bool] = False
    one_score: ClassVar[bool] = False
    """Whether a central unit gives every AP the same scores, so that no association can matter to the read-out."""
    traits: ClassVar[tuple[str, ...]] = ()
    """Further features of the detector, by their names in the table of what does not combine."""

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
        used = {CENTRAL: self.topology == "central", FAULTY_LINKS: self.fronthaul.needs_neighbors}
        check_combination(used, type(self).__name__)

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        """Yield an `Estimate` per iteration. `observation` is one chunk, with σ² = 1 and ‖s‖² = L."""
        raise InputError(f"{type(self).__name__} must define detect(observation, links), which yields an Estimate.")

    def auto_threshold(self, readout: Readout) -> Float[Tensor, " scenes"]:
        """A threshold for each scene, found without labels. The default suits probabilities and powers."""
        if self.gives_probabilities or readout.estimate.logits is not None:
            return probability_threshold(readout)
        return power_threshold(readout)

    def use_of_evidence(self, observation: Observation) -> Use | None:
        """How each device's evidence enters the automatic decision. A detector's own threshold stands as it is."""
        return "decides" if type(self).auto_threshold is Algorithm.auto_threshold else None

    def probabilities(self, readout: Readout, evidence: Evidence | None) -> Float[Tensor, "scenes devices"] | None:
        """That each device is active, in the order of its score. None if the scores are no probabilities."""
        return readout.scores if self.gives_probabilities else None

    def uses_covariances(self, observation: Observation) -> bool:
        """Whether the observation has spatial covariances, and `detect` is given them."""
        return self.knows in ("covariances", "truth") and observation.correlation is not None

    def floats_per_ap(self, observation: Observation, slots: int) -> int:
        """The working set of one AP in one scene, in real numbers, with `slots` neighbours."""
        return observation.devices * (24 + 6 * slots) + 20 * observation.samples**2

    def graph(self, observation: Observation) -> Graph:
        """Who hears from whom."""
        if self.topology == "decentralised" or self.consensus_rounds:
            return neighbor_graph(observation, self.neighbors, self.neighbor_radius_m)
        return Graph.isolated(observation.network_aps)
