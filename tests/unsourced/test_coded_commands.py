import csv
import json
import math

import numpy as np
import pytest
import scipy.io

from cadtorch._cli.factories.frontier import Probes
from cadtorch._tools.report.frontier_plot import frontier_plot
from cadtorch._tools.report.names import FigureOptions
from cadtorch.unsourced import CodedScenario
from cadtorch.unsourced.comparable import fasura_ebn0_db, tree_counterpart

SIZES = ["scenario.message_bits=32", "scenario.channel_uses=360"]
QUICK = [*SIZES, "scenario.active=10", "receiver.list_sizes=[4]"]
CELL = ["scenario=unsourced_coded", *QUICK, "scenario.antennas=16"]


def counted(rows):
    return [[row[key] for key in ("p_error", "p_error_interval", "misses", "detections", "messages")] for row in rows]


@pytest.mark.slow
def test_a_sweep_goes_on_to_the_counts_of_one_run(cli):
    sweep = [*CELL, "sweep.key=scenario.ebn0_db", "sweep.values=[-20,-2]"]
    cli.evaluate(*sweep, "scenes=1", out="parts")
    weak, strong = rows = cli.evaluate(*sweep, "scenes=2", out="parts")
    assert counted(rows) == counted(cli.evaluate(*sweep, "scenes=2"))
    assert (weak["p_error"], strong["p_error"], strong["messages"]) == (1, 0, 20)
    assert 0 < strong["p_error_interval"][1] < 0.3


@pytest.mark.slow
def test_the_cell_free_command_runs_both_references(cli):
    small = ["scenario.aps=4", "scenario.radius_m=500", "scenario.ebn0_db=0", "fronthaul.bits=4"]
    rows = cli.evaluate("scenario=unsourced_coded_cell_free", *QUICK, *small, "scenes=1")
    assert [(row["label"], row["topology"]) for row in rows] == [
        ("cooperative", "decentralised"),
        ("alone", "local"),
        ("central", "central"),
    ]
    assert rows[0]["p_error"] == pytest.approx(rows[0]["p_error_union"])
    assert rows[1]["p_error"] > rows[1]["p_error_union"]


def test_an_overloaded_frame_gets_a_warning(cli):
    (row,) = cli.evaluate(*CELL, "scenario.active=2000", "scenes=1")
    assert row["overloaded_frames"] == 1
    assert row["warnings"][0].startswith("Warning: coded: Some frames are overloaded")
    assert row["warnings"][0] in cli.printed


@pytest.mark.slow
@pytest.mark.parametrize("name", ["frames.npz", "frames.mat"])
def test_exported_frames_give_the_same_counts(cli, name):
    simulated = cli.evaluate(*CELL, "scenario.ebn0_db=-7", "scenario.code_seed=3", "scenes=2", f"export={name}")
    assert 0 < simulated[0]["p_error"] < 1
    assert counted(cli.evaluate(f"data={name}", "receiver.list_sizes=[4]")) == counted(simulated)
    assert "threshold does not apply" in cli.error(f"data={name}", "threshold=1")
    assert "max_cfo does not apply" in cli.error(f"data={name}", "max_cfo=0.2")


