import json
import math

import pytest

from cadtorch._tools.evaluation.frontier import Grid, Search, bracket

from helpers import SMALL

GOAL = ["frontier.metric=aer_best", "frontier.target=0.1"]
RUN = [*SMALL, "detector.iterations=3", "scenes=8", "threshold=1"]


@pytest.mark.parametrize("start", [-50, -7, 3, 4, 50])
def test_the_bracket_is_found_from_any_start(start):
    grid = Grid(1, -20, 20)
    assert bracket(lambda place: place >= 4, start, grid) == (3, 4)
    assert bracket(lambda place: False, start, grid) == (20, None)
    assert bracket(lambda place: True, start, grid) == (None, -20)


def found(curve, grid, start):
    """On a known curve, whose interval is a factor of 2, and which short runs see shifted."""

    def run(value, share):
        rate = curve(value + 2 * (share < 1))
        return {"label": "cad", "warnings": [], "x": value, "rate": rate, "rate_interval": [rate / 2, rate * 2]}

    return Search(run=run, key="x", metric="rate", target=0.05, grid=grid).find(start)[0]


@pytest.mark.parametrize("start", [-30, 0, 11])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_crossing_of_a_known_curve_rests_on_full_runs(sign, start):
    def curve(x):  # it halves every 3.4
        return 0.05 * 2 ** (sign * (7.3 - x) / 3.4)

    row = found(curve, Grid(0.5, -80, 80), start)
    assert [row["frontier_value"], *row["frontier_value_interval"]] == pytest.approx([7.3, 3.9, 10.7])
    row = found(curve, Grid(1, -40, 40), start)
    assert [row["frontier_value"], *row["frontier_value_interval"]] == ([8, 4, 11] if sign > 0 else [7, 3, 10])


@pytest.mark.parametrize(("floor", "said"), [(0.2, "does not reach 0.05"), (0, "is below 0.05")])
def test_a_curve_that_never_crosses_gives_no_value(floor, said):
    row = found(lambda x: floor + 0.01 * math.exp(-x), Grid(1, 1, 30), 5)
    assert row["frontier_value"] is None
    assert f"{said} for any x from 1 to 30" in row["warnings"][0]


@pytest.mark.slow
@pytest.mark.parametrize(("key", "beyond"), [("scenario.active", 1), ("scenario.pilot_length", -1)])
def test_a_count_that_is_found_meets_the_target_and_the_next_does_not(cli, monkeypatch, key, beyond):
    run = [each for each in RUN if not each.startswith(key)]
    search = [*RUN, *GOAL, f"frontier.key={key}", "detectors=[cad,ml_local]"]
    rows = cli.evaluate(*search, out="search")
    together, alone = json.loads((cli.out / "results.json").read_text())["frontier"]
    assert (together["detector"], alone["detector"], together["key"]) == ("cad", "ml_local", key)
    value, (low, high) = together["value"], together["value_interval"]
    assert low <= value <= high
    assert f"{value} {low} to {high}" in " ".join(cli.printed.split())
    meets, fails = cli.evaluate(*run, f"sweep.key={key}", f"sweep.values=[{value},{value + beyond}]")
    assert rows[0]["aer_best"] == meets["aer_best"] <= 0.1 < fails["aer_best"]
    assert rows[0]["flops"] == meets["flops"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["frontier.key=scenario.active"], "need a target"),
        ([*GOAL, "frontier.key=scenario.activ"], "Did you mean 'scenario.active'"),
        ([*GOAL, "frontier.key=scenario.pilots"], "must take a number"),
        ([*GOAL, "frontier.key=fronthaul.link_loss"], "frontier.range"),
        ([*GOAL, "frontier.key=scenario.active", "frontier.range=[1,99]"], "more than scenario.devices"),
        ([*GOAL, "frontier.key=scenario.active", "frontier.step=0.5"], "whole number"),
        (["frontier.key=scenario.active", "frontier.metric=p_mis", "frontier.target=0.1"], "Did you mean 'p_miss'"),
    ],
)
def test_mistakes_name_their_cause(cli, arguments, message):
    assert message in cli.error(*RUN, *arguments)


def test_the_last_detector_may_be_highlighted_and_a_misspelt_one_is_refused(cli):
    search = [*RUN, *GOAL, "frontier.key=scenario.active", "frontier.range=[4,6]", "detectors=[cad,ml_local]"]
    assert "Did you mean 'ml_local'" in cli.error(*search, "figure.highlight=ml_locl", "out=wrong")
    assert [row["label"] for row in cli.evaluate(*search, "figure.highlight=ml_local", out="run")] == [
        "cad",
        "ml_local",
    ]
    assert "Did you mean 'ml_local'" in cli.error("plot=run", "figure.highlight=ml_locl", "out=again")
