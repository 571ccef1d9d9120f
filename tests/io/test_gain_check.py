"""Gains in other units than the signal are warned of, by how much, and honest ones never."""

import re

import pytest

from cadtorch import Scene, scenarios
from cadtorch._engine.decision.gain_check import gains_warning
from cadtorch.io import read_scene, write_scene

from helpers import small


def scaled(scene, decibels, labelled):
    gains = scene.observation.gains.double() * 10 ** (decibels / 10)
    return Scene(scene.observation.replace(gains=gains), scene.active if labelled else None)


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("decibels", [-130, -30, 30, 130])
def test_the_warning_says_how_far_off_they_are(labelled, decibels):
    found = re.match(
        r"Warning: the gains are about (\d+) dB too (\w+)", gains_warning(scaled(small().sample(4), decibels, labelled))
    )
    assert int(found[1]) == pytest.approx(abs(decibels), abs=1 if labelled else 4)
    assert found[2] == ("high" if decibels > 0 else "low")


HONEST = [
    {},
    {"active": 0},
    {"active": 1, "antennas": 1},
    {"active": 60},
    {"active": 2, "power_control": 0.0},
    {"aps": 1, "antennas": 1, "active": 1},
    {"snr_db": -20.0},
    {"snr_db": 60.0},
    {"noise_error_db": 6.0, "snr_db": -5.0},
    {"tone_db": 30.0},
    {"max_delay": 3},
]


@pytest.mark.parametrize("changes", HONEST, ids=str)
def test_honest_gains_raise_no_alarm(changes):
    for scene in (small(**changes).sample(8), small(**changes).sample(1, 1)):
        for decibels, labelled in ((0, False), (0, True), (-4, True), (4, True)):
            assert gains_warning(scaled(scene, decibels, labelled)) is None


def test_only_detectors_that_know_gains_carry_the_warning(cli):
    write_scene("watts.npz", scaled(small().sample(2), -130, labelled=False))
    (row,) = cli.evaluate("data=watts.npz", "detector=cad_bayes", "detector.iterations=2")
    assert any("dB too low" in warning for warning in row["warnings"])
    cli.evaluate("data=watts.npz", "detector=cad", "detector.iterations=2")
    assert "the gains" not in cli.printed
    with pytest.warns(UserWarning, match="dB too low"):
        read_scene("watts.npz")


def test_amp_that_has_not_converged_is_not_blamed_on_the_units(cli):
    write_scene("hard.npz", scenarios.near_far(aps=3, devices=100, active=60, pilot_length=6).sample(2))
    (row,) = cli.evaluate("data=hard.npz", "detector=amp_fusion", "detector.iterations=1")
    assert row["aer"] > 0.3
    assert not re.search("the gains|units", cli.printed)
