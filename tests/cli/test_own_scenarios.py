"""`scenario=module.name`, and functions as `scenario.fading=module.name`."""

import importlib
import sys

import pytest

import cadtorch
from cadtorch._cli import commands

from helpers import SMALL, counts

MODULE = """
import numpy as np
import cadtorch

def line(devices, generator):
    return np.stack([generator.uniform(-600, 600, devices), np.zeros(devices)], 1)

def steep(geometry, generator):
    return 50 * np.log10(geometry.distance_m / 500)

def phases(geometry, generator):
    return np.exp(2j * np.pi * generator.random((*geometry.distance_m.shape, 8)))

SIZES = {"aps": 4, "devices": 60, "active": 8, "pilot_length": 8, "radius_m": 700}
road = cadtorch.scenarios.urban(**SIZES, device_positions=line, path_loss=steep, fading=phases)

def crowd(load, **changes):
    return cadtorch.scenarios.urban(**SIZES | {"active": round(60 * load)} | changes)
"""
RUN = ["detector.iterations=3", "scenes=3"]


@pytest.fixture
def places(cli, monkeypatch):
    (cli.folder / "places.py").write_text(MODULE)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(cli.folder)
    yield importlib.import_module("places")
    del sys.modules["places"]


def in_python(scenario, **options):
    return counts(cadtorch.compare(cadtorch.CAD(iterations=3), scenario, 3, progress=False, **options).rows)


def test_a_scenario_and_its_functions_give_the_rows_of_python(cli, places):
    functions = ["scenario.device_positions=places.line", "scenario.path_loss=places.steep"]
    functions.append("scenario.fading=places.phases")
    assert counts(cli.evaluate(*RUN, "scenario=places.road")) == in_python(places.road)
    assert counts(cli.evaluate(*RUN, *SMALL, *functions)) == in_python(places.road)
    swept = cli.evaluate(*RUN, "scenario=places.road", "sweep.key=scenario.snr_db", "sweep.values=[-6,0]")
    assert counts(swept) == in_python(places.road, sweep={"snr_db": [-6, 0]})


def test_a_functions_arguments_are_keys_also_in_a_file(cli, places):
    (cli.folder / "study.yaml").write_text("scenario: {name: places.crowd, load: 0.3, antennas: 2}")
    expected = in_python(places.crowd(0.3, antennas=2))
    assert counts(cli.evaluate(*RUN, "experiment=study.yaml", out="run")) == expected
    assert counts(cli.evaluate(*RUN, "scenario=places.crowd", "scenario.load=0.3", "scenario.antennas=2")) == expected
    assert "scenario.snr_db was None" in cli.error(*RUN, "experiment=study.yaml", "scenario.snr_db=0", "out=run")
    (cli.folder / "places.py").write_text(MODULE.replace("700", "900"))
    assert "the content of scenario.name" in cli.error(*RUN, "experiment=study.yaml", "out=run")


def test_training_draws_from_them(cli, places, monkeypatch):
    seen = []
    monkeypatch.setattr("cadtorch._cli.run.training._fit", lambda prepared, *_: seen.append(prepared[1].source) or 0)
    cli.train("detector=unrolled", "scenario=places.crowd", "scenario.load=0.1", "scenario.fading=places.phases")
    assert (seen[0].active, seen[0].fading) == (6, places.phases)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["scenario=places.raod"], "has no raod"),
        (["scenario=palces.road"], "cannot be imported"),
        (["scenario=places.SIZES"], "not a dict"),
        (["scenario=places.crowd"], "Give scenario.load"),
        (["scenario=places.road", "scenario.antenas=2"], "Did you mean 'antennas'"),
        (["scenario.path_loss=places.road"], "must name a function"),
        (["scenario.fading=places.line2"], "has no line2"),
    ],
)
@pytest.mark.parametrize("command", [commands.evaluate, commands.train])
def test_mistakes_name_their_cause(cli, places, arguments, message, command):
    assert message in cli.error(*arguments, command=command)
