"""Several checkpoints of one model make one row."""

import numpy as np
import pytest
import scipy.stats
import torch

import cadtorch
from cadtorch._cli import commands
from cadtorch._tools.evaluation.trainings import merged

from helpers import SMALL, small

RUN = [*SMALL, "scenes=6", "scenario.snr_db=-4"]


def trained(step_size, iterations=3):
    detector = cadtorch.Unrolled(pretrained=False, iterations=iterations)
    detector.per_layer["step_size"].data += step_size
    return detector


@pytest.fixture
def files(cli):
    for name, step_size in zip("abc", (0, -1, -3), strict=True):
        cadtorch.save_detector(trained(step_size), f"{name}.safetensors")
    return [f"{name}.safetensors" for name in "abc"]


def test_the_row_is_the_mean_and_its_interval_covers_each_training(cli, files):
    alone = cli.evaluate(*RUN, f"detectors=[{','.join(f'{{name:unrolled,checkpoint:{each}}}' for each in files)}]")
    assert [row["label"] for row in alone] == [f"unrolled (checkpoint {number})" for number in (1, 2, 3)]
    listed = f"detector.checkpoint=[{','.join(files)}]"
    (row,) = cli.evaluate(*RUN, "detector=unrolled", listed, out="three")
    assert (row["trainings"], row["scenes"], row["parameters"]) == (3, 6, alone[0]["parameters"])
    for metric in ("aer", "aer_best", "equal_error_rate"):
        values, (low, high) = [each[metric] for each in alone], row[f"{metric}_interval"]
        assert row[metric] == pytest.approx(np.mean(values))
        assert low <= min(values) < max(values) <= high
    cadtorch.save_detector(trained(1), files[2])
    assert "the content of detector.checkpoint" in cli.error(*RUN, "detector=unrolled", listed, "out=three")


def test_the_interval_is_students_where_the_scenes_leave_no_doubt():
    values = [0.10, 0.11, 0.13]
    rows = [{"aer": each, "aer_interval": [each, each], "diverged_scenes": 0} for each in values]
    expected = scipy.stats.ttest_1samp(values, 0).confidence_interval()
    assert merged(rows, [{}] * 3)[0]["aer_interval"] == pytest.approx(list(expected))


def test_the_spread_widens_a_difference_and_the_trainings_make_one_curve():
    detectors = {"cad": cadtorch.CAD(iterations=3), "one": trained(0), "three": [trained(each) for each in (0, -1, -3)]}
    results = cadtorch.compare(detectors, small(snr_db=-4.0), 16, progress=False)
    one, three = (np.ptp(results.difference(label, "cad", "aer_best")[0]["interval"]) for label in ("one", "three"))
    assert three > 2 * one
    assert len(results.plot("roc").axes[0].lines) == 3


@pytest.mark.parametrize(
    ("listed", "message"),
    [
        ("[]", "each of its files once"),
        ("[a.safetensors,./a.safetensors]", "once"),
        ("[a.safetensors,d.pt]", "one model"),
    ],
)
def test_a_list_must_hold_several_trainings_of_one_model(cli, files, listed, message):
    cadtorch.save_detector(trained(0, iterations=4), "d.pt")
    assert message in cli.error(*RUN, "detector=unrolled", f"detector.checkpoint={listed}")


def test_training_seeds_vary_while_the_validation_scenes_stay(cli, monkeypatch):
    seen = []
    monkeypatch.setattr("cadtorch._cli.run.training._fit", lambda prepared, *_: seen.append(prepared) or 0)
    cli.train("-m", *SMALL, "detector.width=4", "detector.iterations=2", "trainer.seed=null,1", out="seeds")
    assert "Run 1: trainer.seed=1" in cli.printed
    assert {path.name: path.resolve().name for path in (cli.folder / "seeds" / "named").iterdir()} == {
        "0_seed-null": "0",
        "1_seed-1": "1",
    }
    weights = [torch.cat([each.flatten() for each in detector.parameters()]) for detector, _, _ in seen]
    assert not torch.equal(*weights)
    assert not torch.equal(*(data.batch(0, 0, 1, 1).observation.y for _, data, _ in seen))
    assert torch.equal(*(data.validation(2)[0].observation.y for _, data, _ in seen))
    assert torch.equal(*(data.with_fixed_pilots("").pilots for _, data, _ in seen))
    assert "must be text" in cli.error("detector.checkpoint=[a,b]", command=commands.train)
