"""One detector on one kind of scene: how it is calibrated, measured and summed up."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import torch

from cadtorch._core.errors import InputError
from cadtorch._core.observation import Observation
from cadtorch._core.result import Result
from cadtorch._core.scene import Scene
from cadtorch._engine.decision.best_threshold import best_threshold, sample_size, takes_decoys, without_decoys
from cadtorch._engine.decision.channels import estimate_channels
from cadtorch._engine.decision.decoys import NoDecoysError
from cadtorch._engine.decision.false_alarm import Read, decoy_threshold, runs_needed, sampled
from cadtorch._engine.decision.rule import Decision, Decisions
from cadtorch._engine.runtime.algorithm import is_built_in
from cadtorch._engine.runtime.combinations import CHANNELS, FALSE_ALARM, check_combination
from cadtorch._engine.runtime.preparation import features_of
from cadtorch._tools.evaluation.columns import curves_of, row_of
from cadtorch._tools.evaluation.flops import flops_of
from cadtorch._tools.evaluation.histogram import Histogram
from cadtorch._tools.evaluation.metrics import first_scene, tally_of, timed
from cadtorch._tools.evaluation.tally import Findings, Tally
from cadtorch.detectors import Detector

_KEPT = ("scores", "probabilities", "ap_scores", "ap", "delay", "delay_s", "cfo", "symbols", "soft_bits")
"""The fields of a `Result` that count among its findings."""


class Found(NamedTuple):
    """A threshold that was found with no labels; None if the decision stands as it is."""

    threshold: float | None = None
    warnings: tuple[str, ...] = ()


@dataclass(kw_only=True)
class Trial:
    """Sourced random access: which devices are active.

    Args:
        name: the detector's name in configs.
        label: its name in tables and plots.
        signature: equal for trials that must give equal counts, so that a sweep runs a constant baseline once.
        history: keep the AER of every iteration.
        warnings: what is known against it before it runs.
        allow: what the receiver allows for, in place of what the scenes say: arguments of `Observation.allowing`.
        channels: also estimate the detected devices' channels.
        details: further columns of its row.
        found: what decoys gave, if they have been run already.
        keeps_findings: its tallies also hold what it found in each scene.
        keeps_map: they hold what the map of the first scene needs.
    """

    name: str
    label: str
    detector: Detector
    decision: Decision = field(default_factory=Decision)
    signature: str = ""
    history: bool = False
    warnings: tuple[str, ...] = ()
    allow: dict[str, Any] = field(default_factory=dict)
    channels: bool = False
    details: dict[str, Any] = field(default_factory=dict)
    found: Found | None = None
    keeps_findings: bool = False
    keeps_map: bool = False

    @property
    def needs_calibration(self) -> bool:
        return self.decision.rule == "calibrated"

    @property
    def needs_decoys(self) -> bool:
        return self.decision.rule in ("auto", "false_alarm")

    def uncalibrated(self) -> Self:
        """For scenes that have no others beside them to calibrate on."""
        return replace(self, decision=Decision("auto")) if self.needs_calibration else self

    def seen(self, observation: Observation) -> Observation:
        return observation.allowing(**self.allow) if self.allow else observation

    def run(self, scene: Scene, history: bool = False) -> tuple[Result, float]:
        """The detector's result, and the seconds that it took."""
        return timed(self.detector, replace(scene, observation=self.seen(scene.observation)), history)

    def detect_seen(self, observation: Observation) -> Result:
        """On what `seen` gave, with no truth beside it."""
        return timed(self.detector, Scene(observation))[0]

    def check(self, observation: Observation) -> None:
        """Raise now what running would raise later."""
        if (self.decision.top_k or 0) > observation.devices:
            raise InputError(f"top_k is {self.decision.top_k}, but there are only {observation.devices} devices.")
        observation = self.seen(observation)
        asked = {CHANNELS: self.channels, FALSE_ALARM: self.decision.false_alarm is not None}
        check_combination(features_of(self.detector, observation) | asked, type(self.detector).__name__)
        if self.decision.false_alarm is not None:
            runs_needed(self.decision.false_alarm, observation.devices)
        self.detector.check(observation)
        self.detector.fronthaul.alive(observation)
        self.detector.chunk_size(observation, self.detector.graph(observation))
        may_read_pilots = observation.assumptions.needs_signatures and not is_built_in(type(self.detector))
        if (may_read_pilots or self.detector.fronthaul.budget_kb is not None) and self.detector.knows != "truth":
            timed(self.detector, Scene(observation[:1]))  # only a run shows what it reads, and what it sends

    def calibrate(self, scene: Any) -> Tally:
        return Tally(histograms={"final": Histogram.of(self.run(scene)[0].scores, scene.active)})

    def decoy_threshold(self, read: Read, scenes: int) -> Found:
        """The threshold for `auto` or `false_alarm` over these scenes."""
        if self.found is not None or not self.needs_decoys:
            return self.found or Found()

        def seen(start: int, count: int) -> Observation:  # decoys must suit what the receiver allows for
            return self.seen(read(start, count))

        if self.decision.false_alarm is not None:
            cut = decoy_threshold(self.detect_seen, seen, scenes, self.decision.false_alarm)
            return Found(cut.threshold, cut.warnings)
        if not takes_decoys(self.detector, scenes):
            return Found()
        parts = sampled(self.detect_seen, seen, scenes, sample_size(scenes, read(0, 1).devices))
        try:
            return Found(best_threshold(self.detect_seen, parts))
        except NoDecoysError as error:
            return Found(warnings=(without_decoys(error),))

    def deciding(self, threshold: float | None) -> Decision:
        """At the threshold that was found beforehand, if any."""
        return self.decision if threshold is None else Decision(threshold)

    def decide(self, result: Result, threshold: float | None) -> Decisions:
        return self.deciding(threshold)(result)

    def measure(self, scene: Any, threshold: float | None) -> Tally:
        result, seconds = self.run(scene, self.history and scene.active is not None)
        decisions = self.decide(result, threshold)
        if self.channels and self.detector.knows == "covariances" and result.channels is not None:
            # Its own estimates use the covariances, of which `estimate_channels` knows nothing.
            result = replace(result, channels=result.channels * decisions.detected[:, None, :, None])
        elif self.channels:
            channels = estimate_channels(self.seen(scene.observation), result, decisions.detected)
            result = replace(result, channels=channels)
        tally = tally_of(self.detector, scene, result, decisions, seconds)
        if self.keeps_map and scene.observation.first_scene == 0:
            tally += first_scene(scene, result, decisions)
        return replace(tally, findings=(self._findings(result, decisions),)) if self.keeps_findings else tally

    def _call(self, scene: Any) -> object:
        return self.run(scene)

    def cost(self, scene: Any) -> Tally:
        """Of one scene. Call it after `measure`, so that what is kept from call to call does not count."""
        flops = torch.tensor(flops_of(lambda: self._call(scene)), device=scene.observation.device)
        weights = sum(each.numel() * (1 + each.is_complex()) for each in self.detector.parameters())
        return Tally({"parameters": weights, "flops": int(scene.observation.shard.total(flops))})

    def _findings(self, result: Result, decisions: Decisions) -> Findings:
        found = {name: getattr(result, name) for name in _KEPT + ("channels",) * self.channels}
        found |= {"detected": decisions.detected, "threshold": decisions.threshold}
        return {name: value.numpy(force=True) for name, value in found.items() if value is not None}

    def columns(self, tally: Tally) -> dict[str, Any]:
        return row_of(tally, self.decision)

    def row(self, tally: Tally) -> dict[str, Any]:
        who = {"detector": self.name, "label": self.label, "knows": self.detector.knows}
        cost = {name: int(tally.sums[name]) if name in tally.sums else None for name in ("parameters", "flops")}
        return who | {"topology": self.detector.topology} | self.columns(tally) | cost | self.details

    def curves(self, tally: Tally) -> dict[str, Any]:
        return curves_of(tally)
