"""The last step of a call: which devices are declared active, judged from each scene alone and with no labels."""

from typing import NamedTuple, Protocol

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from cadtorch._engine.decision.evidence import Evidence, Scales, Use, decided
from cadtorch._engine.decision.readout import Readout
from cadtorch._engine.decision.threshold import score_at


class Judge(Protocol):
    """What a detector says about its own scores."""

    def auto_threshold(self, readout: Readout) -> Tensor: ...

    def probabilities(self, readout: Readout, evidence: Evidence | None) -> Tensor | None: ...


class Conclusion(NamedTuple):
    """The fields of `Result` that hold the automatic decision."""

    threshold: Float[Tensor, " scenes"]
    probabilities: Float[Tensor, "scenes devices"] | None
    doubted: Bool[Tensor, "scenes devices"] | None = None
    evidence: Float[Tensor, "scenes devices"] | None = None
    is_light: Bool[Tensor, " scenes"] | None = None

    def detected(self, scores: Float[Tensor, "scenes devices"]) -> Bool[Tensor, "scenes devices"]:
        above = scores > self.threshold[:, None]
        return above if self.doubted is None else above & ~self.doubted


@torch.no_grad()
def decide(
    judge: Judge, readout: Readout, blind: Readout, alive: Bool[Tensor, "scenes aps"], use: Use | None
) -> tuple[Conclusion, Conclusion]:
    """For both read-outs. The detector sets a threshold, which each device's evidence then corrects as `use` says."""
    estimate = readout.estimate
    scales = Scales(estimate, readout.observation, alive) if use and estimate.gamma is not None else None
    conclusion = _conclude(judge, readout, scales, use)
    return conclusion, conclusion if blind is readout else _conclude(judge, blind, scales, use)


def _conclude(judge: Judge, readout: Readout, scales: Scales | None, use: Use | None) -> Conclusion:
    evidence = None if scales is None else scales.weigh(readout)
    probabilities = judge.probabilities(readout, evidence)
    if probabilities is None or probabilities is readout.scores:
        threshold = judge.auto_threshold(readout).nan_to_num(0, 0, 0)
    else:
        cut = judge.auto_threshold(readout._replace(scores=probabilities))
        threshold = score_at(cut, probabilities, readout.scores)
    if evidence is None or use is None:
        return Conclusion(threshold, probabilities)
    threshold, doubted = decided(readout, threshold, evidence, use)
    return Conclusion(threshold, probabilities, doubted, evidence.surprise, evidence.is_light)
