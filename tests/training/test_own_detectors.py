"""Users' classes on the command line."""

import os
import signal

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import cadtorch
from cadtorch._cli import commands

from helpers import SMALL, counts, rows_in, small

QUICK = [*SMALL, "trainer.validation_scenes=4"]
SCENARIO = small(aps=4, pilot_length=8, antennas=8, radius_m=700.0)

pytestmark = pytest.mark.usefixtures("mine")


def state_in(path):
    return torch.load(path, weights_only=True)["state_dict"]


def assert_equal(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


@pytest.mark.slow
def test_it_trains_and_is_evaluated_from_its_checkpoint(cli, mine):
    folder = cli.train("detector=mine.Mine", "detector.width=16", "detector.gain=2", *QUICK, "trainer.max_steps=60")
    best = f"detector.checkpoint={folder / 'best.ckpt'}"
    assert f"detector=mine.Mine {best}" in cli.printed
    events = EventAccumulator(str(folder / "mine.Mine")).Reload()
    losses = [each.value for each in events.Scalars("train/loss")]
    assert losses[-1] < 0.6 * losses[0]
    assert "learned/head.0.weight" in events.Tags()["histograms"]

    loaded, scene = cadtorch.load_detector(folder / "best.ckpt", mine.Mine), SCENARIO.sample(4)
    assert (loaded.gain, loaded.head[0].out_features) == (2, 16)
    expected = cadtorch.error_rates(loaded(scene.observation), scene.active, 0.2)
    (row,) = cli.evaluate("detector=mine.Mine", best, *SMALL, "scenes=4", "threshold=0.2")
    assert row["aer"] == pytest.approx(expected["aer"])
    listed = cli.evaluate("detectors=[mine.Mine,cad]", best, *SMALL, "scenes=4", "threshold=0.2")
    assert counts(listed[:1]) == counts([row])

    loaded.gain = 1  # a key that is given wins over the file, even with the class's default as its value
    (changed,) = cli.evaluate("detector=mine.Mine", best, "detector.gain=1", *SMALL, "scenes=4", "threshold=0.2")
    assert changed["aer"] == pytest.approx(cadtorch.error_rates(loaded(scene.observation), scene.active, 0.2)["aer"])
    assert changed["aer"] != row["aer"]
    assert "holds mine.Mine, not mine.Other" in cli.error("detector=mine.Other", best)
    assert "holds mine.Mine, not unrolled_net" in cli.error("detector=unrolled_net", best)
    assert "size mismatch for head.0.weight" in cli.error("detector=mine.Mine", best, "detector.width=3")
    assert "detector.width was 16" in cli.error(
        "detector=mine.Mine", "detector.gain=2", *QUICK, f"out={folder}", command=commands.train
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "keys", "learns"),
    [
        ("Bare", ["detector.width=4", "neighbors=2"], "first.weight"),
        ("Layered", ["detector.sizes=[3,5]"], "out"),
        ("Combining", ["detector.start=0.5", "detector.momentum=0.3"], "trust"),
        ("Scaled", ["detector.iterations=2"], "line.weight"),
        ("Deeper", ["detector.extra=3", "detector.iterations=2", "detector.width=8"], "shifts"),
        ("Damped", ["detector.step=adaptive"], "damping"),
        ("OwnLoss", [], "level"),
    ],
)
def test_every_kind_of_class_trains_and_reloads(cli, mine, name, keys, learns):
    folder = cli.train(f"detector=mine.{name}", *keys, *QUICK, "trainer.max_steps=2")
    saved = torch.load(folder / "last.ckpt", weights_only=True)
    loaded = cadtorch.load_detector(folder / "last.safetensors", getattr(mine, name))
    assert_equal({f"detector.{key}": value for key, value in loaded.state_dict().items()}, saved["state_dict"])
    place = list(dict(loaded.named_parameters())).index(learns)
    if name == "Deeper":  # Muon has the hidden layers, so Adam counts only the rest
        assert loaded.shifts.shape == (3,)
        assert loaded.shifts.all()
    else:
        assert saved["optimizer_states"][0]["state"][place]["exp_avg"].abs().sum() > 0

    scene = SCENARIO.sample(2)
    result = loaded(scene.observation)
    arguments = [
        f"detector=mine.{name}",
        f"detector.checkpoint={folder / 'last.ckpt'}",
        f"neighbors={loaded.neighbors}",
    ]
    (row,) = cli.evaluate(*arguments, *SMALL, "scenes=2", "threshold=auto")
    assert row["aer"] == pytest.approx(cadtorch.error_rates(result, scene.active)["aer"])
    assert row["fronthaul_bytes_per_scene"] == result.fronthaul_bytes[0]
    assert loaded.neighbors == (2 if name == "Bare" else 5)


def test_a_subclass_starts_from_its_parents_weights_only_in_training(cli, mine):
    cadtorch.save_detector(parent := cadtorch.UnrolledNet(iterations=2), "parent.pt")
    keys = ["detector=mine.Deeper", "detector.checkpoint=parent.pt"]
    assert "holds unrolled_net, not mine.Deeper" in cli.error(*keys)
    folder = cli.train(*keys, *QUICK, "trainer.max_steps=1", "trainer.learning_rate=1e-5")
    tuned = mine.Deeper(checkpoint=folder / "last.ckpt")
    assert 0 < (tuned.networks.own.weight - parent.networks.own.weight).abs().max() < 1e-4
    assert tuned.shifts.all()


