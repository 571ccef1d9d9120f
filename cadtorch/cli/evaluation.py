"""evaluate.py: simulated scenes, a user's file, or saved results."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cadtorch.cli.display import Display
from cadtorch.cli.folder import Claim, choose_folder
from cadtorch.cli.launch import Job
from cadtorch.cli.machine import device_of
from cadtorch.cli.plan import make_points, settled
from cadtorch.cli.recorded import run_on_file
from cadtorch.cli.schema import Settings, flattened
from cadtorch.core.errors import InputError
from cadtorch.decision.rule import Decision
from cadtorch.evaluation.messages import MessageTrial
from cadtorch.evaluation.metrics import timed
from cadtorch.evaluation.montecarlo import MonteCarlo, Point, Progress
from cadtorch.evaluation.ranks import Ranks, joined
from cadtorch.io import write_scene
from cadtorch.report import plots
from cadtorch.report.network_map import network_map
from cadtorch.report.results import Results

_FILE_ONLY = ("variables", "axes", "noise_power", "index_base")


def _replot(config: Settings, folder: Path) -> None:
    sources = config["plot"] if isinstance(config["plot"], list) else [config["plot"]]
    results, display = Results.overlay(sources), Display()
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


def _rows(point: Point, progress: Progress, sweep: str | None) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    stop = point.stop.reason(progress.tallies) or "unfinished"
    pairs = list(zip(point.trials, progress.tallies, strict=True))
    swept = {"sweep_value": point.columns[sweep]} if sweep else {}
    return [trial.row(tally) | {"stop": stop} | point.columns | swept for trial, tally in pairs], [
        trial.curves(tally) for trial, tally in pairs
    ]


def _measure(driver: MonteCarlo, results: Results, show: Callable[[Results, float], None]) -> list[float | None]:
    """Fill in `results`, saving them as they grow. Returns the last point's thresholds."""
    for index, point in enumerate(driver.points):
        start = len(results.rows)
        for progress in driver.run(index):
            if driver.ranks.rank == 0:
                results.rows[start:], results.curves[start:] = _rows(point, progress, results.sweep)
                results.save(driver.folder)
                show(results, (index + point.stop.share_done(progress.tallies)) / len(driver.points))
    return progress.thresholds


def _map(point: Point, threshold: float | None, folder: Path) -> list[Path]:
    trial = point.trials[0]
    if isinstance(trial, MessageTrial):
        return []
    scene = point.draw("test", 0, 1)
    result, _ = timed(trial.detector, scene)
    detected = (trial.decision if threshold is None else Decision(threshold))(result).detected
    figure = network_map(scene, result, detected, trial.detector.graph(scene.observation), trial.label)
    return [plots.save(figure, folder, "map")] if figure else []


def _simulate(job: Job, config: Settings, ranks: Ranks) -> None:
    if stray := [key for key, value in flattened(config).items() if key.startswith(_FILE_ONLY) and value is not None]:
        raise InputError(f"{stray[0]} describes a file of signals, but there is no data=FILE.")
    display = Display(quiet=ranks.rank > 0)
    points = make_points(config, job.typed, display.say)
    folder = ranks.gather(choose_folder(job, "evaluate"))[0]
    claim = Claim(folder, config, job.command)
    ranks.gather(None)  # every rank has looked at the folder before the first one writes to it
    if ranks.rank == 0:
        if config["export"] and not claim.resumes:
            _export(config, points, display)
        claim.write()
    if claim.resumes:
        display.say(f"Going on with the run in {folder}.")
    results, thresholds = Results(sweep=config["sweep"]["key"], command=job.command), None
    try:
        with display.live() as show:
            thresholds = _measure(MonteCarlo(points, folder, ranks), results, show)
    except KeyboardInterrupt:
        display.say(f"Interrupted. To go on, run the same command with out={folder}")
    if results.rows:
        results.save(folder)
        pictures = display.report(results, folder)
        display.point_to(
            folder, pictures + (_map(points[0], thresholds[0], folder) if thresholds and not results.sweep else [])
        )
    if thresholds is None:
        sys.exit(130)


def run(job: Job) -> None:
    config = settled(job.config, job.typed)
    with joined(device_of(config["device"])) as ranks:
        if config["plot"] is None and config["data"] is None:
            _simulate(job, config, ranks)
        elif ranks.size > 1:
            raise InputError("torchrun shares out simulated scenes. Run data= and plot= as one process.")
        elif config["plot"] is not None:
            _replot(config, choose_folder(job, "plot"))
        else:
            run_on_file(job, config)
