"""evaluate.py: simulated scenes, a user's file, or saved results."""

import sys
from pathlib import Path

from cadtorch._cli.config.schema import Settings
from cadtorch._cli.factories.compiling import compile_trials
from cadtorch._cli.factories.frontier import frontier_of
from cadtorch._cli.factories.machine import device_of
from cadtorch._cli.factories.plan import check_keys, figure_of, make_points, settled
from cadtorch._cli.factories.signal_file import refuse_file_keys
from cadtorch._cli.run.conformance import run_conformance, wants_conformance
from cadtorch._cli.run.display import Display
from cadtorch._cli.run.folder import Claim, choose_folder
from cadtorch._cli.run.frontier import run_frontier
from cadtorch._cli.run.launch import INTERRUPTED, Job
from cadtorch._cli.run.recorded import run_on_file
from cadtorch._cli.run.search import refuse_search_keys, run_search
from cadtorch._core.errors import InputError
from cadtorch._tools.evaluation.messages import MessageTrial
from cadtorch._tools.evaluation.montecarlo import MonteCarlo, Point
from cadtorch._tools.evaluation.ranks import Ranks, joined
from cadtorch._tools.evaluation.rows import WARNING
from cadtorch._tools.report import plots
from cadtorch._tools.report.comparison import measure
from cadtorch._tools.report.results import Results
from cadtorch.io import write_scene

_EXTENDING = ("scenes", "errors", "max_scenes")
_OTHER_DECISION = ("0.1.", "0.2.", "0.3.")


def _replot(config: Settings, folder: Path) -> None:
    sources = config["plot"] if isinstance(config["plot"], list) else [config["plot"]]
    results, display = Results.overlay(sources), Display(figure=figure_of(config))
    plots.check_options(results, display.figure)
    own = {folder.resolve(), (folder / "results.json").resolve()}
    if (folder / "results.json").exists() and any(Path(source).resolve() not in own for source in sources):
        raise InputError(f"{folder} holds the plots of another run. Nothing was changed; choose another out.")
    folder.mkdir(parents=True, exist_ok=True)
    display.point_to(folder, display.report(results, folder, events=False))


def _export(config: Settings, points: list[Point], display: Display) -> None:
    path, point = Path(config["export"]).expanduser(), points[0]
    if config["scenes"] is None or len(points) > 1:
        raise InputError("export needs scenes=COUNT, and no sweep.")
    if path.exists():
        raise InputError(f"{path} exists already. Delete it, or export to another name.")
    trial = point.trials[0]
    path.parent.mkdir(parents=True, exist_ok=True)
    write_scene(
        path, point.draw("test", 0, config["scenes"]), trial.receiver.code if isinstance(trial, MessageTrial) else None
    )
    display.say(f"Scenes: {path}")


def _trained_points(job: Job, config: Settings, folder: Path, ranks: Ranks, display: Display) -> list[Point]:
    from cadtorch._cli.run.pretraining import with_trained_detectors  # which loads Lightning

    if ranks.size > 1:
        raise InputError("train_minutes runs as one process. Under torchrun, train each detector with train.py.")
    Claim(folder, config, job, free=_EXTENDING).write()
    trained, seconds = with_trained_detectors(job, config, folder)
    points = make_points(trained, frozenset(key for key in job.typed if not key.startswith("detector.")), display.say)
    for trial in points[0].trials:
        trial.details = {"training_seconds": seconds.get(trial.label)}
    return points


def _warn_of_mixed_decisions(driver: MonteCarlo, began_with: str) -> None:
    for point, saved in zip(driver.points, driver.progress, strict=True):
        if saved and not point.stop.reason(saved.tallies) and began_with.startswith(_OTHER_DECISION):
            point.notes.append(
                f"{WARNING}This run began with cadtorch {began_with}, whose automatic decision was another. Figures "
                "at that decision mix the two. For those, start again with another out."
            )


def _simulate(job: Job, config: Settings, ranks: Ranks) -> None:
    refuse_file_keys(config)
    display = Display(ranks.rank > 0, figure_of(config))
    folder = ranks.gather(choose_folder(job, "evaluate"))[0]
    points = (
        _trained_points(job, config, folder, ranks, display)
        if config["train_minutes"] is not None
        else make_points(config, job.typed, display.say)
    )
    points[0].trials[0].keeps_map = not (config["sweep"]["key"] or config["share_aps"])
    claim = Claim(folder, config, job, free=_EXTENDING)
    compile_trials(config["compile"], points, display.say)
    driver = MonteCarlo(points, folder, ranks)
    _warn_of_mixed_decisions(driver, claim.began_with)
    ranks.gather(None)  # every rank has looked at the folder before the first one writes to it
    if ranks.rank == 0:
        if config["export"] and not claim.resumes:
            _export(config, points, display)
        claim.write()
        for name, save in points[0].files.items() if len(points) == 1 else ():
            save(folder / name)

    results, finished = display.follow(measure(driver, job.command), job, folder, any(driver.progress), ranks.rank == 0)
    if results.rows and ranks.rank == 0:
        results.write(folder)
        pictures = display.report(results, folder)
        display.point_to(folder, pictures + (display.map(driver, folder) if finished else []))
    if not finished:
        sys.exit(INTERRUPTED)


def run(job: Job) -> None:
    config = settled(job.config, job.typed)
    if wants_conformance(job, config):
        run_conformance(job, config)
        return
    if config["recording"] is not None:
        run_search(job, config)
        return
    refuse_search_keys(job)
    check_keys(config)
    with joined(device_of(config["device"])) as ranks:
        if frontier_of(config) and config["plot"] is None:
            run_frontier(job, config, ranks)
        elif config["plot"] is None and config["data"] is None:
            _simulate(job, config, ranks)
        elif ranks.size > 1:
            raise InputError("torchrun shares out simulated scenes. Run data= and plot= as one process.")
        elif config["plot"] is not None:
            _replot(config, choose_folder(job, "plot"))
        else:
            run_on_file(job, config)