def test_a_file_with_nothing_but_the_signal(cli):
    scenario = CodedScenario(message_bits=32, channel_uses=360, antennas=8, ebn0_db=5.0)
    scipy.io.savemat("own.mat", {"Rx": 1e-5 * scenario.transmit([b"ping", b"pong"]).observation.y[0, 0].numpy()})
    (row,) = cli.evaluate("data=own.mat", "variables.y=Rx", "scenario=unsourced_coded", *SIZES)
    assert row["warnings"] == []
    with (cli.out / "messages.csv").open() as file:
        assert [bytes.fromhex(each["message"][4:]) for each in csv.DictReader(file)] == [b"ping", b"pong"]
    np.savez("newer.npz", y=np.ones((360, 2), complex), coded_format=2)
    assert "format" in cli.error("data=newer.npz")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*CELL, "detector=cad"], "detector does not apply"),
        ([*CELL, "detectors=[ml_local]"], "detectors does not apply"),
        ([*CELL, "sweep.key=detector.iterations", "sweep.values=[5]"], "does not apply"),
        ([*CELL, "top_k=3"], "top_k does not apply"),
        ([*CELL, "receiver.rank_paths=true"], "receiver.rank_paths does not apply"),
        ([*CELL, "max_delay=2"], "max_delay does not apply"),
        ([*CELL, "fronthaul.keep=0.5"], "fronthaul.keep does not apply"),
        ([*CELL, "receiver.modes=[central]", "neighbors=3"], "applies to cooperation"),
        ([*CELL, "scenario.pilot_length=100"], "do not add up"),
        ([*CELL, "frontier.messages=10"], "need a target"),
        (["scenario=unsourced", "receiver.max_rounds=3"], "applies to the coded scheme"),
        (["experiment=unsourced_frontier", "scenes=3"], "frontier.messages sets its length"),
        (["experiment=unsourced_frontier", "scenario=urban"], "coded scenario"),
        (["experiment=unsourced_frontier", "frontier.schemes=[coded]", "top_k=9"], "top_k does not apply"),
    ],
)
def test_keys_that_do_not_apply_are_refused(cli, arguments, message):
    assert message in cli.error(*arguments)


def test_the_search_rests_on_full_runs_and_reports_a_floor(cli, monkeypatch):
    def run(probes, ebn0_db, share, folder, ranks):
        floor = 0.2 * (probes.swept["scenario.active"] == 300)
        p_error = min(1, floor + 0.05 * math.exp(-(ebn0_db + 7.3 + 2 * (share < 1))))
        row = {"label": probes.label, "detector": "coded", "knows": "nothing", "warnings": [], "diverged_scenes": 0}
        row |= {"p_error": p_error, "p_error_interval": [p_error / 2, p_error * 2], "scenes": 8}
        return row | probes.point(ebn0_db).columns | probes.swept

    monkeypatch.setattr(Probes, "run", run)
    reached, never = cli.evaluate("experiment=unsourced_frontier", "quick=true", "frontier.schemes=[coded]")
    assert (reached["required_ebn0_db"], reached["fasura_published_ebn0_db"]) == pytest.approx((-7.3, -12.3))
    assert never["required_ebn0_db"] is None
    assert "does not reach 0.05 for any scenario.ebn0_db from -40 to 20" in " ".join(cli.printed.split())
    figure = frontier_plot([reached, never], "scenario.active", FigureOptions())
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [
        "Coded scheme, told nothing",
        "FASURA, told $K$ (published, not run here)",
        "Coded scheme, told nothing: no crossing at 300",
    ]


@pytest.mark.slow
def test_a_small_frontier_and_its_resumption(cli, monkeypatch):
    command = ["experiment=unsourced_frontier", *QUICK, "scenario.antennas=16", "scenario.ebn0_db=-4"]
    command += ["frontier.messages=10", "frontier.p_error=0.3", "frontier.step_db=4", "detector.iterations=4"]
    coded, tree = rows = cli.evaluate(*command, out="search")
    assert coded["required_ebn0_db"] < tree["required_ebn0_db"] - 2
    assert (coded["told"], tree["told"], coded["fasura_published_ebn0_db"]) == ("nothing", "the noise power", None)
    runs = json.loads((cli.out / "results.json").read_text())["curves"][0]["search"]
    assert {run["p_error"] > 0.3 for run in runs if abs(run["ebn0_db"] - coded["required_ebn0_db"]) < 4} == {
        True,
        False,
    }
    monkeypatch.setattr("cadtorch._tools.evaluation.messages.MessageTrial.measure", None)
    assert cli.evaluate(*command, out="search") == rows


def test_the_tree_code_gets_the_same_frame():
    tree = tree_counterpart(CodedScenario(active=300))
    assert (tree.code.sub_slots * tree.pilot_length, tree.message_bits, tree.antennas, tree.aps) == (3200, 100, 50, 1)
    assert fasura_ebn0_db(CodedScenario(active=300), 0.05) == -11.65
    assert fasura_ebn0_db(CodedScenario(active=300, antennas=64), 0.05) is None
