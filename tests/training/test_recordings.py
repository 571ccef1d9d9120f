"""train.py data=FILE."""

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import cadtorch
from cadtorch._cli import commands
from cadtorch.io import read_scene
from cadtorch.training.data import RecordedData

from helpers import best_aer, small

pytestmark = pytest.mark.usefixtures("mine")


def record(name="labelled.npz", scenes=20, **changes):
    """Signals in a receiver's own units and in float64, with labels, and with no gains, association or positions."""
    scene = small(aps=3).sample(scenes)
    y, pilots = (each.numpy().astype(complex) for each in (scene.observation.y, scene.observation.pilots))
    arrays = {"y": 1e-5 * y, "pilots": pilots, "noise_power": 1e-10, "active": scene.active.numpy()} | changes
    np.savez(name, **{key: value for key, value in arrays.items() if value is not None})


def test_it_learns_from_signals_and_labels_alone(cli, mine):
    record()
    folder = cli.train("detector=mine.Mine", "data=labelled.npz", "trainer.max_steps=80", "trainer.learning_rate=0.05")
    assert "the first 16 scenes train, and the last 4 validate" in cli.printed
    events = EventAccumulator(str(folder / "mine.Mine")).Reload()
    losses, last = [each.value for each in events.Scalars("train/loss")], events.Scalars("validation/aer")[-1].value
    assert losses[-1] < 0.7 * losses[0]
    held_out = read_scene("labelled.npz")[16:].to(precision=torch.float32)
    assert last == pytest.approx(best_aer(cadtorch.load_detector(folder / "last.ckpt", mine.Mine), held_out))


def test_a_file_too_large_for_memory_gives_the_same_weights(cli, monkeypatch):
    record()
    keys = [
        "data=labelled.npz",
        "neighbors=3",
        "detector.iterations=2",
        "trainer.max_steps=2",
        "trainer.scenes_per_step=3",
    ]
    whole = cli.train(*keys)
    monkeypatch.setattr("cadtorch._cli.factories.training_data.memory_limit", lambda: 0)
    states = [cadtorch.load_detector(each / "last.ckpt").state_dict() for each in (whole, cli.train(*keys, out="read"))]
    torch.testing.assert_close(*states, rtol=0, atol=0)
    assert states[0]["per_layer.step_size"].any()


def test_each_pass_takes_every_training_scene_once_over_all_ranks_and_none_that_validate():
    scene, taken = small().sample(10), []
    data = RecordedData(lambda start, count: (taken.append(start), scene[start : start + count])[1], 8)
    for step in range(4):
        for rank in (0, 1):
            assert torch.equal(data.batch(step, rank, 2, 2).active, scene.active[taken[-2:]])
    assert sorted(taken[:8]) == sorted(taken[8:]) == list(range(8))
    assert taken[:8] != taken[8:]
    assert torch.equal(data.validation(2)[0].observation.y, scene.observation.y[8:])


@pytest.mark.parametrize(
    ("file", "keys", "message"),
    [
        ({"active": None}, [], "needs labels"),
        ({"scenes": 1}, [], "at least 2"),
        ({"active": np.zeros((20, 60), bool)}, [], "both active and silent"),
        ({}, ["trainer.validation_scenes=20"], "Lower trainer.validation_scenes"),
        ({}, ["scenario.snr_db=3"], "describes simulated scenes"),
        ({}, ["detector.knows=gains"], "needs gains"),
        ({}, ["neighbors=2"], "needs ap_positions"),
    ],
)
def test_mistakes_get_a_short_message(cli, file, keys, message):
    record(**file)
    assert message in cli.error("data=labelled.npz", "trainer.max_steps=1", *keys, command=commands.train)
