"""The field's learned detectors, learned pilots, and wrappers around a detector."""

import lightning
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import cadtorch
from cadtorch.scenarios import urban
from cadtorch.training import DetectorModule, SceneDataset
from cadtorch.training.losses import trainable_loss
from cadtorch.training.pilots import LearnedPilots

from helpers import SMALL, best_aer, rows_in, small

FIELD = ["lista", "alista", "lamp", "transformer", "gnn"]
SHORT = ["trainer.max_steps=3", "trainer.validate_every=3", "trainer.validation_scenes=2"]


@pytest.mark.slow
@pytest.mark.parametrize("name", FIELD)
def test_it_trains_and_evaluates_from_its_checkpoint(cli, name):
    folder = cli.train(f"detector={name}", *SMALL, *SHORT)
    arguments = (f"detector={name}", *SMALL, "scenes=2", "threshold=auto")
    (untrained,) = cli.evaluate(*arguments)
    assert "untrained" in " ".join(untrained["warnings"]).lower()
    (trained,) = cli.evaluate(*arguments, f"detector.checkpoint={folder / 'last.ckpt'}")
    assert "untrained" not in " ".join(trained["warnings"]).lower()
    assert not trained["diverged_scenes"]


def test_a_model_that_is_tied_to_its_pilots_refuses_others(cli):
    folder = cli.train("detector=lista", *SMALL, *SHORT)
    with pytest.raises(SystemExit, match="tied to one matrix of pilots"):
        cli.evaluate("detector=lista", *SMALL, f"detector.checkpoint={folder / 'last.ckpt'}", "seed=5", "scenes=2")


@pytest.mark.parametrize("kind", [cadtorch.LISTA, cadtorch.ALISTA, cadtorch.LAMP, cadtorch.GNN, cadtorch.Transformer])
def test_training_lowers_the_loss(kind):
    torch.manual_seed(0)
    scene, detector = cadtorch.scenarios.transformer_cell(pilot_length=16, antennas=4).sample(8), kind()
    detector.start_training()
    detector(scene.observation)  # lazy weights take their shapes
    optimizer, losses = torch.optim.Adam(detector.parameters(), 1e-5), []
    for _ in range(8):
        optimizer.zero_grad()
        losses.append(trainable_loss(detector, scene))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0]


@pytest.mark.slow
@pytest.mark.parametrize("constraint", ["power", "unit_modulus"])
def test_learned_pilots_keep_their_constraint(cli, constraint):
    folder = cli.train("detector=cad", "detector.iterations=3", f"trainer.learn_pilots={constraint}", *SMALL, *SHORT)
    pilots = np.load(folder / "pilots.npy")
    np.testing.assert_allclose((abs(pilots) ** 2).sum(0), 8, rtol=1e-4)
    assert np.allclose(abs(pilots), 1, atol=1e-4) == (constraint == "unit_modulus")
    assert cli.evaluate(*SMALL, f"scenario.pilots={folder / 'pilots.npy'}", "scenes=2")


def test_the_learned_study_trains_before_it_compares(cli):
    detectors = "detectors=[{name:alista,trainer:{validation_scenes:2}},cad]"
    learned, classical = cli.evaluate(*SMALL, detectors, "train_minutes=0.002", "scenes=2")
    assert learned["label"] == "alista"
    assert learned["parameters"] > 0 < learned["training_seconds"]
    assert classical["parameters"] == 0


def test_the_loss_goes_through_forward_hooks():
    detector, calls = cadtorch.Unrolled(iterations=2, pretrained=False), []
    detector.register_forward_hook(lambda *_: calls.append(1))
    cadtorch.detection_loss(detector, small().sample(1))
    assert calls == [1]


def test_a_compiled_detector_is_compared_saved_and_loaded(tmp_path):
    detector = cadtorch.UnrolledNet()
    wrapped = torch.compile(detector, backend="eager", disable=False)
    cadtorch.save_detector(wrapped, tmp_path / "wrapped.pt")
    loaded, observation = cadtorch.load_detector(tmp_path / "wrapped.pt"), small().sample(1).observation
    assert torch.equal(loaded(observation).scores, detector(observation).scores)


