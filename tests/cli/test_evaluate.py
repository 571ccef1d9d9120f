import csv
import json
import re
import shlex
import signal
import sys

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import cadtorch
from cadtorch._cli import commands
from cadtorch._tools.evaluation.trials import Trial
from cadtorch._tools.report.results import Results

from helpers import ROOT, SMALL, counts, finish, rows_in, small, start, wait_for

HARD = [*SMALL, "scenario.snr_db=-4"]
SWEEP = [*SMALL, "detectors=[cad,ml_local]", "sweep.key=scenario.snr_db", "sweep.values=[-8,-4]", "batch_size=3"]
LONG = [*SWEEP, "errors=60", "max_scenes=60", "fronthaul.link_loss=0.2"]


@pytest.mark.plots
def test_a_run_writes_what_it_promises(cli):
    (row,) = cli.evaluate("detector=cad", *HARD, "scenes=10", "seed=3")
    scene = cadtorch.scenarios.urban(aps=4, devices=60, active=8, pilot_length=8, radius_m=700, snr_db=-4).sample(10, 3)
    expected = cadtorch.error_rates(cadtorch.CAD()(scene.observation), scene.active, row["threshold"])
    assert {key: row[key] for key in expected} == pytest.approx(expected)
    assert row["aer_interval"][0] < row["aer"] < row["aer_interval"][1]
    assert row["aer"] > row["aer_best"]  # the threshold was set on other scenes
    assert (row["detector"], row["knows"], row["scenes"], row["fronthaul_bytes_per_scene"]) == (
        "cad",
        "nothing",
        10,
        57600,
    )
    with (cli.out / "results.csv").open() as file:
        (line,) = csv.DictReader(file)
    assert (float(line["aer"]), float(line["aer_interval_high"])) == (row["aer"], row["aer_interval"][1])
    for name in ("roc.png", "roc.pdf", "aer_vs_iteration.png", "map.png", "config.yaml"):
        assert (cli.out / name).stat().st_size > 500
    assert "torch" in json.loads((cli.out / "run.json").read_text())["versions"]
    events = EventAccumulator(str(cli.out)).Reload()
    assert events.Scalars("aer/cad")[0].value == pytest.approx(row["aer"])
    assert len(events.Scalars("aer_by_iteration/cad")) == 20


def test_a_run_stops_on_errors_or_at_the_cap(cli):
    (row,) = cli.evaluate(*HARD, "errors=30", "batch_size=2")
    assert row["stop"] == "errors"
    assert 30 <= row["misses"] + row["false_alarms"] < 70
    (row,) = cli.evaluate(*HARD, "errors=100000", "max_scenes=5", "batch_size=2")
    assert (row["stop"], row["scenes"]) == ("max_scenes", 5)


@pytest.mark.slow
@pytest.mark.plots
def test_a_sweep_equals_its_points_and_runs_a_constant_baseline_once(cli, monkeypatch):
    measured, measure = [], Trial.measure
    monkeypatch.setattr(Trial, "measure", lambda trial, *rest: (measured.append(trial.name), measure(trial, *rest))[1])
    rows = cli.evaluate(*HARD, "detectors=[cad,ml_local]", "sweep.key=neighbors", "sweep.values=[1,3]", "scenes=6")
    assert measured == ["cad", "ml_local", "cad"]
    assert [(row["detector"], row["neighbors"]) for row in rows] == [
        ("cad", 1),
        ("ml_local", 1),
        ("cad", 3),
        ("ml_local", 3),
    ]
    assert (cli.out / "aer_vs_neighbors.pdf").exists()
    assert counts(rows[2:]) == counts(cli.evaluate(*HARD, "detectors=[cad,ml_local]", "neighbors=3", "scenes=6"))


@pytest.mark.slow
@pytest.mark.plots
def test_a_users_yaml_and_plots_without_a_rerun(cli, monkeypatch):
    text = "scenario: flat\ndetectors:\n  - {name: cad, iterations: 3, label: '=$a$ é'}\n  - ml_local\n"
    (cli.folder / "my study.yaml").write_text(
        text + "sweep: {key: scenario.snr_db, values: [0, 1e1]}\nscenes: 2\n", "utf-16"
    )
    rows = cli.evaluate("experiment=my study.yaml", *SMALL, out="first")
    assert [(row["scenario"], row["iterations"], row["scenario.snr_db"]) for row in rows[::2]] == [
        ("flat", 3, 0),
        ("flat", 3, 10),
    ]
    assert "'=$a$ é" in (cli.out / "results.csv").read_text(encoding="utf-8")
    cli.evaluate(*SWEEP, "scenes=2", out="second")
    monkeypatch.setattr(Trial, "measure", None)
    cli.evaluate("plot=[first,second]")
    assert (cli.out / "aer_vs_snr_db.png").exists()
    assert {row["label"] for row in Results.overlay(["first", "second"]).rows} == {
        "=$a$ é",
        "cad",
        "ml_local (first)",
        "ml_local (second)",
    }


def test_the_command_line_wins_over_an_experiment(cli):
    rows = cli.evaluate("experiment=aer_vs_snr", "quick=true", "detector=nnls", "scenes=1", "sweep.values=[3]", *SMALL)
    assert [(row["detector"], row["scenes"], row["sweep_value"], row["active_devices"]) for row in rows] == [
        ("nnls", 1, 3, 8)
    ]


def test_a_key_reaches_the_detectors_that_a_preset_lists(cli):
    rows = cli.evaluate("experiment=demo", "detector.knows=gains", "scenes=1", "threshold=auto", *SMALL)
    assert [row["knows"] for row in rows[:2]] == ["nothing", "gains"]
    assert "detector.typo" in cli.error("experiment=demo", "detector.typo=1")


