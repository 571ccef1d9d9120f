"""From the keys under `frontier.` to a search for each detector at each point of the sweep."""

import bisect
import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cadtorch._cli.config.schema import EVALUATE, Settings, built, checked, flattened
from cadtorch._cli.config.sweep import assign, check_key
from cadtorch._cli.factories.coded import for_scheme, refuse_detector_keys, stated_keys, tree_receiver
from cadtorch._cli.factories.compiling import compile_trials
from cadtorch._cli.factories.plan import point_of, sampling_of
from cadtorch._cli.factories.scenarios import make_scenario
from cadtorch._core.errors import InputError, check_choice, check_count, check_number
from cadtorch._tools.evaluation.columns import Row, flat
from cadtorch._tools.evaluation.frontier import Grid
from cadtorch._tools.evaluation.montecarlo import MonteCarlo, Point
from cadtorch._tools.evaluation.ranks import Ranks
from cadtorch.unsourced import CodedScenario
from cadtorch.unsourced.comparable import fasura_ebn0_db, tree_counterpart

_SCHEMES = ("coded", "tree")
_EBN0_RANGE_DB = [-40.0, 20.0]
_REACH_DB, _REACH = 30.0, 8
"""With no `range`, a search goes so many dB, or such a factor, from the key's own value."""
_LEAST_PLACES = 50
_NOT_IN_A_SEARCH = {"errors", "export", "data", "bregman", "train_minutes", "figure.x", "figure.panels"}
_NOT_FOR_SCHEMES = {"scenes", "max_scenes", "receiver.list_power"}
_TOLD = {"nothing": "the noise power", "gains": "the noise power and the gains"}
"""The tree code's receiver, by what its detector knows."""


@dataclass(frozen=True, kw_only=True)
class Frontier:
    """The keys under `frontier.`, which conf/evaluate.yaml describes."""

    key: str | None = None
    metric: str | None = None
    target: float | None = None
    range: list[float] | None = None
    step: float | None = None
    step_db: float = 0.5
    p_error: float | None = None
    messages: int = 4000
    schemes: list[str] = field(default_factory=lambda: list(_SCHEMES))

    def __post_init__(self) -> None:
        check_number("frontier.step_db", self.step_db, 0.01, 10)
        check_count("frontier.messages", self.messages)
        for name, most in {"target": math.inf, "step": math.inf, "p_error": 0.9}.items():
            if (value := getattr(self, name)) is not None:
                check_number(f"frontier.{name}", value, 0, most, above=True)
        if self.range is not None and not (len(self.range) == 2 and 0 < self.range[1] - self.range[0] < math.inf):
            raise InputError(f"frontier.range must be [lowest,highest], not {self.range}.")
        for scheme in self.schemes:
            check_choice("Each of frontier.schemes", scheme, _SCHEMES)
        if not 0 < len(self.schemes) == len(set(self.schemes)):
            raise InputError("frontier.schemes must name each of its schemes once, such as [coded,tree].")
        if self.p_error is not None and self.p_error * self.messages < 1:
            raise InputError(f"frontier.messages is {self.messages}, too few to show a P_e of {self.p_error}.")


def frontier_of(config: Settings) -> Frontier | None:
    """None if the config asks for no search. `p_error` is short for a search of the Eb/N0, scheme by scheme."""
    frontier, usual = built(Frontier, config["frontier"], "frontier."), Frontier()
    goal = (frontier.key, frontier.metric, frontier.target)
    if frontier.p_error is not None:
        if any(goal):
            raise InputError("frontier.p_error sets the key, the metric and the target. Give it or them, not both.")
        frontier = replace(frontier, key="scenario.ebn0_db", metric="p_error", target=frontier.p_error)
        return replace(frontier, range=frontier.range or _EBN0_RANGE_DB)
    if frontier != usual and not all(goal):
        raise InputError(
            "The frontier keys need a target, a metric and a key, such as frontier.key=scenario.active "
            "frontier.metric=p_miss frontier.target=0.01."
        )
    if (frontier.messages, frontier.schemes) != (usual.messages, usual.schemes):
        raise InputError("frontier.messages and frontier.schemes go with frontier.p_error. Otherwise, set scenes.")
    return frontier if all(goal) else None


