"""evaluate.py frontier.p_error=TARGET: search for the Eb/N0 that each unsourced scheme needs."""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from cadtorch._cli.config.schema import Settings, built
from cadtorch._cli.config.sweep import swept_configs
from cadtorch._cli.factories.coded import for_scheme, refuse_detector_keys, stated_keys, tree_receiver
from cadtorch._cli.factories.plan import figure_of, make_trials, sampling_of
from cadtorch._cli.factories.scenarios import make_scenario
from cadtorch._cli.factories.signal_file import refuse_file_keys
from cadtorch._cli.run.display import Display
from cadtorch._cli.run.folder import Claim, choose_folder
from cadtorch._cli.run.launch import INTERRUPTED, Job
from cadtorch._core.errors import InputError, check_count
from cadtorch._tools.evaluation.frontier import Frontier, Search
from cadtorch._tools.evaluation.plan import check_point, simulated_point
from cadtorch._tools.evaluation.ranks import Ranks
from cadtorch._tools.report.results import Results
from cadtorch.unsourced import CodedScenario
from cadtorch.unsourced.comparable import fasura_ebn0_db, tree_counterpart

_NOT_IN_A_SEARCH = {"scenes", "errors", "max_scenes", "export", "data", "bregman", "receiver.list_power"}
_NOT_IN_A_SEARCH |= {"figure.x", "figure.panels"}
_TOLD = {"nothing": "the noise power", "gains": "the noise power and the gains"}
"""The tree code's receiver, by what its detector knows."""


def wants_frontier(config: Settings) -> bool:
    """Whether the config asks for a search. If not, it may set none of the search's keys."""
    frontier = built(Frontier, config["frontier"], "frontier.")
    if frontier.p_error is None and frontier != Frontier():
        raise InputError("The frontier keys need a target: frontier.p_error=0.05, or experiment=unsourced_frontier.")
    return frontier.p_error is not None and config["plot"] is None


def _searches(config: Settings, typed: frozenset[str], swept: Settings, say: Callable[[str], None]) -> Iterator[Search]:
    """Those of one point of the sweep."""
    frontier, coded = built(Frontier, config["frontier"], "frontier."), make_scenario(config["scenario"], say)
    if not isinstance(coded, CodedScenario):
        raise InputError("A frontier takes its sizes from a coded scenario, such as scenario=unsourced_coded.")
    if stray := _NOT_IN_A_SEARCH & stated_keys(config, typed):
        raise InputError(f"{min(stray)} does not apply to a frontier search. frontier.messages sets its length.")
    if len(swept) > 1 or "scenario.ebn0_db" in swept:
        raise InputError("A frontier sweeps one key at most, and not scenario.ebn0_db, which it searches.")
    check_count("scenario.active", coded.active)
    if "tree" not in frontier.schemes:
        refuse_detector_keys(typed & stated_keys(config, typed))
    if "coded" not in frontier.schemes:
        tree_receiver(config)
    for scheme in frontier.schemes:
        scenario = coded if scheme == "coded" else tree_counterpart(coded)
        for trial in make_trials(*for_scheme(config, typed, scheme), scenario.code):
            columns: Settings = {"scenario": config["scenario"]["name"], "scheme": scheme, "told": "nothing"}
            if scheme == "tree":
                trial.label, columns["told"] = f"tree ({trial.label})", _TOLD[trial.detector.knows]
            else:
                columns["fasura_published_ebn0_db"] = fasura_ebn0_db(coded, frontier.p_error)
            trial.signature, sampling = "", sampling_of(config, typed)
            check_point(simulated_point([trial], scenario, sampling))
            yield Search(trial, scenario, sampling, frontier, columns, swept or {"scenario.active": coded.active})


def _search(searches: list[Search], results: Results, folder: Path, ranks: Ranks) -> Iterator[float]:
    """Fill in `results`, and yield the share that is done. A receiver starts where it ended at the point before."""
    starts: dict[str, float] = {}
    for index, search in enumerate(searches):
        start = starts.get(search.trial.label, search.scenario.ebn0_db)
        row, curve = search.run(start, folder / "searches" / str(index), ranks)
        starts[search.trial.label] = row["ebn0_db"]
        results.rows.append(row)
        results.curves.append(curve)
        yield (index + 1) / len(searches)


def run_frontier(job: Job, config: Settings, ranks: Ranks) -> None:
    """All is checked before the first search starts."""
    display = Display(ranks.rank > 0, figure_of(config))
    searches = [each for point in swept_configs(config, job.typed) for each in _searches(*point, display.say)]
    refuse_file_keys(config)
    folder = ranks.gather(choose_folder(job, "evaluate"))[0]
    claim, results = Claim(folder, config, job.command), Results(sweep=min(searches[0].swept), command=job.command)
    ranks.gather(None)  # every rank has looked at the folder before the first one writes to it
    if ranks.rank == 0:
        claim.write()
        if not claim.resumes:
            results.write(folder)  # which marks the folder as taken
    if claim.resumes:
        display.say(f"Going on with the run in {folder}.")
    try:
        with display.live() as show:
            for share in _search(searches, results, folder, ranks):
                if ranks.rank == 0:
                    results.write(folder)
                    show(results, share)
    except KeyboardInterrupt:
        display.say(f"Interrupted. {job.how_to_go_on(folder)}")
    if results.rows and ranks.rank == 0:
        display.point_to(folder, display.report(results, folder))
    if len(results.rows) < len(searches):
        sys.exit(INTERRUPTED)
