"""One detector on one kind of scene: how it is calibrated, measured and summed up."""

from dataclasses import dataclass, field
from typing import Any

from cadtorch.core.observation import Observation
from cadtorch.decision.rule import Decision
from cadtorch.detectors import Detector
from cadtorch.evaluation.histogram import Histogram
from cadtorch.evaluation.metrics import curves_of, row_of, tally_of, timed
from cadtorch.evaluation.tally import Tally


@dataclass(kw_only=True)
class Trial:
    """Sourced random access: which devices are active.

    Args:
        name: the detector's name in configs.
        label: its name in tables and plots.
        signature: equal for trials that must give equal counts, so that a sweep runs a constant baseline once.
        history: keep the AER of every iteration.
    """

    name: str
    label: str
    detector: Detector
    decision: Decision = field(default_factory=Decision)
    signature: str = ""
    history: bool = False

    @property
    def needs_calibration(self) -> bool:
        return self.decision.rule == "calibrated"

    def check(self, observation: Observation) -> None:
        """Raise now what running would raise later."""
        self.detector.check(observation)
        self.detector.fronthaul.alive(observation)
        self.detector.chunk_size(observation, self.detector.graph(observation))

    def calibrate(self, scene: Any) -> Tally:
        return Tally(histograms={"final": Histogram.of(timed(self.detector, scene)[0].scores, scene.active)})

    def measure(self, scene: Any, threshold: float | None) -> Tally:
        result, seconds = timed(self.detector, scene, self.history)
        decisions = (self.decision if threshold is None else Decision(threshold))(result)
        return tally_of(self.detector, scene, result, decisions, seconds)

    def columns(self, tally: Tally) -> dict[str, Any]:
        return row_of(tally, self.decision)

    def row(self, tally: Tally) -> dict[str, Any]:
        who = {"detector": self.name, "label": self.label, "knows": self.detector.knows}
        return who | {"topology": self.detector.topology} | self.columns(tally)

    def curves(self, tally: Tally) -> dict[str, Any]:
        return curves_of(tally)
