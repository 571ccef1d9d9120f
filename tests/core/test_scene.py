import numpy as np
import pytest
import torch

import cadtorch

from helpers import plain_statistics, remade, small


def test_a_slice_is_those_scenes_drawn_alone():
    part, alone = small().sample(6)[2:5], small().sample(3, start=2)
    assert len(part) == 3
    for name in ("active", "device_positions", "transmitters", "channels"):
        torch.testing.assert_close(getattr(part, name), getattr(alone, name))
    assert part.observation.scene_index.tolist() == [2, 3, 4]
    with pytest.raises(cadtorch.InputError, match="none of the 3"):
        part[3:]


def test_everything_moves_together():
    moved = small().sample(2).to("meta", torch.float64)
    assert all(each.is_meta for each in (moved.active, moved.channels, moved.observation.y, moved.observation.gains))
    assert moved.observation.precision == torch.float64


def test_a_users_truth_is_checked():
    scene = small().sample(1)
    assert torch.equal(cadtorch.Scene(scene.observation, scene.active[0].numpy().astype(int)).active, scene.active)
    for wrong, message in ((np.arange(60), "not the indices"), (np.zeros((60, 1)), "must be .scenes, devices.")):
        with pytest.raises(cadtorch.InputError, match=message):
            cadtorch.Scene(scene.observation, wrong)


def test_the_likelihood_takes_an_observation_in_any_units():
    plain = small().sample(1).observation
    likelihood = cadtorch.Likelihood(remade(plain, y=plain.y * 1e-6, noise_power=1e-12, pilots=3 * plain.pilots))
    gamma = likelihood.start()
    for ours, expected in zip(
        likelihood(gamma), plain_statistics(gamma[0, 0], plain.pilots, plain.y[0, 0]), strict=True
    ):
        np.testing.assert_allclose(ours[0, 0], expected, rtol=1e-3)
