"""Several detectors on a recording, chunk by chunk. Unlike simulated scenes, it has no others to calibrate on."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

from cadtorch.core.assumptions import typed
from cadtorch.core.errors import InputError
from cadtorch.core.observation import Observation
from cadtorch.core.result import Result
from cadtorch.core.scene import Scene
from cadtorch.decision.rule import Decision, Decisions
from cadtorch.evaluation.fit import estimated_false_alarm, model_fit
from cadtorch.evaluation.messages import MessageTrial
from cadtorch.evaluation.metrics import tally_of
from cadtorch.evaluation.rows import WARNING, Row, rows_of
from cadtorch.evaluation.tally import Tally
from cadtorch.evaluation.trials import Trial
from cadtorch.unsourced import Decoded, Frames


class RecordingRun:
    """Give each chunk to `detect` or `decode`, which return what the first trial found.

    Args:
        read: (start, count) to observations, for what is settled on a sample of the recording.
        scenes: how many it has.
        notes: what is said of the recording; the check of fit adds to them.
    """

    def __init__(
        self, trials: Sequence[Trial], read: Callable[[int, int], Observation], scenes: int, notes: list[str]
    ) -> None:
        self.trials, self.read, self.scenes, self.notes = list(trials), read, scenes, notes
        self.thresholds: list[float | None] = [None] * len(trials)
        self.tallies = [Tally()] * len(trials)
        self._false_alarms: dict[int, float] = {}

    def _seen_by(self, trial: Trial) -> Callable[[int, int], Observation]:
        return lambda start, count: trial.seen(self.read(start, count))

    def check_fit(self, fixed: Collection[str], adapts: bool) -> None:
        """Look for a model that fits better than the first detector's. If the run `adapts`, it is then used."""
        read = self._seen_by(self.trials[0])
        fit = model_fit(read, self.scenes, ())
        if overruled := sorted(fit.model.keys() & set(fixed)):
            keys = " ".join(f"{key}={typed(fit.model[key])}" for key in overruled)
            self.notes.append(
                f"{WARNING}{keys} fits the signal clearly better than what you set. This run keeps yours."
            )
            fit = model_fit(read, self.scenes, fixed)
        self.notes += [WARNING + each for each in fit.warnings] + [f"Note: {each}" for each in fit.notes]
        if not (fit.model and adapts):
            return
        keys = " ".join(f"{key}={typed(value)}" for key, value in fit.model.items())
        self.notes.append(
            f"{WARNING}This run uses that model. To repeat it, add {keys}. adapt=false keeps the stated one."
        )
        for index, trial in enumerate(self.trials):
            try:
                (adapted := replace(trial, allow=fit.model | trial.allow)).check(self.read(0, 1))
            except InputError as error:
                self.notes.append(f"{WARNING}{trial.label} keeps the stated model. {error}")
            else:
                self.trials[index] = adapted

    def find_thresholds(self) -> None:
        self.thresholds = [trial.decoy_threshold(self.read, self.scenes) for trial in self.trials]

    def estimate_false_alarms(self, adapts: bool) -> None:
        """If the run `adapts`, an automatic decision that is mostly no better than decoys is replaced."""
        for index, (trial, threshold) in enumerate(zip(self.trials, self.thresholds, strict=True)):
            read = self._seen_by(trial)
            decision = trial.decision if threshold is None else Decision(threshold)
            if (alarms := estimated_false_alarm(trial.detector, decision, read, self.scenes)) is None:
                continue
            if adapts and decision.rule == "auto" and (better := alarms.better_threshold) is not None:
                self.trials[index] = replace(trial, decision=Decision(better := float(f"{better:.3g}")))
                self.notes.append(
                    f"{WARNING}Most devices that {trial.label} would declare score no higher than decoy pilots. This "
                    f"run declares only those far above all decoys. To repeat it, add threshold={better:g}."
                )
            else:
                self._false_alarms[index] = alarms.rate
                self.notes.append(f"Decoy pilots put the false-alarm rate of {trial.label} at about {alarms.rate:.4f}.")

    def _add(self, tallies: Sequence[Tally]) -> None:
        """All at once, so that an interrupt leaves every trial at the same scene."""
        self.tallies = [total + each for total, each in zip(self.tallies, tallies, strict=True)]

    def detect(self, scene: Scene) -> tuple[Result, Decisions]:
        found: list[tuple[Result, Decisions]] = []
        tallies = []
        for trial, threshold in zip(self.trials, self.thresholds, strict=True):
            result, seconds = trial.run(scene, history=scene.active is not None)
            decisions = trial.decide(result, threshold)
            result = trial.with_channels(scene, result, decisions)
            tallies.append(tally_of(trial.detector, scene, result, decisions, seconds))
            found = found or [(result, decisions)]
        self._add(tallies)
        return found[0]

    def decode(self, frames: Frames) -> Decoded:
        outcomes = [trial.decode(frames) for trial in self.trials if isinstance(trial, MessageTrial)]
        self._add([tally for _, tally in outcomes])
        return outcomes[0][0]

    def rows(self, columns: Row) -> tuple[list[Row], list[Row]]:
        rows, curves = rows_of(self.trials, self.tallies, columns, notes=self.notes)
        for index, rate in self._false_alarms.items():
            rows[index]["estimated_false_alarm"] = rate
        return rows, curves
