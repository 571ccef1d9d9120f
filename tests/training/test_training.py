import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import cadtorch
from cadtorch.training.data import TrainingData
from cadtorch.training.losses import detection_loss

from helpers import SMALL, run, small

SHORT = [*SMALL, "detector.iterations=3", "trainer.validation_scenes=8"]


def weights_in(path):
    return torch.load(path, weights_only=True)["state_dict"]


def assert_equal(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("unrolled", "classical", "settings"),
    [
        (cadtorch.Unrolled, cadtorch.CAD, {}),
        (cadtorch.Unrolled, cadtorch.CAD, {"step": "adaptive", "random_neighbor": True, "similarity": 0.4}),
        (cadtorch.UnrolledNet, cadtorch.CAD, {}),
        (cadtorch.UnrolledPaper, cadtorch.CADPaper, {}),
    ],
)
def test_untrained_it_is_the_classical_solver(unrolled, classical, settings):
    scene = small().sample(2)
    observation = scene.observation.to(precision=torch.float64)
    found = run(unrolled(pretrained=False, iterations=7, **settings), scene, observation)
    torch.testing.assert_close(found.gamma, run(classical(iterations=7, **settings), scene, observation).gamma)


def test_the_user_chooses_what_learns_and_whether_layers_share():
    detector = cadtorch.Unrolled(pretrained=False, iterations=4, learn=["step_size", "combiner"], shared=True)
    detection_loss(detector, small().sample(2)).backward()
    moved = {
        name: tuple(each.shape)
        for name, each in detector.per_layer.items()
        if each.grad is not None and each.grad.all()
    }
    assert moved == {"step_size": (1, 1), "combiner": (1, 2)}


def test_the_gradient_of_the_unrolled_solver_matches_finite_differences():
    observation = small(devices=20, active=4, aps=3).sample(1).observation.to(precision=torch.float64)
    detector = cadtorch.Unrolled(pretrained=False, iterations=3).double()
    names, weights = zip(*detector.named_parameters(), strict=True)

    def scores(*values):
        return torch.func.functional_call(detector, dict(zip(names, values, strict=True)), observation).scores.sum()

    assert torch.autograd.gradcheck(scores, [each.detach().requires_grad_() for each in weights], atol=1e-4)


def test_activation_checkpointing_keeps_the_gradient_and_saves_less():
    def gradient_and_size(recompute):
        detector = cadtorch.UnrolledNet(
            activation_checkpointing=recompute, fronthaul=cadtorch.Fronthaul(link_loss=0.3, delay=1)
        )
        detector.thaw()
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda each: (sizes.append(each.numel()), each)[1], lambda each: each
        ):
            loss = detection_loss(detector, small().sample(1))
        return torch.autograd.grad(loss, detector.networks.own.weight), sum(sizes)

    (plain, plain_size), (recomputed, size) = gradient_and_size(False), gradient_and_size(True)
    torch.testing.assert_close(recomputed, plain)
    assert size < plain_size / 5


@pytest.mark.plots
@pytest.mark.slow
def test_train_then_evaluate_then_fine_tune(cli):
    folder = cli.train(*SHORT, "scenario.snr_db=0", "detector.knows=association", "trainer.max_steps=60")
    own, classical = (EventAccumulator(str(folder / name)).Reload() for name in ("unrolled_net", "cad"))
    first, last = (each.value for each in own.Scalars("validation/aer"))
    assert last < 0.8 * first
    assert len(classical.Scalars("validation/aer")) == 2
    assert {"train/loss", "validation/p_miss", "validation/p_false_alarm"} <= set(own.Tags()["scalars"])
    assert {"validation/roc", "validation/aer_vs_layer", "learned/by_layer"} <= set(own.Tags()["images"])
    assert set(own.Tags()["histograms"]) == {"learned/step_sizes", "learned/combiners"}

    detector = cadtorch.load_detector(folder / "best.ckpt")
    assert (type(detector), detector.knows, detector.iterations) == (cadtorch.UnrolledNet, "association", 3)
    assert_equal(detector.state_dict(), cadtorch.load_detector(folder / "last.safetensors").state_dict())
    (row,) = cli.evaluate("detector=unrolled_net", f"detector.checkpoint={folder / 'best.ckpt'}", *SMALL, "scenes=2")
    assert (row["knows"], row["iterations"]) == ("association", 3)

    source = f"detector.checkpoint={folder / 'last.ckpt'}"
    tuned = cli.train(
        *SHORT, source, "detector.knows=gains", "trainer.max_steps=1", "trainer.learning_rate=1e-5", out="tuned"
    )
    torch.testing.assert_close(weights_in(tuned / "last.ckpt"), weights_in(folder / "last.ckpt"), rtol=0, atol=1e-4)
    assert cadtorch.load_detector(tuned / "last.ckpt").knows == "gains"


@pytest.mark.parametrize(
    "arguments",
    [
        ["detector=unrolled_paper", *SMALL],
        ["detector=unrolled", "scenario=mixture", "scenario.links=600", "fronthaul.bits=4", "fronthaul.link_loss=0.2"],
        ["detector=unrolled", "scenario=measured", "scenario.gains_db=gains.csv", "neighbors=2"],
    ],
)
def test_other_forms_and_sources_train(cli, arguments):
    (cli.folder / "gains.csv").write_text("".join(f"{n % 7 - 5}.5,{n % 5 - 4}.5\n" for n in range(50)))
    folder = cli.train(*arguments, "detector.iterations=2", "trainer.max_steps=3", "trainer.validation_scenes=2")
    assert weights_in(folder / "last.ckpt")["detector.per_layer.step_size"].all()


def test_validation_scenes_are_fixed_and_apart_from_training():
    data = TrainingData(small())
    assert torch.equal(data.validation(2)[0].observation.y, data.validation(2)[0].observation.y)
    assert not torch.equal(data.validation(2)[0].active, data.batch(0, 0, 1, 2).active)


def test_a_checkpoint_of_a_built_in_detector_leaves_out_the_faults_of_its_run(cli):
    folder = cli.train(*SHORT, "detector=unrolled", "fronthaul.bits=4", "neighbors=2", "trainer.max_steps=1")
    loaded = cadtorch.load_detector(folder / "last.ckpt")
    assert (loaded.fronthaul, loaded.neighbors) == (cadtorch.Fronthaul(), 5)
