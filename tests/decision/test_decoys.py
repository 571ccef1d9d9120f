import numpy as np
import pytest
import scipy.linalg
import torch

import cadtorch
from cadtorch import InputError
from cadtorch._core.draws import Draws
from cadtorch._engine.decision.decoys import with_decoys
from cadtorch._engine.decision.false_alarm import false_alarm_threshold, spread_over
from cadtorch.scenarios.pilots import PILOT_KINDS, make_pilots

from helpers import run, small

DRAWS = Draws(0, "test")


def decoys_for(pilots, count, **assumptions):
    observation = cadtorch.Observation(
        torch.ones(1, 1, len(pilots) + assumptions.get("max_delay", 0), 1) + 0j, pilots, 1.0, **assumptions
    )
    return with_decoys(observation, count, 0).pilots[:, -count:]


def coherence(first, second):
    first, second = (torch.as_tensor(each, dtype=torch.complex64) for each in (first, second))
    return ((first / first.norm(dim=0)).mH @ (second / second.norm(dim=0))).abs()


@pytest.mark.parametrize("kind", PILOT_KINDS)
def test_decoys_are_new_and_real_pilots_get_real_ones(kind):
    pilots = make_pilots(kind, 16, 128, DRAWS)
    decoys = decoys_for(pilots, 25)
    assert coherence(pilots, decoys).max() < 0.99
    assert coherence(decoys, decoys).triu(1).max() < 0.99
    assert (decoys.imag.abs().max() < 1e-5) == (kind in ("hadamard", "gold"))


@pytest.mark.parametrize(
    "family",
    [
        scipy.linalg.dft(256)[[3, 17, 40, 41, 90, 133, 200, 251]],
        scipy.linalg.hadamard(256)[[0, 1, 2, 4, 8, 16, 32, 64, 128, 77, 201, 150]],
        make_pilots("zadoff_chu", 31, 930, DRAWS).numpy(),
        make_pilots("gold", 20, 513, DRAWS).numpy()[:, :511],
    ],
)
def test_a_structured_family_gives_its_unused_members(family):
    used = torch.tensor(family[:, np.random.default_rng(0).permutation(family.shape[1])[:100]], dtype=torch.complex64)
    members = coherence(family, decoys_for(used, 20)).amax(0) > 0.999
    assert members.sum() >= 18


@pytest.mark.parametrize("kind", ["gaussian", "zadoff_chu", "dft"])
def test_at_no_delay_is_a_decoy_closer_to_a_pilot_than_pilots_are_to_each_other(kind):
    def closeness(first, second):
        late = [[torch.nn.functional.pad(each, (0, 0, d, 2 - d)) for d in range(3)] for each in (first, second)]
        return torch.stack([coherence(one, other) for one in late[0] for other in late[1]]).amax(0)

    pilots = make_pilots(kind, 31, 40, DRAWS)
    decoys = decoys_for(pilots, 10, max_delay=2)
    assert closeness(pilots, decoys).max() <= closeness(pilots, pilots).triu(1).max() + 1e-3


def test_pilots_that_leave_no_room_are_refused():
    with pytest.raises(InputError, match="No decoys"):
        decoys_for(torch.eye(8, dtype=torch.complex64), 2)


@pytest.mark.parametrize(
    ("detector", "changes"),
    [
        (cadtorch.CAD(iterations=10), {}),
        (cadtorch.CAD(iterations=10), {"pilots": "hadamard", "pilot_length": 12, "noise_error_db": 6.0}),
        (cadtorch.MLCell(), {"adc_bits": 2}),
    ],
)
def test_the_true_rate_is_the_one_asked_for(detector, changes):
    scene = small(devices=100, active=15, aps=3, **changes).sample(32)
    threshold = false_alarm_threshold(detector, scene.observation, 0.1)
    assert 0.075 < cadtorch.error_rates(run(detector, scene), scene.active, threshold)["p_false_alarm"] < 0.125


def test_signals_from_numpy_with_odd_units_and_new_pilots_in_each_scene():
    generator = np.random.default_rng(0)

    def normal(*shape):
        return generator.normal(size=(*shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]

    pilots, active = normal(64, 12, 100) * np.linspace(1, 9, 100), generator.random((64, 100)) < 0.1
    y = 1e-6 * (pilots @ (active[..., None] * normal(64, 100, 8) / 4) + normal(64, 12, 8))
    observation, detector = cadtorch.Observation(y[:, None], pilots, 1e-12), cadtorch.MLLocal()
    threshold = false_alarm_threshold(detector, observation, 0.1)
    assert 0.08 < cadtorch.error_rates(detector(observation), active, threshold)["p_false_alarm"] < 0.12


def test_groups_cover_the_whole_run():
    assert list(spread_over(100, 8, 2)) == [(0, 2), (25, 2), (50, 2), (75, 2)]
    assert list(spread_over(5, 9, 2)) == [(0, 1), (1, 2), (3, 2)]


@pytest.mark.parametrize(
    ("detector", "rate", "message"),
    [(cadtorch.CAD(), 2, "below 1"), (cadtorch.CAD(), 1e-6, "too rare"), (cadtorch.Genie(), 0.1, "told the truth")],
)
def test_rates_that_cannot_be_set_are_refused(detector, rate, message):
    with pytest.raises(InputError, match=message):
        false_alarm_threshold(detector, small().sample(1).observation, rate)