def test_setting_the_swept_key_runs_that_one_point(cli):
    rows = cli.evaluate("experiment=leaderboard", "scenario=flat", "detectors=[cad,genie]", "scenes=1", *SMALL)
    assert [(row["detector"], row["scenario"]) for row in rows] == [("cad", "flat"), ("genie", "flat")]


def test_divergence_is_reported(cli):
    (row,) = cli.evaluate("detector=cad_paper", "detector.step_size=1e30", "threshold=auto", "scenes=2", *SMALL)
    assert row["diverged_scenes"] == 2
    assert "diverged in 2 of 2" in cli.printed


@pytest.mark.slow
@pytest.mark.plots
def test_theorem_1_is_plotted(cli):
    cli.evaluate("experiment=theorem_1", "detector.iterations=80", "scenes=1", *SMALL)
    divergence = Results.load(cli.out).curves[1]["bregman"]["divergence"]
    assert abs(divergence[0]) > abs(divergence[-1]) > 0
    assert (cli.out / "bregman.png").exists()


def test_another_config_in_the_same_folder_is_refused(cli):
    cli.evaluate(*SMALL, "scenes=2", "export=a.npz", out="taken")
    before = {path: path.read_bytes() for path in cli.out.rglob("*.*")}
    assert "seed was 0, and is now 1" in cli.error(*SMALL, "scenes=2", "seed=1", "out=taken")
    assert {path: path.read_bytes() for path in cli.out.rglob("*.*")} == before
    cli.evaluate("data=a.npz", out="file")
    cli.evaluate(*SMALL, "scenes=3", "export=b.npz")
    (cli.folder / "b.npz").replace("a.npz")
    assert "the content of data" in cli.error("data=a.npz", "out=file")


@pytest.mark.parametrize(
    ("name", "keys", "command"),
    [
        ("config.yaml", [], commands.evaluate),
        ("results.csv", [], commands.evaluate),
        ("roc.pdf", [], commands.evaluate),
        ("nmse.png", ["figure.y=nmse", "channels=true"], commands.evaluate),
        (
            "gains.npz",
            ["detector=cad_bayes", "scenario.static=true", "learn_gains=true", "learning_slots=5"],
            commands.evaluate,
        ),
        ("pilots.npy", ["detector=unrolled", "scenario=urban", "trainer.learn_pilots=true"], commands.train),
    ],
)
def test_a_users_file_in_out_is_never_written_over(cli, name, keys, command):
    (cli.folder / name).write_text("mine")
    assert f"{name} is not from this run" in cli.error(*keys, *SMALL, "out=.", command=command)
    assert (cli.folder / name).read_text() == "mine"


@pytest.mark.plots
def test_new_plots_replace_only_those_that_cadtorch_made(cli):
    cadtorch.compare(cadtorch.CAD(iterations=1), small(), 2, sweep={"snr_db": [0, 5]}).write(cli.folder)
    for _ in range(2):
        cli.evaluate("plot=.", out="figures")
    (cli.out / "aer_vs_snr_db.pdf").write_text("mine")
    assert "aer_vs_snr_db.pdf is not from this run" in cli.error("plot=.", "out=figures")


@pytest.mark.parametrize(("how", "code"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
@pytest.mark.slow
def test_a_broken_run_goes_on_to_the_counts_of_an_unbroken_one(cli, how, code):
    process = start("evaluate.py", *LONG, "out=broken", folder=cli.folder)
    wait_for(cli.folder / "broken" / "results.json", process)
    with pytest.raises(SystemExit, match="Another command is running"):
        cli.evaluate(*LONG, out="broken")
    process.send_signal(how)
    finish(process, code)
    partial = rows_in(cli.folder / "broken")
    unbroken = cli.evaluate(*LONG)
    assert 0 < sum(row["scenes"] for row in partial) < sum(row["scenes"] for row in unbroken)
    assert counts(cli.evaluate(*LONG, out="broken")) == counts(unbroken)
    assert "Going on" in cli.printed


@pytest.mark.slow
def test_two_ranks_count_what_one_counts(cli):
    torchrun = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"]
    finish(start("evaluate.py", *LONG, "out=ranks", folder=cli.folder, launcher=torchrun))
    assert counts(rows_in(cli.folder / "ranks")) == counts(cli.evaluate(*LONG))


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
@pytest.mark.slow
def test_multirun(cli, launcher):
    arguments = [*HARD, "scenes=3", "sweep.key=neighbors", "sweep.values=[2]"]
    finish(
        start("evaluate.py", "-m", f"hydra/launcher={launcher}", *arguments, "seed=0,1", "out=many", folder=cli.folder)
    )
    assert counts(rows_in(cli.folder / "many" / "1")) == counts(cli.evaluate(*arguments, "seed=1"))
    assert counts(rows_in(cli.folder / "many" / "0")) != counts(rows_in(cli.folder / "many" / "1"))


def test_the_example_of_a_users_own_detector(cli, monkeypatch):
    page = (ROOT / "docs" / "own-detector.md").read_text()
    (cli.folder / "matched.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    monkeypatch.setattr(sys, "path", list(sys.path))
    command = shlex.split(re.search(r"^python evaluate.py (.*)$", page, re.MULTILINE)[1])
    classical, own = cli.evaluate(*command, *SMALL)
    assert classical["aer_best"] < own["aer_best"] < 0.7
    assert own["fronthaul_bytes_per_scene"] == 4 * 3 * 60 * 4


def test_untrained_weights_are_warned_of(cli):
    shipped, untrained = cli.evaluate(*SMALL, "scenes=1", "detectors=[unrolled,{name:unrolled,pretrained:false}]")
    assert not any("checkpoint" in each for each in shipped["warnings"])
    assert "No detector.checkpoint" in untrained["warnings"][0]
