"""evaluate.py data=FILE."""

from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure

from cadtorch.cli.display import Display
from cadtorch.cli.folder import Claim, choose_folder
from cadtorch.cli.gains import learned_gains, with_gains
from cadtorch.cli.launch import Job
from cadtorch.cli.machine import device_of, precision_of
from cadtorch.cli.plan import figure_of, make_trials
from cadtorch.cli.scenarios import UNSOURCED, make_scenario
from cadtorch.cli.schema import Settings
from cadtorch.cli.signal_file import open_file
from cadtorch.core.errors import InputError, check_count
from cadtorch.core.observation import Observation
from cadtorch.core.scene import Scene
from cadtorch.decision.rule import Decision
from cadtorch.detectors.gains.learner import GainLearner
from cadtorch.evaluation.fit import estimated_false_alarm, model_fit
from cadtorch.evaluation.messages import MessageTrial
from cadtorch.evaluation.metrics import tally_of
from cadtorch.evaluation.rows import WARNING, rows_of
from cadtorch.evaluation.tally import Tally
from cadtorch.evaluation.trials import Trial
from cadtorch.io import SignalFile
from cadtorch.io.detections import ARRIVALS, Detections, write_messages
from cadtorch.io.truth import code_in, messages_in
from cadtorch.report import plots
from cadtorch.report.network_map import network_map
from cadtorch.report.results import Results
from cadtorch.unsourced import Frames

_CHUNK_BYTES = 2**27


