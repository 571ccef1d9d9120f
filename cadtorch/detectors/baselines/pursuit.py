"""Detectors that pick columns one by one, and the correlator, which picks none."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from cadtorch._core.errors import check_number
from cadtorch._core.linalg import power
from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._engine.decision.readout import Readout
from cadtorch._engine.network.links import Links
from cadtorch._engine.pursuit.greedy import Found, Greedy, is_over, joined
from cadtorch._engine.pursuit.significance import of_best, surprise
from cadtorch._engine.runtime.combinations import ONE_COLUMN
from cadtorch._engine.signal import SignalModel
from cadtorch.detectors.base import Detector
from cadtorch.detectors.registry import register

_MOST_COLUMNS = 128
_PROJECTING = 1e6
"""At this power, Σ⁻¹ projects a column out."""


@dataclass(eq=False, kw_only=True, repr=False)
class Testing(Detector):
    """Scores are surprises: a silent device passes a score of x with probability exp(-x).

    With neighbours, each AP adds their surprises to its own once, by Fisher's method.

    Args:
        false_alarm: the chance that the automatic threshold declares a silent device. Unless it is set, a run of many
            scenes takes the threshold that decoys find best.
    """

    false_alarm: float = 5e-4

    topology = "decentralised"
    traits = (ONE_COLUMN,)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("detector.false_alarm", self.false_alarm, 0, 1, above=True)

    @property
    def keeps_own_threshold(self) -> bool:
        return self.false_alarm != Testing.false_alarm

    def floats_per_ap(self, observation: Observation, slots: int) -> int:
        model = SignalModel.of(observation)
        return 16 * (model.columns + model.shifts * model.samples) + 1000 * observation.samples

    def auto_threshold(self, readout: Readout) -> Tensor:
        """Read at the strongest of several APs, a silent device has as many chances."""
        chances = readout.observation.network_aps if readout.fused else 1
        return torch.full_like(readout.scores[:, 0], math.log(chances / self.false_alarm))

    def estimates(self, rounds: Iterator[Found], observation: Observation, links: Links) -> Iterator[Estimate]:
        """Each round's findings at each AP alone; and then the last with the neighbours'."""
        for found in rounds:
            own, gamma, delay, cycles = (each.to(observation.precision) for each in found)
            estimate = Estimate(own, gamma, delay=delay, cycles=cycles)
            yield estimate
        if links.graph.mask.any():
            links.plan(1)
            inbox = links.exchange(0, own, None)
            together = surprise(own + inbox.total(inbox.table), 1 + inbox.heard.sum(-1, keepdim=True))
            scores = of_best(together.maximum(own), 2.0)  # a device may be near this AP, or faint at all of them
            yield estimate._replace(ap_scores=scores.to(own.dtype), fronthaul_bytes=links.bytes_per_round())


@register("correlator", "Correlator")
@dataclass(eq=False, kw_only=True, repr=False)
class Correlator(Testing):
    """The peak of each pilot's correlation over the delays and offsets, against the median over all pilots."""

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        greedy = Greedy(observation, refines=False)
        a, q = greedy.scan(None)
        middle = 1 - 1 / (3 * greedy.looks)  # the median of q/a in noise
        floor = ((q / a).median(-1, keepdim=True).values / middle).clamp_min(1)
        found = greedy.found(a, q / floor)
        return self.estimates(iter([found._replace(gamma=found.gamma * floor)]), observation, links)


@register("pursuit", "Pursuit")
@dataclass(eq=False, kw_only=True, repr=False)
class Pursuit(Testing):
    """Covariance ML on a growing set of columns, whose delays and offsets are refined off the grid.

    It suits scenes with fewer active devices than the pilots have symbols.

    Args:
        iterations: the most columns that each AP picks, one in each. By default twice the pilot length, up to 128.
    """

    iterations: int | None = None

    def rounds(self, observation: Observation, most: int) -> Iterator[Found]:
        return Greedy(observation, refines=True).rounds(most)

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        most = self.iterations or min(2 * observation.samples, _MOST_COLUMNS)
        return self.estimates(self.rounds(observation, most), observation, links)


@register("clmp", "CL-MP")
@dataclass(eq=False, kw_only=True, repr=False)
class CLMP(Pursuit):
    """Covariance-learning matching pursuit, of Marata, Ollila and Alves: on the grid, and each power is set once.

    Their algorithm is told how many devices are active. This one stops when no column is significant.
    """

    def rounds(self, observation: Observation, most: int) -> Iterator[Found]:
        return Greedy(observation, refines=False).rounds(most)


@register("somp", "SOMP")
@dataclass(eq=False, kw_only=True, repr=False)
class SOMP(Pursuit):
    """Simultaneous orthogonal matching pursuit, of Tropp, Gilbert and Strauss.

    It picks the column that correlates most with the residual, and projects all picked columns out. It stops when no
    column is significant, or at three quarters of the pilot length.
    """

    def rounds(self, observation: Observation, most: int) -> Iterator[Found]:
        greedy, chosen = Greedy(observation, refines=False), None
        a, q = greedy.scan(None)
        for _ in range(self.iterations or max(1, min(most, 3 * observation.samples // 4))):
            new, significant = greedy.best(a, q, q)
            if chosen is not None and is_over(significant):
                return
            chosen = new if chosen is None else joined(chosen, new)
            projector = greedy.covariance(chosen._replace(gamma=_PROJECTING * (chosen.gamma > 0).double()))
            a, q = greedy.scan(projector)
            fitted = chosen._replace(gamma=power(projector.amplitudes(greedy.root)).sum(-1))
            yield greedy.found(a, q, fitted, greedy.covariance(fitted))
