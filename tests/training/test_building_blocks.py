"""The loss, the dataset and the Lightning module in a user's own hands."""

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader

import cadtorch
from cadtorch import InputError
from cadtorch.training import DetectorModule, SceneDataset

from helpers import best_aer, remade, run, small


def blind(scene):
    return cadtorch.Scene(remade(scene.observation, gains=None, serving_ap=None), scene.active)


def trained(detector, scenes, rate=0.05):
    optimizer = torch.optim.Adam(detector.parameters(), rate)
    for scene in scenes:
        optimizer.zero_grad()
        cadtorch.detection_loss(detector, scene).backward()
        optimizer.step()
    return detector


@pytest.mark.parametrize("knows_association", [True, False])
def test_the_loss_is_the_cross_entropy_of_the_scores_that_are_read_out(mine, knows_association):
    scene = small().sample(3)
    scene, detector = scene if knows_association else blind(scene), mine.Mine()
    result, active = run(detector, scene), scene.active.numpy()

    def entropy(scores, truth):
        scores = scores.double().numpy()
        return -np.where(truth, np.log(scores), np.log1p(-scores)).mean()

    expected = entropy(result.scores, active) + 0.15 * entropy(result.ap_scores.amax(1), active)
    expected += 0.1 * entropy(result.ap_scores, active[:, None])
    assert cadtorch.detection_loss(detector, scene).item() == pytest.approx(expected, rel=1e-4)


def test_without_an_association_the_networks_serving_output_is_not_trained():
    detector = cadtorch.UnrolledNet(iterations=2).requires_grad_()
    scene, seen = small().sample(1), []
    detect = detector.detect

    def watched(*arguments):
        for estimate in detect(*arguments):
            seen.append(estimate.serving_logits.detach().requires_grad_())
            yield estimate._replace(serving_logits=seen[-1])

    detector.detect = watched
    for each, is_used in ((scene, True), (blind(scene), False)):
        cadtorch.detection_loss(detector, each).backward()
        assert (seen[-1].grad is not None) == is_used


def test_scores_of_any_sign_learn(mine):
    torch.manual_seed(1)
    scenario, detector = small(), mine.Bare(6)
    with torch.no_grad():  # start from a detector that ranks the wrong way round
        detector.first.weight.abs_()
        detector.last.weight.abs_().neg_()
    test = scenario.sample(32)
    assert best_aer(detector, test) > 0.95
    assert best_aer(trained(detector, SceneDataset(scenario, 80)), test) < 1.1 * best_aer(mine.Fixed(), test)


@pytest.mark.slow
@pytest.mark.parametrize("as_logits", [False, True])
def test_the_default_threshold_suits_logits(mine, as_logits):
    class Yielding(mine.Mine):
        def detect(self, observation, links):
            for estimate in super().detect(observation, links):
                yield estimate._replace(ap_scores=estimate.logits) if as_logits else estimate

    torch.manual_seed(0)
    test = small().sample(64)
    rates = cadtorch.error_rates(run(trained(Yielding(), SceneDataset(small(), 120)), test), test.active)
    assert rates["aer"] < 1.2 * rates["aer_best"] < 0.5


def test_a_loader_joins_the_same_scenes_with_any_workers():
    dataset = SceneDataset(small(active=None, activity=0.1), 5, seed=3)
    batches = list(DataLoader(dataset, batch_size=3, num_workers=2))
    assert [len(batch) for batch in batches] == [3, 2]
    assert not torch.equal(dataset[0].observation.pilots, dataset[1].observation.pilots)
    assert not torch.equal(dataset[0].active, SceneDataset(dataset.source, 5, seed=3, stream="validation")[0].active)
    detector = cadtorch.CADBayes(iterations=3, fronthaul=cadtorch.Fronthaul(link_loss=0.5, dead_aps=1))
    singly = torch.cat([run(detector, scene).scores for scene in dataset])
    torch.testing.assert_close(
        torch.cat([run(detector, batch).scores for batch in batches]), singly, atol=0.01, rtol=0.01
    )
    assert torch.equal(batches[1].active[1], dataset[-1].active[0])


def test_recordings_as_a_dataset_and_what_is_refused(mine):
    scene = blind(small().sample(4))
    (batch,) = DataLoader(SceneDataset(scene), batch_size=2, sampler=[3, 1])
    assert torch.equal(batch.observation.y, scene.observation.y[[3, 1]])
    assert batch.observation.pilots is scene.observation.pilots
    with pytest.raises(InputError, match="differ in their ap_positions.*batch_size=1"):
        list(DataLoader(SceneDataset(small(layout="random"), 2), batch_size=2))
    with pytest.raises(InputError, match="how many"):
        SceneDataset(small())
    with pytest.raises(InputError, match="labelled"):
        cadtorch.detection_loss(mine.Mine(), cadtorch.Scene(scene.observation))


@pytest.mark.filterwarnings("ignore:.*(workers|LeafSpec|training batches|is not empty|number of parameters)")
@pytest.mark.parametrize("name", ["Layered", "OwnLoss", "Shipped"])
def test_a_users_trainer_writes_checkpoints_that_load(mine, tmp_path, name):
    class Logging(DetectorModule):
        def training_step(self, scene, index):
            assert all(layer.training for layer in self.detector.modules())
            self.log("devices", scene.active.sum(1).float().mean())
            return super().training_step(scene, index)

    detector = cadtorch.UnrolledNet(iterations=2).eval() if name == "Shipped" else getattr(mine, name)()
    best, scenario = ModelCheckpoint(tmp_path, monitor="validation/aer"), small()
    trainer = lightning.Trainer(
        max_epochs=1, accelerator="cpu", callbacks=best, default_root_dir=tmp_path, enable_progress_bar=False
    )
    validation = SceneDataset(scenario.sample(4))
    trainer.fit(Logging(detector), DataLoader(SceneDataset(scenario, 6), 2), DataLoader(validation, 4))
    loaded = cadtorch.load_detector(best.best_model_path, type(detector))
    torch.testing.assert_close(loaded.state_dict(), detector.state_dict(), rtol=0, atol=0)
    assert best.best_model_score == pytest.approx(best_aer(loaded, validation.source))
    assert trainer.callback_metrics["devices"] == 8
    if name == "OwnLoss":  # each of Adam's first steps is as long as the learning rate
        assert loaded.level == pytest.approx(0.03, rel=0.01)
    if name == "Shipped":
        assert not torch.equal(loaded.networks.own.weight, cadtorch.UnrolledNet().networks.own.weight)