def test_layers_follow_the_precision_of_an_evaluation(cli):
    keys = ["detector=mine.Mine", *SMALL, "scenes=2", "threshold=0.5"]
    (single,), (double,) = cli.evaluate(*keys), cli.evaluate(*keys, "precision=float64")
    assert double["aer_best"] == pytest.approx(single["aer_best"], abs=0.01)


def test_a_step_that_is_not_finite_reaches_neither_weights_nor_buffers(cli):
    folder = cli.train("detector=mine.NotFinite", *QUICK, "trainer.max_steps=2")
    assert "2 steps skipped" in cli.printed
    assert_equal(state_in(folder / "last.ckpt"), state_in(folder / "best.ckpt"))
    assert torch.load(folder / "best.ckpt", weights_only=True)["global_step"] == 0


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send signals")
@pytest.mark.parametrize(
    ("how", "keys"),
    [("SIGINT", ["detector=mine.StoppedLayered"]), ("SIGTERM", ["detector=mine.StoppedNet", "detector.iterations=2"])],
)
def test_a_signal_saves_and_resuming_is_exact(cli, monkeypatch, how, keys):
    arguments, number = [*keys, *QUICK, "trainer.max_steps=6"], getattr(signal, how)
    monkeypatch.setenv("TEST_SIGNAL", str(int(number)))
    with pytest.raises(SystemExit, match=str(128 + number)):
        cli.train(*arguments, out="broken")
    assert torch.load(cli.folder / "broken" / "last.ckpt", weights_only=True)["global_step"] == 3
    monkeypatch.delenv("TEST_SIGNAL")
    resumed, unbroken = cli.train(*arguments, out="broken"), cli.train(*arguments)
    assert_equal(state_in(resumed / "last.ckpt"), state_in(unbroken / "last.ckpt"))


@pytest.mark.slow
def test_help_sweeps_multirun_and_experiment_files(cli, mine):
    with pytest.raises(SystemExit):
        cli.train("detector=mine.Mine", "detector.gain=3", "--help")
    assert all(line in cli.printed for line in ("detector.width=8", "detector.gain=3", "detector.checkpoint=null"))

    (cli.folder / "study.yaml").write_text("detector: {name: mine.Deeper, pretrained: true, iterations: 2}")
    keys = ["experiment=study.yaml", *QUICK, "trainer.max_steps=1", "trainer.learning_rate=1e-6"]
    folder = cli.train(*keys[:1], "-m", *keys[1:], "detector.extra=1,4")
    first, second = (cadtorch.load_detector(folder / job / "last.ckpt", mine.Deeper) for job in "01")
    assert (len(first.shifts), len(second.shifts)) == (1, 4)
    assert 0 < (first.networks.own.weight - cadtorch.UnrolledNet().networks.own.weight).abs().max() < 1e-5

    keys = [*SMALL, "scenes=2", "threshold=0.5"]
    swept = cli.evaluate("detector=mine.Mine", "sweep.key=detector.width", "sweep.values=[2,9]", *keys)
    cli.evaluate("-m", "detector=mine.Mine,mine.Bare", "detector.width=9", *keys)
    assert counts(swept[1:]) == counts(rows_in(cli.out / "0")) != counts(swept[:1])
    assert rows_in(cli.out / "1")[0]["detector"] == "mine.Bare"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["detector=nowhere.Mine"], "cannot be imported: No module named 'nowhere'"),
        (["detector=mine.Mein"], "mine.py has no Mein"),
        (["detector=mine.py"], "Write module.Class"),
        (["detector=Mine"], "as module.Class"),
        (["detector=mine.features"], "must be a subclass of cadtorch.Detector"),
        (["detector=mine.Fixed"], "nothing to learn: it has no parameters"),
        (["detector=mine.Unused"], "nothing to learn: no gradient"),
        (["detector=mine.Misshapen"], "must be [scenes, aps, devices] = [1, 4, 60]"),
        (["detector=mine.Unreduced"], "loss must return a tensor of one real number"),
        (["detector=mine.Mine", "detector.widht=3"], "no key detector.widht. Did you mean 'width'"),
        (["detector=mine.Mine", "detector.width=1.5"], "detector.width must be a whole number"),
        (["detector=mine.OwnLoss", "detector.target=high"], "detector.target must be a number"),
        (["detector=mine.Bare"], "Give detector.width"),
        (["detector=mine.Bare", "detector.width=2", "neighbors=0"], "neighbors must be at least 1"),
        (["detector=mine.Combining", "detector.iterations=4"], "sets iterations itself"),
    ],
)
def test_mistakes_get_a_short_message(cli, arguments, message):
    assert message in cli.error(*arguments, *SMALL, "trainer.max_steps=1", command=commands.train)


def test_an_error_in_the_users_code_keeps_its_traceback(cli):
    for command in (cli.train, cli.evaluate):
        with pytest.raises(FileNotFoundError, match="my missing table"):
            command("detector=mine.Faulty", *SMALL)
    (cli.folder / "needy.py").write_text("import a_package_that_is_missing")
    with pytest.raises(ModuleNotFoundError, match="a_package_that_is_missing"):
        cli.train("detector=needy.Mine")
