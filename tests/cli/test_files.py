"""Runs on files, with no labels and no keys."""

import numpy as np
import pytest

from cadtorch._tools.evaluation import montecarlo
from cadtorch._tools.evaluation.trials import Trial

from helpers import SMALL, counts

EASY = [*SMALL, "scenario.pilot_length=16"]


def exported(cli, *keys, scenes=8):
    path = cli.folder / "scenes.npz"
    cli.evaluate(*EASY, *keys, f"scenes={scenes}", "threshold=auto", f"export={path}")
    return path


def changed(path, **arrays):
    np.savez(other := path.with_name("changed.npz"), **dict(np.load(path)) | arrays)
    return other


@pytest.mark.slow
def test_a_killed_run_goes_on_and_gives_the_same_files(cli, monkeypatch):
    arguments = (f"data={exported(cli)}", "batch_size=2")
    whole, expected = cli.evaluate(*arguments), dict(np.load(cli.out / "detections.npz"))
    calls, detect = [], Trial.measure

    def dying(self, scene, threshold):
        calls.append(scene)
        if len(calls) == 3:
            raise SystemExit("killed")
        return detect(self, scene, threshold)

    monkeypatch.setattr(montecarlo, "SAVE_EVERY_S", -1)
    monkeypatch.setattr(Trial, "measure", dying)
    with pytest.raises(SystemExit):
        cli.evaluate(*arguments, out="broken")
    assert counts(cli.evaluate(*arguments, out="broken")) == counts(whole)
    assert len(calls) == 5  # two chunks, the one that was lost, and the last two
    found = np.load(cli.out / "detections.npz")
    assert all(np.array_equal(found[name], value) for name, value in expected.items())
    assert not (cli.out / "progress").exists()


@pytest.mark.slow
def test_a_better_model_is_used_unless_a_key_says_otherwise(cli):
    arrays = dict(np.load(path := exported(cli, "scenario.max_cfo=1")))
    np.savez(path, **{name: value for name, value in arrays.items() if name != "max_cfo"})
    (adapted,) = cli.evaluate(f"data={path}", "check_fit=true")
    assert "To repeat it, add max_cfo=" in cli.printed
    (stated,) = cli.evaluate(f"data={path}", "check_fit=true", "adapt=false")
    assert adapted["aer_best"] < stated["aer_best"] / 2
    cli.evaluate(f"data={path}", "check_fit=true", "max_cfo=0")
    assert "add max_cfo" not in cli.printed
    assert "better than what you set" in cli.printed


@pytest.mark.slow
@pytest.mark.parametrize("lost", [np.s_[:, 1], np.s_[3]], ids=["an AP", "a scene"])
def test_a_dropout_is_treated_as_missing(cli, lost):
    y = np.load(path := exported(cli))["y"]
    (whole,) = cli.evaluate(f"data={path}")
    y[lost] = 0
    (row,) = cli.evaluate(f"data={changed(path, y=y)}")
    assert "missing" in " ".join(row["warnings"])
    assert row["aer"] < whole["aer"] + 0.06


def test_swapped_axes_are_never_misread_silently(cli):
    arrays = np.load(exported(cli, "scenario.antennas=6", scenes=5))
    y = arrays["y"] / arrays["noise_power"].mean() ** 0.5
    for order in [(3, 1, 2, 0), (0, 3, 2, 1), (1, 0, 2, 3)]:
        np.savez("bare.npz", y=y.transpose(order), pilots=arrays["pilots"], noise_power=1.0)
        try:
            cli.evaluate("data=bare.npz", "detector=ml_local")
            said = cli.printed
        except SystemExit as stop:
            said = stop.code
        assert "axes.y=" in said


def test_rates_with_no_cases_are_undefined_and_intervals_stay_in_range(cli):
    first, second = cli.evaluate(*SMALL, "scenario.active=0", "detectors=[cad,ml_local]", "scenes=2", "threshold=auto")
    assert first["p_miss"] is None
    assert second["p_miss"] is None
    rows = cli.evaluate(*SMALL, "detectors=[cad,nnls]", "scenes=2", "threshold=auto")
    intervals = [
        value for row in rows for key, value in row.items() if key.endswith("_interval") and isinstance(value, list)
    ]
    assert all(-2 <= low <= high <= 2 for low, high in intervals)


def test_data_symbols_and_a_prior_go_through_a_file(cli):
    keys = ("scenario.data_symbols=12", "detector=joint", "threshold=auto")
    (simulated,) = cli.evaluate(*EASY, *keys, "scenes=4", "export=data.npz")
    (row,) = cli.evaluate("data=data.npz", "detector=joint")
    assert row["ber"] == pytest.approx(simulated["ber"], abs=1e-3)
    assert np.load(cli.out / "detections.npz")["symbols"].shape == (4, 60, 12)
    assert "data_symbols" in cli.error("data=data.npz", "data_symbols=5", "detector=joint")
    path = changed(cli.folder / "data.npz", prior=np.full(60, 1.5))
    assert "prior" in cli.error(f"data={path}", "detector=cad_bayes")
