import pytest
import torch

import cadtorch
from cadtorch._cli import commands
from cadtorch.detectors.learned.calibration import Calibration, Findings
from cadtorch.training.calibration import Samples, fitted, samples_of

from helpers import SMALL, run, small

STILL = [*SMALL, "detector.iterations=2", "trainer.max_steps=1", "trainer.validation_scenes=2"]


def generator():
    return torch.Generator().manual_seed(0)


def test_the_fit_finds_the_true_odds_of_each_situation():
    """The odds are too low by 2 in one situation, and twice too large in the other."""
    random, count = generator(), 30_000
    truth, second = 2 * torch.randn(count, 1, generator=random), torch.rand(count, 1, generator=random) < 0.5
    heads = torch.where(second, 2 * truth, truth - 2).expand(-1, 2)
    blank = Calibration(4, random)
    of_ap = torch.cat([second, ~second], 1).float().repeat(1, 40)[:, : blank.ap.weight.shape[1]]
    active = (torch.rand(count, 1, generator=random) < truth.sigmoid()).float().expand(-1, 2)
    samples = Samples(heads, torch.zeros(count, blank.own.weight.shape[1]), of_ap, torch.ones(count, 2), active)
    found = Findings(*(each.T[None, None] for each in samples[:3]))
    assert torch.equal(blank(found), found.heads)
    assert (fitted(4, [samples], random)(found)[0, 0].T.sigmoid() - truth.sigmoid()).abs().mean() < 0.015


def test_weighted_samples_stand_for_the_whole_scene():
    detector, scene = cadtorch.UnrolledNet(iterations=3), small(active=24).sample(1)
    random = generator()
    parts = [samples_of(detector, scene, random)[0] for _ in range(20)]
    weight, active = (torch.cat([getattr(part, name)[:, 0] for part in parts]) for name in ("weight", "active"))
    assert float((weight * active).sum() / weight.sum()) == pytest.approx(24 / 60, abs=0.05)
    scores = run(detector, scene).scores[0]
    assert (parts[0].heads[:, 0].sigmoid()[:, None] - scores).abs().amin(1).max() < 1e-5


def test_a_run_calibrates_its_last_weights_and_fewer_layers_drop_that(cli):
    folder = cli.train(*STILL, "trainer.calibration_scenes=16")
    assert "last.safetensors" in cli.printed.splitlines()[-1]
    scene = small(aps=4, pilot_length=8, antennas=8, radius_m=700.0).sample(16)
    plain, calibrated = (cadtorch.load_detector(folder / name) for name in ("last.ckpt", "last.safetensors"))
    before, after = (run(each, scene) for each in (plain, calibrated))
    torch.testing.assert_close(after.gamma, before.gamma)
    errors = [(each.scores - scene.active.float()).square().mean() for each in (before, after)]
    assert errors[1] < 0.9 * errors[0]
    assert cadtorch.UnrolledNet(checkpoint=folder / "last.safetensors", iterations=1).calibration is None


@pytest.mark.parametrize(("key", "reason"), [("detector=unrolled", "only to"), ("trainer.devices=2", "one process")])
def test_what_cannot_be_calibrated_is_refused(cli, key, reason):
    assert reason in cli.error(*STILL, "trainer.calibration_scenes=2", key, command=commands.train)