@dataclass(frozen=True)
class Probes:
    """The runs of one point of the sweep, at any value of the searched key. `label` keeps one detector alone."""

    config: Settings
    typed: frozenset[str]
    swept: Settings
    frontier: Any
    say: Callable[[str], None]
    scheme: str | None = None
    label: str | None = None

    def _scenario(self, config: Settings) -> Any:
        return make_scenario(config["scenario"], self.say, config["seed"])

    def point(self, value: float, share: float = 1) -> Point:
        """Every value gets the same number of scenes, or of messages."""
        config, typed, key = copy.deepcopy(self.config), self.typed | {self.frontier.key}, self.frontier.key
        assign(config, key, value)
        scenario = self._scenario(checked(config, EVALUATE))
        columns: Row = {key: value}
        if self.scheme:
            config, typed = for_scheme(config, typed, self.scheme)
            config["scenes"] = math.ceil(share * self.frontier.messages / scenario.active)
            columns |= {"ebn0_db": value, "scheme": self.scheme}
            if self.scheme == "coded":
                published = fasura_ebn0_db(scenario, self.frontier.target)
                columns |= {"told": "nothing", "fasura_published_ebn0_db": published}
            else:
                scenario = tree_counterpart(scenario)
        else:
            config["scenes"] = math.ceil(share * sampling_of(config, typed).stop(scenario).most)
        point = point_of(scenario, config, typed, self.swept, self.say)
        for trial in point.trials:
            trial.history = False
            if self.scheme == "tree":
                trial.label, trial.details = f"tree ({trial.label})", {"told": _TOLD[trial.detector.knows]}
        trials = [trial for trial in point.trials if self.label in (None, trial.label)]
        return replace(point, trials=trials, columns=point.columns | columns, counts_flops=share == 1)

    def run(self, value: float, share: float, folder: Path, ranks: Ranks) -> Row:
        point = self.point(value, 1 if self.frontier.metric == "flops" else share)
        compile_trials(self.config["compile"], [point], self.say)
        folder /= f"{point.stop.most}_" + (f"frames_at_{value:+g}_db" if self.scheme else f"scenes_at_{value}")
        if ranks.rank == 0:
            folder.mkdir(parents=True, exist_ok=True)
        *_, progress = MonteCarlo([point], folder, ranks).run(0)
        return point.rows(progress)[0][0]

    def _takes(self, value: float) -> bool:
        try:
            replace(self, say=lambda line: None).point(value)
        except InputError:
            return False
        return True

    def start(self) -> float:
        """The key's own value, where the search begins."""
        key, ends = self.frontier.key, self.frontier.range
        value = flattened(self.config).get(key)
        if value is None and key.startswith("scenario."):
            value = getattr(self._scenario(self.config), key.removeprefix("scenario."), None)
        if isinstance(value, bool | str | list):
            raise InputError(f"frontier.key must take a number, but {key} is {value}.")
        if ends:
            return ends[0] if value is None else min(max(value, ends[0]), ends[1])
        if value is None or (value <= 0 and not key.endswith("_db")):
            raise InputError(f"{key} has no value to start from. Say where to search: frontier.range=[lowest,highest].")
        return value

    def grid(self) -> Grid:
        """Without a `range`, it ends where the key's values are refused, as `active` does at `devices`."""
        frontier, start = self.frontier, self.start()
        in_db, is_whole = frontier.key.endswith("_db"), not self.scheme and not self._takes(float(start))
        self.point(round(start) if is_whole else start)  # any other cause of a refusal is the user's to hear
        usual = (start - _REACH_DB, start + _REACH_DB) if in_db else (start / _REACH, start * _REACH)
        low, high = frontier.range or ((1, usual[1]) if is_whole else usual)
        if is_whole:
            check_count("frontier.step", step := frontier.step or 1)
        else:
            decade = 10.0 ** math.floor(math.log10((high - low) / _LEAST_PLACES))
            step = float(frontier.step or (frontier.step_db if in_db else decade))
        grid = Grid(step, math.ceil(round(low / step, 6)), math.floor(round(high / step, 6)))
        if grid.lowest >= grid.highest:
            raise InputError(f"A step of {step:g} leaves nothing to search from {low:g} to {high:g}.")
        middle, ends = grid.clipped(round(start / step)), []
        for places in (range(middle, grid.lowest - 1, -1), range(middle, grid.highest + 1)):
            if frontier.range:
                self.point(grid.value(places[-1]))
            elif not self._takes(grid.value(places[-1])):
                places = places[: bisect.bisect(places, False, 1, key=lambda each: not self._takes(grid.value(each)))]
            ends.append(places[-1])
        return Grid(step, *ends)

    def check_metric(self, value: float) -> None:
        """Only a run shows which columns it has, so this takes one scene."""
        point = replace(self, config=self.config | {"scenes": 1}).point(value)
        *_, progress = MonteCarlo([point]).run(0)
        for row in map(flat, point.rows(progress)[0]):
            numbers = [name for name, value in row.items() if value is None or type(value) in (int, float)]
            check_choice("frontier.metric", self.frontier.metric, (each for each in numbers if "interval" not in each))


def probes_of(config: Settings, typed: frozenset[str], swept: Settings, say: Callable[[str], None]) -> Iterator[Probes]:
    """Those of one point of the sweep: one, or one for each scheme."""
    frontier: Any = frontier_of(config)
    stated = stated_keys(config, typed)
    if not frontier.p_error:
        check_key(config, frontier.key, "frontier.key")
    if stray := stated & (_NOT_IN_A_SEARCH | (_NOT_FOR_SCHEMES if frontier.p_error else set())):
        length = "frontier.messages" if frontier.p_error else "scenes"
        raise InputError(f"{min(stray)} does not apply to a frontier search. {length} sets its length.")
    if len(swept) > 1 or frontier.key in swept:
        raise InputError(f"A frontier sweeps one key at most, and not {frontier.key}, which it searches.")
    if not frontier.p_error:
        yield Probes(config, typed, swept, frontier, say)
        return
    coded = make_scenario(config["scenario"], say)
    if not isinstance(coded, CodedScenario):
        raise InputError("frontier.p_error takes its sizes from a coded scenario, such as scenario=unsourced_coded.")
    check_count("scenario.active", coded.active)
    if "tree" not in frontier.schemes:
        refuse_detector_keys(typed & stated)
    if "coded" not in frontier.schemes:
        tree_receiver(config)
    for scheme in frontier.schemes:
        yield Probes(config, typed, swept or {"scenario.active": coded.active}, frontier, say, scheme)
