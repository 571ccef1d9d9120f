import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch

import cadtorch
from cadtorch import InputError

from helpers import ROOT, SMALL, counts, small

compare = partial(cadtorch.compare, progress=False)
UNLIKE = ("seconds_per_scene", "scenario", "snr_db")


class Dropping(cadtorch.Detector):
    def __init__(self, power=1.0):
        super().__init__()
        self.power, self.drop, self.scale = power, torch.nn.Dropout(0.9), torch.nn.Parameter(torch.ones(()))

    def detect(self, observation, links):
        likelihood = cadtorch.Likelihood(observation)
        a, q = likelihood(likelihood.start())
        yield cadtorch.Estimate(self.drop(self.scale * (q / a) ** self.power))


def test_python_and_the_command_give_the_same_rows(cli):
    scenario = cadtorch.scenarios.urban(aps=4, devices=60, active=8, pilot_length=8, radius_m=700)
    results = compare([cadtorch.CAD(), cadtorch.MLLocal()], scenario, 5, sweep={"snr_db": np.array([-5, 0])}, seed=2)
    sweep = ["sweep.key=scenario.snr_db", "sweep.values=[-5,0]"]
    rows = cli.evaluate(*SMALL, "detectors=[cad,ml_local]", "scenes=5", "seed=2", *sweep)
    for ours, theirs in zip(results.rows, rows, strict=True):
        assert ours["snr_db"] == theirs["sweep_value"]
        assert ours | dict.fromkeys(UNLIKE) == theirs | dict.fromkeys(UNLIKE)
    results.save("saved")
    assert cadtorch.Results.load("saved").rows == results.rows
    with pytest.raises(InputError, match="another run"):
        results.save(cli.out)


def test_a_given_scene_is_scored_whole_at_the_automatic_threshold():
    scene = small(snr_db=-3.0).sample(7)
    (row,) = compare({"Ours": cadtorch.CAD()}, scene, batch_size=3).rows
    expected = cadtorch.error_rates(cadtorch.CAD()(scene.observation), scene.active)
    assert {key: row[key] for key in expected} == pytest.approx(expected)
    assert (row["label"], row["detector"], row["scenes"], row["threshold_rule"]) == ("Ours", "cad", 7, "auto")
    unlabelled = compare(cadtorch.CAD(), cadtorch.Scene(scene.observation))
    assert unlabelled.rows[0]["detections"] == row["detections"]
    with pytest.raises(InputError, match="no truth"):
        unlabelled.plot()


@pytest.mark.parametrize(
    ("key", "value", "detector", "scenario"),
    [
        ("neighbors", 2, {"neighbors": 2}, {}),
        ("fronthaul.link_loss", 0.8, {"fronthaul": cadtorch.Fronthaul(link_loss=0.8)}, {}),
        ("detector.iterations", 3, {"iterations": 3}, {}),
        ("activity", 0.3, {}, {"active": None, "activity": 0.3}),
        ("scenario.antennas", 2, {}, {"antennas": 2}),
    ],
)
@pytest.mark.parametrize("kind", [cadtorch.CAD, cadtorch.Unrolled])
def test_a_swept_point_equals_that_run_alone(kind, key, value, detector, scenario):
    original, options = kind(), {"scenes": 3, "threshold": "auto"}
    swept = compare(original, small(snr_db=-3.0), sweep={key: [value]}, **options)
    assert counts(swept.rows) == counts(compare(kind(**detector), small(snr_db=-3.0, **scenario), **options).rows)
    assert counts(swept.rows) != counts(compare(original, small(snr_db=-3.0), **options).rows)


def test_a_users_detector_is_evaluated_with_its_weights_and_gets_its_mode_back():
    mine = Dropping()
    mine.scale.data.fill_(-1)
    rows = compare(mine, small(), 3, sweep={"detector.power": [1.0, -1.0]}).rows
    assert rows[0]["aer_best"] > 0.9  # the scale of -1 turns the scores upside down, and the power of -1 back again
    assert rows[1]["aer_best"] < 0.5
    assert mine.training
    assert mine.drop.training


def test_scenarios_by_name_and_frames():
    results = compare(cadtorch.CAD(), {"Quiet": small(snr_db=-9.0), "Loud": small()}, 3, sweep={"neighbors": [1, 3]})
    assert [(row["scenario"], row["neighbors"]) for row in results.rows] == [
        (name, count) for name in ("Quiet", "Loud") for count in (1, 3)
    ]
    assert results.rows[0]["aer"] > results.rows[2]["aer"]
    code = {"message_bits": 12, "block_bits": 6, "parity_bits": [0, 3, 3, 6]}
    frames = cadtorch.unsourced.UnsourcedScenario(aps=2, antennas=16, active=2, pilot_length=16, ebn0_db=10.0, **code)
    assert compare(cadtorch.CAD(), frames, 2, top_k=2).rows[0]["p_error"] == 0


@pytest.mark.parametrize(
    ("detectors", "scenario", "options", "message"),
    [
        (cadtorch.CAD, small(), {}, "not a class"),
        ([cadtorch.CAD(), cadtorch.CAD()], small(), {}, "Give each a label"),
        (cadtorch.CAD(), cadtorch.scenarios.urban, {}, "not a function"),
        (cadtorch.CAD(), small(), {"sweep": {"snr": [1]}}, "Did you mean 'snr_db'"),
        (cadtorch.CAD(), small(), {"sweep": {"snr_db": 3}}, "must be a list"),
        (cadtorch.CAD(), small(), {"sweep": {"detector.width": [1]}}, "None of the detectors"),
        (cadtorch.CAD(), small(pilots=np.eye(9) + 1), {"sweep": {"pilot_length": [4]}}, "fix it at 9"),
        (cadtorch.CAD(), cadtorch.scenarios.measured(np.ones((9, 1))), {"sweep": {"snr_db": [4]}}, "fixes the SNR"),
        (cadtorch.CAD(), small().sample(2), {"sweep": {"snr_db": [1]}}, "given Scene"),
        (cadtorch.CAD(), small().sample(2), {"scenes": 3}, "only 2"),
        (cadtorch.MLCentral(), small(), {"sweep": {"fronthaul.link_loss": [0.5]}}, "central"),
    ],
)
def test_mistakes_name_their_cause(detectors, scenario, options, message):
    with pytest.raises(InputError, match=message):
        compare(detectors, scenario, **options)


@pytest.mark.slow
def test_comparing_shows_progress_and_imports_neither_hydra_nor_lightning():
    script = """
import sys, cadtorch
print(cadtorch.compare(cadtorch.CAD(iterations=1), cadtorch.scenarios.urban(aps=2), 1))
assert not {"hydra", "omegaconf", "lightning", "matplotlib"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, check=True)
    assert "100%" in done.stderr
    assert "AER" in done.stdout
