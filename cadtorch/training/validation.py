"""Validation on fixed scenes, and its charts, with the classical solver beside every curve."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch.nn.parameter import is_lazy
from torch.utils.tensorboard import SummaryWriter

from cadtorch._core.errors import InputError
from cadtorch._core.observation import Observation
from cadtorch._core.scene import Scene
from cadtorch._engine.decision.rule import Decision
from cadtorch._tools.evaluation.columns import curves_of, row_of
from cadtorch._tools.evaluation.metrics import evaluating, tally_of, timed
from cadtorch._tools.report import plots
from cadtorch._tools.report.results import Results
from cadtorch.detectors import CAD, CADPaper, Detector
from cadtorch.detectors.saving import name_of


class Scored(NamedTuple):
    rates: dict[str, float]
    """At each batch's best threshold, and then averaged over the batches."""
    row: dict
    curves: dict


def score(detector: Detector, label: str, batches: list[Scene]) -> Scored:
    """The ROC and the reliability are those of the first batch, since scenarios share no threshold."""
    rates, by_layer, tallies = [], [], []
    for scene in batches:
        result, seconds = timed(detector, scene, history=True)
        tallies.append(tally_of(detector, scene, result, Decision("auto")(result), seconds))
        roc = tallies[-1].histograms["final"].roc()
        best = roc.aer.argmin()
        rates.append([roc.aer[best], roc.p_miss[best], roc.p_false_alarm[best]])
        by_layer.append(curves_of(tallies[-1])["aer_by_iteration"])
    means = dict(zip(("aer", "p_miss", "p_false_alarm"), np.mean(rates, 0).tolist(), strict=True))
    row = row_of(tallies[0], Decision("auto")) | {"label": label, "knows": detector.knows}
    return Scored(means, row, curves_of(tallies[0]) | {"aer_by_iteration": np.mean(by_layer, 0).tolist()})


def _classical(detector: Detector, observation: Observation) -> CAD:
    """The solver on the detector's links, or at each AP alone if the scenes do not say who its neighbours are."""
    kind = CADPaper if isinstance(detector, CADPaper) else CAD
    solver = kind(
        neighbors=detector.neighbors, neighbor_radius_m=detector.neighbor_radius_m, fronthaul=detector.fronthaul
    )
    try:
        solver.graph(observation)
    except InputError:
        return kind(neighbors=1, fronthaul=detector.fronthaul)
    return solver


class Validation:
    """The classical solver logs the same tags as a run of its own, so TensorBoard draws both in one chart."""

    def __init__(self, detector: Detector, batches: list[Scene], folder: Path, first_step: int) -> None:
        self.detector, self.batches, classical = detector, batches, _classical(detector, batches[0].observation)
        self.name, self.baseline_name = name_of(type(detector)), name_of(type(classical))
        self.baseline = score(classical, self.baseline_name, batches)
        purge = first_step + 1 if first_step else None
        self.writer, self._beside = (
            SummaryWriter(str(folder / name), purge_step=purge) for name in (self.name, self.baseline_name)
        )

    def __call__(self, step: int) -> dict[str, float]:
        with evaluating(self.detector):
            own = score(self.detector, self.name, self.batches)
            self._log_learned(step)
        for writer, scored in ((self.writer, own), (self._beside, self.baseline)):
            for name, value in scored.rates.items():
                writer.add_scalar(f"validation/{name}", value, step)
        for layer, aer in enumerate(own.curves["aer_by_iteration"], 1):
            self.writer.add_scalar(f"validation_by_layer/aer_{layer:02}", aer, step)
        figures = plots.figures(Results([own.row, self.baseline.row], [own.curves, self.baseline.curves]))
        plots.draw_each(
            ((f"validation/{name.replace('iteration', 'layer')}", draw) for name, draw in figures if name != "aer"),
            partial(self.writer.add_figure, global_step=step, close=False),
            print,
        )
        self.writer.flush()
        self._beside.flush()
        return own.rates

    def _log_learned(self, step: int) -> None:
        if layers := self.detector.logged_layers():
            self._log_layers(layers, step)
        for name, used in self.detector.logged_values(self.batches[0].observation[:1]).items():
            if not is_lazy(used) and used.numel() and used.isfinite().all():
                self.writer.add_histogram(f"learned/{name}", used.abs() if used.is_complex() else used, step)

    def _log_layers(self, layers: list[dict[str, float]], step: int) -> None:
        figure, axes = plots.new_axes("Layer", "Learned value", "")
        for name in layers[0]:
            values = [layer[name] for layer in layers]
            axes.plot(
                range(1, len(values) + 1), values, marker=".", label=f"{name} factor" if name == "step_size" else name
            )
            self.writer.add_scalar(f"learned/mean_{name}", np.mean(values), step)
        self.writer.add_figure("learned/by_layer", plots.finish(figure, axes), step, close=False)

    def close(self) -> None:
        self.writer.close()
        self._beside.close()
