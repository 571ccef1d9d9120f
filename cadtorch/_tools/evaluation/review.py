"""What is settled on a sample of a file before it is run: the model, the threshold and the verdict."""

from collections.abc import Collection
from dataclasses import dataclass, replace

from cadtorch._core.errors import InputError
from cadtorch._engine.decision.decoys import NoDecoysError
from cadtorch._engine.decision.false_alarm import Read
from cadtorch._engine.decision.models import Model, as_keys
from cadtorch._tools.evaluation.fit import model_fit, verdict_on
from cadtorch._tools.evaluation.rows import WARNING
from cadtorch._tools.evaluation.trials import Trial


@dataclass(frozen=True)
class Review:
    """Call it with the trials to get those that should run.

    Args:
        read: (start, count) to observations.
        scenes: how many the file has.
        notes: what is said of the file. The review adds to them.
        fixed: the assumptions that the user has set.
        adapts: whether a better model is used, and not only named.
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
        return [self._with_verdict(trial) for trial in trials]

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

    def _with_verdict(self, trial: Trial) -> Trial:
        """With its threshold, and with what other decoys say of its detections."""
        found = trial.decoy_threshold(self.read, self.scenes)
        trial = replace(trial, found=found)
        if trial.detector.knows == "truth":
            return trial
        if found.threshold is not None:
            self.notes.append(f"The threshold of {trial.label} is {found.threshold:.4g}, found with no labels.")
        try:
            rate, share = verdict_on(trial, self.read, self.scenes)
        except NoDecoysError as error:
            self.notes.append(f"Note: how many detections of {trial.label} are false is not known. {error}")
            return trial
        return replace(trial, details=trial.details | {"estimated_false_alarm": rate, "estimated_false_share": share})
