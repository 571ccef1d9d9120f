"""evaluate.py frontier.key=KEY: search for the value at which each detector meets a target."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from cadtorch._cli.config.schema import Settings
from cadtorch._cli.config.sweep import swept_configs
from cadtorch._cli.factories.frontier import Probes, probes_of
from cadtorch._cli.factories.plan import figure_of
from cadtorch._cli.factories.signal_file import refuse_file_keys
from cadtorch._cli.run.display import Display
from cadtorch._cli.run.folder import take_folder
from cadtorch._cli.run.launch import INTERRUPTED, Job
from cadtorch._core.errors import check_choice
from cadtorch._tools.evaluation.frontier import Grid, Search
from cadtorch._tools.evaluation.ranks import Ranks
from cadtorch._tools.report.results import Results

_EXTENDING = ("scenes", "max_scenes", "frontier.range")


def _planned(job: Job, config: Settings, display: Display) -> list[tuple[Probes, Grid]]:
    """A search for each detector at each point of the sweep. All is checked before the first one starts."""
    planned: list[tuple[Probes, Grid]] = []
    for point in swept_configs(config, job.typed):
        for probes in probes_of(*point, display.say):
            grid = probes.grid()
            start = grid.value(grid.clipped(round(probes.start() / grid.step)))
            if not planned and not probes.scheme:
                probes.check_metric(start)
            labels = dict.fromkeys(trial.label for trial in probes.point(start).trials)
            planned += [(replace(probes, label=label), grid) for label in labels]
    return planned


def _search(planned: list[tuple[Probes, Grid]], results: Results, folder: Path, ranks: Ranks) -> Iterator[Results]:
    """The results as they grow. A detector starts where it ended at the point before."""
    starts: dict[str | None, float] = {}
    for index, (probes, grid) in enumerate(planned):
        goal = {name: getattr(probes.frontier, name) for name in ("key", "metric", "target")}
        run = partial(probes.run, folder=folder / "searches" / str(index), ranks=ranks)
        search = Search(run=run, grid=grid, falls=bool(probes.scheme), swept=results.swept, **goal)
        row, curve = search.find(starts.get(probes.label, probes.start()))
        if probes.scheme:
            row["target_p_error"], row["required_ebn0_db"] = row["frontier_target"], row["frontier_value"]
            row["required_ebn0_db_interval"] = row["frontier_value_interval"]
        starts[probes.label] = row[goal["key"]]
        results.rows.append(row)
        results.curves.append(curve)
        yield results


def run_frontier(job: Job, config: Settings, ranks: Ranks) -> None:
    refuse_file_keys(config)
    figure = figure_of(config)
    display = Display(ranks.rank > 0, figure)
    planned = _planned(job, config, display)
    if figure.highlight is not None:
        check_choice("figure.highlight", figure.highlight, {str(probes.label) for probes, _ in planned})
    claim = take_folder(job, config, "evaluate", ranks, _EXTENDING)
    folder, results = claim.folder, Results(sweep=next(iter(planned[0][0].swept), None), command=job.command)
    if ranks.rank == 0 and not claim.resumes:
        results.write(folder)  # which marks the folder as taken

    def steps() -> Iterator[tuple[Results, float]]:
        """Rows come one by one, and a detector cannot be highlighted before it has one."""
        for so_far in _search(planned, results, folder, ranks):
            is_reached = any(row["label"] == figure.highlight for row in so_far.rows)
            display.figure = figure if is_reached else replace(figure, highlight=None)
            yield so_far, len(so_far.rows) / len(planned)

    _, finished = display.follow(steps(), job, folder, claim.resumes, saves=ranks.rank == 0)
    if results.rows and ranks.rank == 0:
        display.point_to(folder, display.report(results, folder))
    if not finished:
        sys.exit(INTERRUPTED)
