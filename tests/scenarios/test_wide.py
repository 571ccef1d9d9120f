"""The mixture of the shipped weights covers what its keys say, and each of its steps can be trained on."""

import numpy as np
import pytest

import cadtorch
from cadtorch import InputError, scenarios
from cadtorch._cli.config.schema import defaults_of
from cadtorch.scenarios.wide import Wide


def test_the_config_holds_the_defaults():
    assert defaults_of("scenario/wide") == vars(Wide()) | {"name": "wide"}


def test_the_draws_fill_their_ranges_and_stay_inside():
    wide = Wide()
    drawn = [wide.draw(101, "train", index) for index in range(500)]
    rates, antennas, lengths = np.array([(each.activity_rate, each.antennas, each.pilot_length) for each in drawn]).T
    assert 0.003 < rates.min() < 0.008
    assert 0.55 < rates.max() < 0.61
    assert antennas.min() == 1
    assert 55 < antennas.max() <= 64
    assert (lengths.min(), lengths.max()) == (10, 64)
    counts = [each.adjacency.sum(1) + 1 for each in drawn if each.adjacency is not None]
    assert set(np.concatenate(counts)) == set(range(1, 21))
    assert 0.1 < np.mean([np.ptp(each) > 0 for each in counts]) < 0.5
    for key in (
        "max_delay",
        "max_cfo",
        "max_delay_s",
        "tone_db",
        "rician_k_db",
        "angular_spread_deg",
        "noise_error_db",
    ):
        assert any(getattr(each, key) for each in drawn), key
    assert 0.14 < np.mean([repr(each) == repr(scenarios.urban()) for each in drawn]) < 0.3


def test_every_fault_at_once_gives_a_finite_gradient():
    wide = Wide(chances=dict.fromkeys(Wide().chances, 1.0), plain=0, shares={"power_control": 1}, links=500)
    wide = Wide(**vars(wide) | {"devices": [40, 60], "pilot_length": [10, 12], "antennas": [1, 3]})
    for index in range(3):
        scene, (allow, settings) = wide.draw(101, "train", index).sample(1), wide.receiver(101, "train", index)
        assert settings["fronthaul"].budget_kb
        detector = cadtorch.UnrolledNet(**settings, iterations=5).requires_grad_()
        cadtorch.detection_loss(detector, cadtorch.Scene(scene.observation.allowing(**allow), scene.active)).backward()
        gradients = [each.grad for each in detector.parameters() if each.grad is not None]
        assert all(each.isfinite().all() for each in gradients)
        assert any(each.any() for each in gradients)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"neighbors": [5, 2]}, "scenario.neighbors"),
        ({"neighbors": [0, 2]}, "scenario.neighbors"),
        ({"chances": {"rain": 0.1}}, "rain"),
        ({"chances": {"tone": 2}}, "scenario.chances.tone"),
        ({"plain": -1}, "scenario.plain"),
    ],
)
def test_bad_keys_are_named(keys, cause):
    with pytest.raises(InputError, match=cause):
        Wide(**keys)
