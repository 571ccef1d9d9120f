import random

import numpy as np
import pytest
import torch

from cadtorch import InputError
from cadtorch.unsourced import UnsourcedScenario

from helpers import small


def street(devices, generator):
    return np.stack([generator.uniform(-500, 500, devices), np.zeros(devices)], 1)


def free_space(geometry, generator):
    return 20 * np.log10(geometry.distance_m / 100)


def careless_fading(geometry, generator):
    """Draws from every global generator."""
    return torch.randn(5, 60, 6, dtype=torch.complex64) * np.exp(1j * np.random.rand() * random.random())


def test_own_functions_set_the_places_the_gains_and_the_channels():
    def by_place(geometry, generator):
        return np.exp(1j * geometry.distance_m / 100)[..., None] * np.ones(6)

    own = {"device_positions": street, "path_loss": free_space, "fading": by_place}
    scene = small(shadowing_db=0.0, power_control=0.0, **own).sample(2)
    places = scene.device_positions.numpy()
    assert not places[..., 1].any()
    distance = np.linalg.norm(places[:, None] - scene.observation.ap_positions[:, None], axis=-1).clip(35)
    np.testing.assert_allclose(scene.observation.gains, 10 * (100 / distance) ** 2, rtol=1e-4)
    sent = np.take_along_axis(distance, scene.transmitters.numpy()[:, None], 2)
    np.testing.assert_allclose(scene.channels[..., 0], 10**0.5 * 100 / sent * np.exp(1j * sent / 100), rtol=1e-4)


def test_own_functions_are_seeded_by_the_scene_and_leave_the_global_generators_alone():
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    scenario, before = small(device_positions=street, fading=careless_fading), states()
    batch = scenario.sample(3)
    assert states() == before
    torch.rand(3)
    torch.testing.assert_close(scenario.sample(1, start=2).channels, batch.channels[2:])
    assert not torch.equal(batch.device_positions[0], batch.device_positions[1])
    assert not torch.equal(scenario.sample(3, stream="train").device_positions, batch.device_positions)
    static = small(device_positions=street, static=True).sample(2).device_positions
    assert torch.equal(static[0], static[1])


def test_an_infinite_loss_is_a_link_that_is_not_heard():
    def blocked(geometry, generator):
        return np.where(np.arange(60) < 30, np.inf, geometry.distance_m / 10)

    observation = small(path_loss=blocked).sample(1).observation
    np.testing.assert_allclose(observation.gains[0].amax(0), [0] * 30 + [10] * 30, rtol=1e-4)


def test_unsourced_scenarios_use_them_too():
    sizes = {"aps": 2, "active": 3, "pilot_length": 8, "antennas": 2, "ebn0_db": 40.0, "gain_law": "path_loss"}
    near = UnsourcedScenario(**sizes)
    unheard = UnsourcedScenario(**sizes, path_loss=lambda geometry, _: np.full((2, 3), np.inf))
    assert float(near.sample(1).observation.received_snr().mean()) > 100
    assert float(unheard.sample(1).observation.received_snr().mean()) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"device_positions": lambda n, _: np.zeros((2, n))}, r"\[devices, xy\] = \[60, 2\].*shape \[2, 60\]"),
        ({"device_positions": np.zeros((60, 2))}, "must be a Python function"),
        ({"path_loss": lambda *_: None}, "returned NoneType"),
        ({"path_loss": lambda *_: np.full((5, 60), np.nan)}, "NaN"),
        ({"path_loss": lambda *_: np.full((5, 60), 1j)}, "real numbers"),
        ({"path_loss": lambda *_: np.full((5, 60), 120), "power_control": 0.0}, "subtract the loss"),
        ({"path_loss": free_space, "gain_law": "equal"}, "needs scenario.gain_law=path_loss"),
        ({"path_loss": free_space, "gains_db": np.zeros((60, 5))}, "gain table takes the place"),
        ({"fading": lambda *_: np.ones((5, 60))}, r"\[aps, devices, antennas\] = \[5, 60, 6\]"),
    ],
)
def test_a_wrong_function_gets_a_clear_message(changes, message):
    with pytest.raises(InputError, match=message):
        small(**changes).sample(1)


def test_an_error_inside_a_function_keeps_its_traceback():
    def broken(geometry, generator):
        return 1 / 0

    with pytest.raises(ZeroDivisionError) as error:
        small(fading=broken).sample(1)
    assert error.traceback[-1].name == "broken"
