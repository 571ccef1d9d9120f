"""The check of fit, with the detector that it runs, and what decoys show of a detector's false alarms."""

from collections.abc import Collection
from dataclasses import replace

import torch

from cadtorch._core.observation import Observation
from cadtorch._core.scene import Scene
from cadtorch._engine.decision.best_threshold import sample_size
from cadtorch._engine.decision.decoys import NoDecoysError
from cadtorch._engine.decision.false_alarm import Read, reader_of, sampled
from cadtorch._engine.decision.fit import BUDGET, Fit, fit_of
from cadtorch._engine.decision.gain_check import gains_warning
from cadtorch._engine.decision.models import work
from cadtorch._engine.decision.rule import Decision
from cadtorch._engine.decision.verdict import Verdict, verdict_of
from cadtorch._tools.evaluation.rows import WARNING
from cadtorch._tools.evaluation.trials import Trial
from cadtorch.detectors import Detector, MLLocal

_SHARE_OF_BUDGET, _SHARE_OF_RUN, _MOST_PASSES = 0.3, 0.125, 6
_STAY_SLOTS, _FEWEST_PAIRS, _SHARE_OF_STAY = 16, 30, 0.25


def _stay_warnings(read: Read, scenes: int) -> tuple[str, ...]:
    """Whether devices that stand out in one slot do so in the next as often as `stay` says."""
    slots = read(0, min(scenes, _STAY_SLOTS))
    if (stay := slots.assumptions.stay) is None or slots.scenes < 2:
        return ()
    found = MLLocal()(slots.allowing(stay=False, prior=False, data_symbols=0)).detected.double()
    rate, pairs = float(found.mean()), float(found[:-1].sum())
    seen = float((found[1:] * found[:-1]).sum()) / max(pairs, 1)
    if pairs < _FEWEST_PAIRS or seen - rate >= _SHARE_OF_STAY * (stay - rate) or stay < rate + 0.1:
        return ()
    return (
        f"stay is {stay:g}, but of the devices found in one slot, {seen:.2f} are found in the next, where chance gives "
        f"{rate:.2f}. The slots look independent: set stay=false.",
    )


@torch.no_grad()
def model_fit(read: Read, scenes: int, fixed: Collection[str] = ()) -> Fit:
    """The check of fit on scenes that are read as they are needed.

    It runs on the CPU. Its many runs on a few signals would only keep a GPU waiting for launches and reads.
    """

    def on_host(start: int, count: int) -> Observation:
        return read(start, count).to("cpu")

    fit = fit_of(MLLocal(), on_host, scenes, fixed)
    return replace(fit, warnings=fit.warnings + _stay_warnings(on_host, scenes))


def verdict_on(trial: Trial, read: Read, scenes: int) -> Verdict:
    """On as many scenes as a share of the budget, or of the run, pays for. `trial.found` holds its threshold."""
    first = trial.seen(read(0, 1))
    runs = max(int(_SHARE_OF_BUDGET * BUDGET / (work(first) * first.aps)), int(_SHARE_OF_RUN * scenes))
    if not runs and 2 * work(first) * first.aps > BUDGET:
        raise NoDecoysError("Decoys would cost more than the run itself.")
    used = max(1, min(runs, sample_size(scenes, first.devices)))
    parts = list(sampled(trial.detect_seen, lambda *span: trial.seen(read(*span)), scenes, used))
    decision = trial.deciding(trial.found and trial.found.threshold)
    return verdict_of(trial.detect_seen, decision, parts, max(1, min(runs // used, _MOST_PASSES)))


def check_fit(observation: Observation, detector: Detector | None = None, threshold: float | str = "auto") -> Fit:
    """Check on a few scenes, with no labels, whether the observation's model explains its signals.

    It tries delays, offsets, Doppler, subcarrier delays, tones and a conjugated y. It also tests the noise power, the
    gains and `stay`, and looks for a coarse quantiser. `observation.allowing(**fit.model)` uses what it found. With a
    `detector`, it also estimates the false-alarm rate at `threshold`, and the share of the detections that is false.
    `auto` is the decision of `decide`.
    """
    read = reader_of(observation)
    observation.shard.refuse("check_fit", "needs every AP")
    fit = model_fit(read, observation.scenes)
    if observation.gains is not None and (warning := gains_warning(Scene(observation))):
        fit = replace(fit, warnings=(*fit.warnings, warning.removeprefix(WARNING)))
    if detector is None or detector.knows == "truth":
        return fit
    trial = Trial(name="", label="", detector=detector, decision=Decision(threshold))
    try:
        verdict = verdict_on(
            replace(trial, found=trial.decoy_threshold(read, observation.scenes)), read, observation.scenes
        )
    except NoDecoysError as error:
        return replace(fit, notes=(*fit.notes, f"The false share is not known. {error}"))
    return replace(fit, false_alarm=verdict.false_alarm, false_share=verdict.false_share)
