"""evaluate.py data=FILE."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from cadtorch.cli.config.schema import Settings
from cadtorch.cli.factories.gains import learned_gains, with_gains
from cadtorch.cli.factories.machine import device_of, precision_of
from cadtorch.cli.factories.plan import figure_of, make_trials
from cadtorch.cli.factories.scenarios import UNSOURCED, make_scenario
from cadtorch.cli.factories.signal_file import allowances_of, open_file
from cadtorch.cli.run.display import Display
from cadtorch.cli.run.folder import Claim, choose_folder
from cadtorch.cli.run.launch import Job
from cadtorch.core.errors import InputError, check_count
from cadtorch.core.observation import Observation
from cadtorch.core.scene import Scene
from cadtorch.detectors.gains.learner import GainLearner
from cadtorch.evaluation.plan import EPISODE_SLOTS, remembers, scenes_at_once
from cadtorch.evaluation.progress import Findings, Journal, Progress
from cadtorch.evaluation.recording import RecordingRun
from cadtorch.io import SignalFile
from cadtorch.io.signals.truth import code_in, messages_in
from cadtorch.io.writers.detections import ARRIVALS, Detections, write_messages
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
        trials = [trial.uncalibrated() for trial in make_trials(config, typed, self.code)]
        self.learner: GainLearner | None = None  # while it learns, the slots are read as they are
        self.learner = learned_gains(config, trials, self._observe, file.scenes, file.notes)
        unused = self.learner or all(trial.detector.knows in ("nothing", "association") for trial in trials)
        if file.gains_warning and unused:
            file.notes.remove(file.gains_warning)
        self.sent = messages_in(file.finder, self.code, file.scenes // self.per_frame) if self.code else None
        first = self._observe(0, self.per_frame)
        for trial in trials:
            trial.check(first)
        self.run = RecordingRun(trials, self._observe, self._end(), file.notes)
        if config["check_fit"] and not self.code:
            self.run.check_fit(allowances_of(config).keys(), config["adapt"])
        self.run.find_thresholds()
        if config["check_fit"] and not self.code:
            self.run.estimate_false_alarms(config["adapt"])
        self.detections = Detections(file)
        self.map: list[plots.Drawing] = []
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
        """Those that are still to do."""
        file, config, end = self.file, self.config, self._end()
        usual = scenes_at_once(file.aps * file.devices, file.bytes_per_scene(), device_of(config["device"]))
        usual = min(usual, _CHUNK_BYTES // file.bytes_per_scene())
        size = self.per_frame * (config["batch_size"] or max(1, usual // self.per_frame))
        if remembers(self.run.trials, self._observe(0, 1).assumptions.stay):
            size = EPISODE_SLOTS
        for start in range(self.done * self.per_frame, end, size):
            yield start // self.per_frame, self._read(start, min(size, end - start))

    def _detect(self, scene: Scene, first: int) -> Findings:
        (result, decisions), trial = self.run.detect(scene), self.run.trials[0]
        found = {"scores": result.scores, "ap_scores": result.ap_scores, "ap": result.ap}
        found |= {
            name: value for name in (*ARRIVALS, "symbols", "soft_bits") if (value := getattr(result, name)) is not None
        }
        found |= {"channels": result.channels} if trial.channels and result.channels is not None else {}
        found |= {"detected": decisions.detected, "threshold": decisions.threshold}
        if not self.map:
            graph = trial.detector.graph(scene.observation)
            self.map = [("map", partial(network_map, scene, result, decisions.detected, graph, trial.label))]
        return {name: value.numpy(force=True) for name, value in found.items()}

    def _decode(self, scene: Scene, first: int) -> Findings:
        sent = self.sent and self.sent[first : first + len(scene) // self.per_frame]
        frames = self.run.decode(Frames(scene.observation, sent)).messages
        return {"messages": np.array([[" ".join(map(bytes.hex, heard)) for heard in frame] for frame in frames])}

    def _keep(self, found: Findings) -> None:
        if self.code:
            self.messages += [[list(map(bytes.fromhex, ap.split())) for ap in frame] for frame in found["messages"]]
        else:
            self.detections.add(**found)

    def advance(self, journal: Journal) -> Iterator[float]:
        """Goes on from the journal, and adds to it. Yields the share of the work that is done."""
        for found in journal.findings():
            self._keep(found)
        self.run.tallies = journal.progress.tallies if journal.progress else self.run.tallies
        for first, scene in self._chunks():
            self._keep(found := (self._decode if self.code else self._detect)(scene, first))
            journal.add(first, found)
            yield self.done * self.per_frame / self.run.scenes

    @property
    def done(self) -> int:
        """Scenes, or frames."""
        return self.run.tallies[0].scenes

    def results(self, command: str, stop: str) -> Results:
        columns: Settings = {"stop": stop, "data": self.file.path.name}
        columns |= {"learned_from_slots": self.learner.slots} if self.learner else {}
        return Results(*self.run.rows(columns), command=command)

    def save(self, folder: Path) -> list[Path]:
        if self.code:
            write_messages(folder, self.messages, self.file, self.code.message_bits)
        else:
            self.detections.save(folder)
        if self.learner:
            self.learner.save(folder / "gains.npz")
        return plots.save_each(self.map, folder, self.file.notes.append)


def run_on_file(job: Job, config: Settings) -> None:
    display, folder, stop = Display(figure=figure_of(config)), choose_folder(job, "evaluate"), "scenes"
    code = make_scenario(config["scenario"], display.say).code if config["scenario"]["name"] in UNSOURCED else None
    with open_file(config, code) as file:
        claim = Claim(folder, config, job.command)
        journal, run = Journal(folder), _FileRun(file, config, job.typed, display)
        for note in file.notes + [f"Going on with the run in {folder}."] * bool(journal.progress):
            display.say(note)
        try:
            with display.live() as show:
                for done in run.advance(journal):
                    show(run.results(job.command, "unfinished"), done)
                    if journal.is_due and done < 1:
                        claim.write()
                        journal.save(Progress(run.run.thresholds, run.run.tallies))
        except KeyboardInterrupt:
            display.say(f"Interrupted. {job.how_to_go_on(folder)}")
            if (claim.resumes and not journal.progress) or not run.done:  # a finished run's files stay whole
                raise
            stop = "unfinished"
        claim.write()
        pictures, results = run.save(folder), run.results(job.command, stop)
        results.write(folder)
        if stop != "unfinished":
            journal.close()
        for note in file.notes:
            display.say(note)
    display.point_to(folder, display.report(results, folder) + pictures)
    if stop == "unfinished":
        raise KeyboardInterrupt
