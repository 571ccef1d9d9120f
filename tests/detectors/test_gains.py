import numpy as np
import pytest
import torch

import cadtorch
from cadtorch import GainLearner, InputError, Observation

from helpers import ROOT, SMALL

APS, DEVICES, LENGTH, ANTENNAS = 4, 40, 8, 6
NOISE = 1e-13 * np.array([1.0, 2.0, 0.5, 4.0])
SILENT = 3
"""The first devices, which send only when asked to."""


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


PILOTS = normal(np.random.default_rng(0), LENGTH, DEVICES) * np.linspace(0.5, 2, DEVICES)
NEAREST = np.arange(APS)[:, None] == np.arange(DEVICES) % APS
GAINS = np.where(NEAREST, 20, 0.3) * np.random.default_rng(1).uniform(0.4, 2.5, NEAREST.shape) * NOISE[:, None]


def slots(count, seed=0, gains=GAINS, max_delay=0, everyone=False, **changes):
    """Signals in watts, made by plain NumPy, and who sent."""
    rng = np.random.default_rng(seed)
    active = (rng.random((count, DEVICES)) < 0.25) & ((np.arange(DEVICES) >= SILENT) | everyone)
    channels = normal(rng, count, APS, DEVICES, ANTENNAS) * np.sqrt(gains * active[:, None])[..., None]
    late = rng.integers(0, max_delay + 1, (count, APS, DEVICES, 1))
    y = normal(rng, count, APS, LENGTH + max_delay, ANTENNAS) * np.sqrt(NOISE)[:, None, None]
    for delay in range(max_delay + 1):
        y[:, :, delay : delay + LENGTH] += PILOTS @ (channels * (late == delay))
    settings = {"noise_power": NOISE, "max_delay": max_delay} | changes
    return Observation(y.astype(np.complex64), PILOTS, **settings), active


def error_db(gains, devices=slice(SILENT, None)):
    """The typical error at each device's nearest AP."""
    return np.median(abs(10 * np.log10(gains.numpy() / GAINS))[:, devices][NEAREST[:, devices]])


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    learner, path = GainLearner(), tmp_path_factory.mktemp("gains") / "gains.npz"
    learner.add(slots(30)[0])
    learner.save(path)
    return path


@pytest.mark.parametrize("max_delay", [0, 2])
def test_gains_come_in_the_signals_units(max_delay):
    with pytest.warns(UserWarning, match="3 of 40 devices were never found active"):
        gains = cadtorch.learn_gains(slots(30, seed, max_delay=max_delay)[0] for seed in (0, 1))
    assert error_db(gains) < 0.6
    assert gains.argmax(0)[SILENT:].tolist() == NEAREST.argmax(0)[SILENT:].tolist()


def test_a_device_never_active_is_marked_and_is_found_when_it_wakes(saved):
    learner, (observation, active) = GainLearner(saved), slots(30, 1, everyone=True)
    assert learner.never_active.nonzero().flatten().tolist() == [0, 1, 2]
    detected = cadtorch.CADBayes()(learner.apply(observation)).detected.numpy()
    found, sent = detected[:, :SILENT], active[:, :SILENT]
    assert found[sent].mean() > 0.95
    assert found[~sent].mean() < 0.1
    learner.add(observation)
    assert not learner.warnings
    assert error_db(learner.gains, slice(SILENT)) < 1


def test_going_on_from_a_file_is_going_on_without_one(saved):
    resumed, whole = GainLearner(saved), GainLearner()
    whole.add(slots(30)[0])
    before = error_db(whole.gains)
    for learner in (resumed, whole):
        learner.add(slots(60, 1)[0])
    assert resumed.slots == 90
    torch.testing.assert_close(resumed.gains, whole.gains, rtol=1e-4, atol=0)
    assert error_db(resumed.gains) < 0.8 * before


def test_the_first_format_opens():
    learner = GainLearner(ROOT / "tests/data/gains_format_1.npz")
    assert (learner.slots, list(learner.gains.shape)) == (8, [2, 6])
    assert float(learner.gains[0, 1]) == pytest.approx(9.0295, abs=1e-4)


def test_an_ap_learns_nothing_from_those_it_has_no_path_to():
    pairs = np.kron(np.eye(2), np.ones((2, 2)))
    observation = slots(8, adjacency=pairs)[0]
    other = observation.replace(y=torch.cat([observation.y[:, :1].roll(1, 0), observation.y[:, 1:]], 1))
    learners = [GainLearner(), GainLearner()]
    for learner, each in zip(learners, (observation, other), strict=True):
        learner.add(each)
    assert (learners[0].gains != learners[1].gains).any(1).tolist() == [True, True, False, False]
    assert "Too few slots for good gains" in learners[0].warnings[0]


def test_what_cannot_be_learned_from_is_named(saved, tmp_path):
    with pytest.raises(InputError, match="Too few slots"):
        cadtorch.learn_gains(slots(2)[0])
    with pytest.raises(InputError, match="gains so far are for"):
        GainLearner(saved).add(cadtorch.scenarios.single_cell().sample(1).observation)
    np.savez(tmp_path / "own.npz", gains=GAINS)
    np.savez(tmp_path / "later.npz", **dict(np.load(saved)) | {"format": 99})
    for name, message in (("own", "not a gains.npz"), ("later", "format 99"), ("none", "no file")):
        with pytest.raises(InputError, match=message):
            GainLearner(tmp_path / f"{name}.npz")


def test_devices_that_have_moved_are_noticed_and_the_gains_kept(saved):
    learner, moved = GainLearner(saved), np.roll(GAINS / NOISE[:, None], 1, 0) * NOISE[:, None]
    with pytest.raises(InputError, match="evidently move"):
        learner.add(slots(12, 2, moved)[0])
    assert torch.equal(learner.gains, GainLearner(saved).gains)
    learner.add(slots(12, 2, np.where(np.arange(DEVICES) % 3, GAINS, moved))[0])
    assert "seem to have moved" in learner.warnings[-1]


def test_a_file_gets_its_gains_and_channels(cli):
    observation, active = slots(30)
    path = cli.folder / "slots.npz"
    np.savez(path, y=observation.y.numpy(), pilots=PILOTS, noise_power=NOISE, active=active)
    (row,) = cli.evaluate("detector=cad_bayes", f"data={path}", "learn_gains=true", "channels=true")
    assert row["aer_best"] < 0.02
    assert row["learned_from_slots"] == 30
    assert any("never found active" in each for each in row["warnings"])
    written, found = np.load(cli.out / "gains.npz"), np.load(cli.out / "detections.npz")
    assert error_db(torch.from_numpy(written["gains"])) < 1
    assert np.array_equal((found["channels"] != 0).any((1, 3)), found["detected"])


def test_simulated_gains_are_learned_from_other_slots(cli, monkeypatch):
    learned_from, add = [], GainLearner.add
    monkeypatch.setattr(GainLearner, "add", lambda self, slots: (learned_from.append(slots.y), add(self, slots)))
    keys = [*SMALL, "detector=cad_bayes", "learn_gains=true", "learning_slots=6", "scenes=6", "channels=true"]
    assert "scenario.static=true" in cli.error(*keys)
    (row,) = cli.evaluate(*keys, "scenario.static=true", f"export={cli.folder / 'scored.npz'}")
    assert 0 < row["nmse"] < 1
    assert not np.isin(np.load(cli.folder / "scored.npz")["y"], learned_from[0].numpy()).any()