class _FileRun:
    """The first detector's findings are written out; every detector gets a row."""

    def __init__(self, file: SignalFile, config: Settings, typed: frozenset[str], display: Display) -> None:
        self.file, self.config = file, config
        self.code = file.scheme_in_file or code_in(file.finder, file.devices)
        if self.code is None and config["scenario"]["name"] in UNSOURCED:
            self.code = make_scenario(config["scenario"], display.say).code
        elif stray := [key for key in typed if key.startswith("scenario.")]:
            raise InputError(f"{stray[0]} describes simulated scenes, but data=FILE brings its own.")
        self.per_frame = self.code.sub_slots if self.code else 1
        if file.scenes % self.per_frame:
            raise InputError(f"{file.path.name} holds {file.scenes} sub-slots, but each frame has {self.per_frame}.")
        self.trials = [trial.uncalibrated() for trial in make_trials(config, typed, self.code)]
        self.learner: GainLearner | None = None  # while it learns, the slots are read as they are
        self.learner = learned_gains(config, self.trials, self._observe, file.scenes, file.notes)
        unused = self.learner or all(trial.detector.knows in ("nothing", "association") for trial in self.trials)
        if file.gains_warning and unused:
            file.notes.remove(file.gains_warning)
        self.sent = messages_in(file.finder, self.code, file.scenes // self.per_frame) if self.code else None
        self.tallies = [Tally()] * len(self.trials)
        self.thresholds: list[float | None] = []
        self.false_alarms: list[float | None] = [None] * len(self.trials)
        self.detections = Detections(file)
        self.map: Figure | None = None
        self.messages: list[list[list[bytes]]] = []

    def _end(self) -> int:
        """How many of the file's scenes are run."""
        file, config = self.file, self.config
        for key in ("scenes", "batch_size"):
            if config[key] is not None:
                check_count(key, config[key])
        end = self.per_frame * config["scenes"] if config["scenes"] else file.scenes
        if end > file.scenes:
            raise InputError(
                f"scenes is {config['scenes']}, but {file.path.name} holds {file.scenes // self.per_frame}."
            )
        return end

    def _read(self, start: int, count: int) -> Scene:
        device, precision = device_of(self.config["device"]), precision_of(self.config["precision"])
        return with_gains(self.file.read(start, count).to(device, precision), self.learner)

    def _observe(self, start: int, count: int) -> Observation:
        return self._read(start, count).observation

    def _chunks(self) -> Iterator[tuple[int, Scene]]:
        file, config, end = self.file, self.config, self._end()
        size = self.per_frame * (
            config["batch_size"] or max(1, _CHUNK_BYTES // (self.per_frame * file.bytes_per_scene()))
        )
        for start in range(0, end, size):
            yield start // self.per_frame, self._read(start, min(size, end - start))

    def _detect(self, trial: Trial, scene: Scene, first: int, threshold: float | None) -> Tally:
        result, seconds = trial.run(scene, history=scene.active is not None)
        decisions = trial.decide(result, threshold)
        result = trial.with_channels(scene, result, decisions)
        if trial is self.trials[0]:
            found = {"scores": result.scores, "ap_scores": result.ap_scores, "ap": result.ap}
            found |= {name: value for name in ARRIVALS if (value := getattr(result, name)) is not None}
            found |= {"channels": result.channels} if trial.channels and result.channels is not None else {}
            self.detections.add(**found, detected=decisions.detected, threshold=decisions.threshold)
            if first == 0:
                self.map = network_map(
                    scene, result, decisions.detected, trial.detector.graph(scene.observation), trial.label
                )
        return tally_of(trial.detector, scene, result, decisions, seconds)

    def _decode(self, trial: MessageTrial, scene: Scene, first: int) -> Tally:
        sent = self.sent and self.sent[first : first + scene.observation.scenes // self.per_frame]
        decoded, tally = trial.decode(Frames(scene.observation, sent))
        self.messages += decoded.messages if trial is self.trials[0] else []
        return tally

    def _check_fit(self) -> None:
        """Warn if another model fits better than the first detector's, and estimate each one's false alarms."""
        for index, (trial, threshold) in enumerate(zip(self.trials, self.thresholds, strict=True)):

            def read(start: int, count: int, trial: Trial = trial) -> Observation:
                return trial.seen(self._observe(start, count))

            if index == 0:
                fit = model_fit(read, self._end())
                self.file.notes += [WARNING + each for each in fit.warnings] + [f"Note: {each}" for each in fit.notes]
            decision = trial.decision if threshold is None else Decision(threshold)
            self.false_alarms[index] = rate = estimated_false_alarm(trial.detector, decision, read, self._end())
            if rate is not None:
                self.file.notes.append(f"Decoy pilots put the false-alarm rate of {trial.label} at about {rate:.3f}.")

    def advance(self) -> Iterator[float]:
        """Yields the share of the file that is done."""
        for first, scene in self._chunks():
            for trial in self.trials:
                trial.check(scene.observation)
            self.thresholds = self.thresholds or [t.decoy_threshold(self._observe, self._end()) for t in self.trials]
            if first == 0 and self.config["check_fit"] and not self.code:
                self._check_fit()
            new = [
                self._decode(t, scene, first) if isinstance(t, MessageTrial) else self._detect(t, scene, first, level)
                for t, level in zip(self.trials, self.thresholds, strict=True)
            ]
            self.tallies = [total + each for total, each in zip(self.tallies, new, strict=True)]
            yield self.tallies[0].scenes * self.per_frame / self.file.scenes

    def results(self, command: str, stop: str) -> Results:
        columns: Settings = {"stop": stop, "data": self.file.path.name}
        columns |= {"learned_from_slots": self.learner.slots} if self.learner else {}
        rows, curves = rows_of(self.trials, self.tallies, columns, notes=self.file.notes)
        for row, rate in zip(rows, self.false_alarms, strict=True):
            row |= {} if rate is None else {"estimated_false_alarm": rate}
        return Results(rows, curves, command=command)

    def save(self, folder: Path) -> list[Path]:
        if self.code:
            write_messages(folder, self.messages, self.file, self.code.message_bits)
        else:
            self.detections.save(folder)
        if self.learner:
            self.learner.save(folder / "gains.npz")
        return [plots.save(self.map, folder, "map")] if self.map else []


def run_on_file(job: Job, config: Settings) -> None:
    if config["sweep"]["key"] or config["export"] or config["bregman"]:
        raise InputError(
            "sweep, export and bregman apply to simulated scenes, not to data=FILE. Use --multirun to vary a key."
        )
    display, folder, stop = Display(figure=figure_of(config)), choose_folder(job, "evaluate"), "scenes"
    code = make_scenario(config["scenario"], display.say).code if config["scenario"]["name"] in UNSOURCED else None
    with open_file(config, code) as file:
        claim = Claim(folder, config, job.command)
        run = _FileRun(file, config, job.typed, display)
        for note in file.notes:
            display.say(note)
        try:
            with display.live() as show:
                for done in run.advance():
                    show(run.results(job.command, "unfinished"), done)
        except KeyboardInterrupt:
            if claim.resumes or not run.tallies[0].scenes:
                raise
            stop = "unfinished"
        claim.write()
        pictures, results = run.save(folder), run.results(job.command, stop)
        results.write(folder)
        for note in file.notes:
            display.say(note)
    display.point_to(folder, display.report(results, folder) + pictures)
    if stop == "unfinished":
        raise KeyboardInterrupt