def test_frozen_weights_explain_themselves():
    assert "frozen" in repr(cadtorch.Unrolled())
    with pytest.warns(UserWarning, match="frozen"), pytest.raises(RuntimeError, match="does not require grad"):
        cadtorch.detection_loss(cadtorch.Unrolled(), small().sample(1)).backward()


def test_lightning_trains_in_double_precision():
    module = DetectorModule(cadtorch.Unrolled(iterations=2, pretrained=False))
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer = lightning.Trainer(max_steps=1, precision="64-true", accelerator="cpu", limit_val_batches=0, **quiet)
    trainer.fit(module, DataLoader(SceneDataset(small(), 1)))
    assert trainer.global_step == 1
    assert {weight.dtype for weight in module.parameters()} == {torch.float64}


def test_compare_gives_channel_errors_in_double_precision():
    options = {"scenes": 2, "channels": True, "progress": False}
    single, double = (
        cadtorch.compare(cadtorch.CAD(), small(), precision=each, **options).rows[0]
        for each in (torch.float32, torch.float64)
    )
    assert double["nmse"] == pytest.approx(single["nmse"], rel=0.02)


def test_spread_pilots_come_near_the_least_fourth_power_coherence():
    pilots = LearnedPilots(
        torch.randn(4, 40, dtype=torch.complex64, generator=torch.Generator().manual_seed(0)), "power"
    )
    pilots.spread()
    potential = ((pilots().mH @ pilots()).abs() / 4).pow(4).mean()
    assert potential.item() == pytest.approx(2 / (4 * 5), rel=0.01)  # Welch's bound, 2 / L (L + 1)


def test_an_overload_warns_of_its_probabilities():
    light, heavy = (cadtorch.UnrolledNet()(urban(active=count).sample(2).observation) for count in (100, 300))
    assert not light.warnings
    assert "in doubt" in " ".join(heavy.warnings)


def test_train_follows_train_minutes_in_a_users_own_experiment(cli):
    (cli.folder / "mine.yaml").write_text(
        "train_minutes: 0.001\ndetectors: [{name: lamp, trainer: {validation_scenes: 2}}]"
    )
    (row,) = rows_in(cli.train("experiment=mine.yaml", *SMALL, "scenes=2"))
    assert row["training_seconds"] > 0


@pytest.mark.parametrize("kind", [cadtorch.LISTA, cadtorch.ALISTA])
def test_far_more_devices_than_symbols_leave_scores_and_gradients(kind, tmp_path):
    scene, detector = cadtorch.scenarios.urban(aps=3, active=10).sample(2), kind()
    trainable_loss(detector, scene).backward()
    assert all(layer.log_threshold.grad != 0 for layer in detector.layers)
    result = detector(scene.observation)
    assert cadtorch.error_rates(result, scene.active)["aer_best"] < 0.5
    cadtorch.save_detector(detector, tmp_path / "a.pt")
    assert torch.equal(cadtorch.load_detector(tmp_path / "a.pt")(scene.observation).scores, result.scores)


def test_a_training_that_does_not_improve_says_so(cli):
    keys = ["detector=lamp", *SMALL, "trainer.max_steps=12", "trainer.validation_scenes=16"]
    cli.train(*keys, "trainer.learning_rate=1e-9", out="still")
    assert "did not improve" in cli.printed
    cli.train(*keys, "trainer.learning_rate=0.05", out="moving")
    assert "did not improve" not in cli.printed


def test_the_shipped_transformer_is_within_twice_the_errors_of_ml(tmp_path):
    scene, shipped = cadtorch.scenarios.transformer_cell().sample(400, seed=7), cadtorch.Transformer(pretrained=True)
    assert best_aer(shipped, scene) < 2 * best_aer(cadtorch.MLCentral(), scene)
    cadtorch.save_detector(shipped, tmp_path / "a.pt")
    assert best_aer(cadtorch.load_detector(tmp_path / "a.pt"), scene) == best_aer(shipped, scene)
    with pytest.raises(cadtorch.InputError, match="has width=76"):
        cadtorch.Transformer(pretrained=True, width=64)
