"""What is settled on a sample of a file before it is run: the model, the threshold and the false-alarm rate."""

from collections.abc import Collection
from dataclasses import dataclass, replace

from cadtorch.core.errors import InputError
from cadtorch.decision.false_alarm import Read, decoy_threshold
from cadtorch.decision.models import Model, as_keys
from cadtorch.decision.rule import Decision
from cadtorch.evaluation.fit import estimated_false_alarm, model_fit
from cadtorch.evaluation.rows import WARNING
from cadtorch.evaluation.trials import Trial


@dataclass(frozen=True)
class Review:
    """Call it with the trials to get those that should run.

    Args:
        read: (start, count) to observations.
        scenes: how many the file has.
        notes: what is said of the file. The review adds to them.
        fixed: the assumptions that the user has set.
        adapts: whether a better model or threshold is used, and not only named.
    """

    read: Read
    scenes: int
    notes: list[str]
    fixed: Collection[str]
    adapts: bool

    def __call__(self, trials: list[Trial]) -> list[Trial]:
        if (model := self._better_model(trials[0])) and self.adapts:
            self._warn(
                f"This run uses that model. To repeat it, add {as_keys(model)}. adapt=false keeps the stated one."
            )
            trials = [self._under(trial, model) for trial in trials]
        return [self._with_false_alarms(trial) for trial in trials]

    def _warn(self, sentence: str) -> None:
        self.notes.append(WARNING + sentence)

    def _seen_by(self, trial: Trial) -> Read:
        return lambda start, count: trial.seen(self.read(start, count))

    def _better_model(self, trial: Trial) -> Model:
        fit = model_fit(self._seen_by(trial), self.scenes)
        if overruled := {key: fit.model[key] for key in sorted(fit.model.keys() & set(self.fixed))}:
            self._warn(f"{as_keys(overruled)} fits the signal clearly better than what you set. This run keeps yours.")
            fit = model_fit(self._seen_by(trial), self.scenes, self.fixed)
        self.notes.extend([WARNING + each for each in fit.warnings] + [f"Note: {each}" for each in fit.notes])
        return fit.model

    def _under(self, trial: Trial, model: Model) -> Trial:
        adapted = replace(trial, allow=model | trial.allow)
        try:
            adapted.check(self.read(0, 1))
        except InputError as error:
            self._warn(f"{trial.label} keeps the stated model. {error}")
            return trial
        return adapted

    def _with_false_alarms(self, trial: Trial) -> Trial:
        """With its estimated rate; or with a higher threshold, if the automatic one is mostly no better than decoys."""
        if trial.decision.false_alarm is not None:
            threshold, rate = decoy_threshold(trial.detect, self.read, self.scenes, trial.decision.false_alarm)
            return self._estimated(replace(trial, threshold=threshold), rate)
        alarms = estimated_false_alarm(trial.detector, trial.decision, self._seen_by(trial), self.scenes)
        if alarms is None:
            return trial
        if not (self.adapts and trial.decision.rule == "auto") or alarms.better_threshold is None:
            return self._estimated(trial, alarms.rate)
        threshold = float(f"{alarms.better_threshold:.3g}")
        self._warn(
            f"Most devices that {trial.label} would declare score no higher than decoy pilots. This run declares only "
            f"those far above all decoys. To repeat it, add threshold={threshold:g}."
        )
        return replace(trial, decision=Decision(threshold))

    def _estimated(self, trial: Trial, rate: float) -> Trial:
        self.notes.append(f"Decoy pilots put the false-alarm rate of {trial.label} at about {rate:.4f}.")
        return replace(trial, details=trial.details | {"estimated_false_alarm": rate})
