"""Rates for each device, and activity that lasts from slot to slot."""

import numpy as np
import pytest
import torch

from cadtorch import InputError, scenarios
from cadtorch._core.draws import Draws
from cadtorch.scenarios.activity import markov_chain

from helpers import SMALL, small


def activity(scenes, start=0, **keys):
    return small(aps=1, antennas=1, active=None, **keys).sample(scenes, start=start).active


def test_each_device_has_its_own_rate():
    rates = np.repeat([0, 0.05, 0.65, 1], 15)
    found = activity(500, activity=rates).view(500, 4, 15).double().mean((0, 2))
    assert found[[0, 3]].tolist() == [0, 1]
    assert found[1:3].tolist() == pytest.approx([0.05, 0.65], abs=0.015)
    assert scenarios.urban(activity=rates).devices == 60


def test_equal_rates_give_the_scenes_of_one_rate():
    one, each = (small(active=None, activity=rate).sample(3) for rate in (0.2, [0.2] * 60))
    assert torch.equal(one.observation.y, each.observation.y)


@pytest.mark.parametrize(("rate", "stay"), [(0.2, 0.8), (0.2, 0.2), (0.4, 0.1), (0.05, 0.99)])
def test_the_chain_has_its_rate_and_its_memory(rate, stay):
    chain = markov_chain(torch.full((4000,), rate, dtype=torch.float64), stay, Draws(0, "test", 1000, 64)).numpy()
    assert chain.mean() == pytest.approx(rate, abs=0.01)
    for lag in (1, 2, 7):
        expected = rate + (1 - rate) * ((stay - rate) / (1 - rate)) ** lag
        assert chain[lag:][chain[:-lag]].mean() == pytest.approx(expected, abs=0.02)
    assert chain[2:][chain[1:-1] & ~chain[:-2]].mean() == pytest.approx(stay, abs=0.03)  # only the last slot counts


def test_a_slot_is_the_same_in_any_batch():
    keys = {"activity": np.linspace(0, 0.8, 60), "stay": 0.8}
    whole = activity(21, 1014, **keys)
    assert torch.equal(
        whole, torch.cat([activity(count, start, **keys) for start, count in ((1014, 10), (1024, 1), (1025, 10))])
    )
    assert small(stay=0.8).sample(2, device="meta").active.is_meta


def test_devices_that_never_change():
    assert (activity(9, activity=0.3, stay=1.0).diff(dim=0) == 0).all()
    assert torch.equal(activity(9, activity=[0, 1] * 30, stay=0.5), torch.tensor([False, True]).repeat(9, 30))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"activity": [0.1, 0.2]}, "one for each of 60 devices"),
        ({"activity": [1.5] * 60}, "at most 1"),
        ({"activity": 0.8, "stay": 0.5}, "at least 0.75"),
        ({"activity": 0.1, "stay": 2}, "at most 1"),
    ],
)
def test_mistakes_are_named(keys, cause):
    with pytest.raises(InputError, match=cause):
        small(active=None, **keys)


def test_rates_from_a_file_and_a_warning_in_the_results(cli):
    np.save("rates.npy", np.repeat([0.0, 1.0], [57, 3]))
    keys = ["scenario.active=null", "scenario.activity=rates.npy", "scenario.pilots=gold", "scenario.pilot_length=4"]
    sizes = [key for key in SMALL if "active" not in key and "length" not in key]
    (row,) = cli.evaluate("detector=ml_local", "detector.iterations=2", *sizes, *keys, "scenes=2", "threshold=1e9")
    assert row["misses"] == 6
    assert any("Only 8 of the 60 pilots" in warning for warning in row["warnings"])
