"""evaluate.py data=FILE."""

import sys
from collections.abc import Iterable
from pathlib import Path

from cadtorch._cli.config.schema import Settings
from cadtorch._cli.factories.compiling import compile_trials
from cadtorch._cli.factories.file_point import Code, file_point
from cadtorch._cli.factories.plan import figure_of
from cadtorch._cli.factories.scenarios import SOURCED, make_scenario
from cadtorch._cli.factories.signal_file import open_file
from cadtorch._cli.run.display import Display
from cadtorch._cli.run.folder import Claim, choose_folder
from cadtorch._cli.run.launch import INTERRUPTED, Job
from cadtorch._core.errors import InputError
from cadtorch._tools.evaluation.messages import messages_of
from cadtorch._tools.evaluation.montecarlo import MonteCarlo
from cadtorch._tools.evaluation.progress import discard, progress_file
from cadtorch._tools.evaluation.tally import Findings
from cadtorch._tools.report.comparison import measure
from cadtorch._tools.report.results import Results
from cadtorch.io import SignalFile
from cadtorch.io.signals.truth import code_in
from cadtorch.io.writers.detections import write_detections, write_messages


def _code_of(file: SignalFile, stated: Code, typed: frozenset[str]) -> Code:
    """The file's own, or else that of the scenario's keys. None for sourced access."""
    own = file.scheme_in_file or code_in(file.finder, file.devices)
    if (own or not stated) and (stray := [key for key in typed if key.startswith("scenario.")]):
        raise InputError(f"{stray[0]} describes simulated scenes, but data=FILE brings its own.")
    return own or stated


def _write(findings: Iterable[Findings], folder: Path, file: SignalFile, code: Code) -> None:
    if code:
        write_messages(folder, [frame for found in findings for frame in messages_of(found)], file, code.message_bits)
    else:
        write_detections(folder, findings, file)


def _holds_a_finished_run(folder: Path) -> bool:
    """Its files stay whole if it is run again and interrupted."""
    return (folder / "results.json").exists() and Results.load(folder).rows[0]["stop"] != "unfinished"


def run_on_file(job: Job, config: Settings) -> None:
    """The first detector's findings are written out, and every detector gets a row."""
    display, folder = Display(figure=figure_of(config)), choose_folder(job, "evaluate")
    is_sourced = config["scenario"]["name"] in SOURCED
    stated = None if is_sourced else getattr(make_scenario(config["scenario"], display.say), "code", None)
    with open_file(config, stated) as file:
        claim, code = Claim(folder, config, job), _code_of(file, stated, job.typed)
        point, learner = file_point(file, code, config, job.typed)
        compile_trials(config["compile"], [point], display.say)
        driver, path = MonteCarlo([point], folder), progress_file(folder)
        display.say(*file.notes)
        claim.write()
        results, finished = display.follow(measure(driver, job.command), job, folder, any(driver.progress))
        progress = driver.progress[0]
        if progress is None or not results.rows or (not finished and _holds_a_finished_run(folder)):
            sys.exit(INTERRUPTED)
        _write(progress.findings(path), folder, file, code)
        if learner:
            learner.save(folder / "gains.npz")
        results.write(folder)
        if finished:
            discard(path)
        display.say(*file.notes)
        display.point_to(folder, display.report(results, folder) + display.map(driver, folder))
    if not finished:
        sys.exit(INTERRUPTED)
