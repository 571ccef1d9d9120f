import numpy as np
import pytest
import scipy.io
import scipy.linalg
import torch

import cadtorch
from cadtorch._core.dft import DFTPilots
from cadtorch.io import read_scene, write_scene
from cadtorch.io.writers import export

from helpers import counts, small

ROWS = np.array([0, 3, 17, 40, 41, 77, 90, 101, 128, 130, 163, 200, 204, 222, 249, 255])


def save(path, **arrays):
    scipy.io.savemat(path, arrays) if path.suffix == ".mat" else np.savez(path, **arrays)
    return path


@pytest.mark.parametrize(("name", "base", "columns"), [("a.npz", 0, {}), ("a.mat", 1, {"dft_columns": 200.0})])
def test_a_file_may_give_only_the_rows(tmp_path, name, base, columns):
    random, sent = np.random.default_rng(0), [5, 60, 199]
    pilots = scipy.linalg.dft(256)[ROWS, : int(columns.get("dft_columns", 256))]
    fading, noise = (random.normal(size=(rows, 30, 2)) @ [1, 1j] for rows in (3, 16))
    y = pilots[:, sent] @ fading + noise
    path = save(tmp_path / name, y=y, noise_power=2, dft_rows=ROWS + base, dft_size=256.0, **columns)
    observation = read_scene(path).observation
    assert sorted(cadtorch.CAD()(observation).scores[0].topk(3).indices.tolist()) == sent
    assert isinstance(observation.compact_pilots, DFTPilots)
    np.testing.assert_allclose(observation.pilots, pilots, atol=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "needs dft_size"),
        ({"dft_size": 255}, "below its size"),
        ({"dft_size": 256.5}, "one whole number"),
        ({"dft_size": 256, "dft_columns": 300}, "at least 300"),
        ({"dft_size": 16, "dft_rows": ROWS > 99}, "not mark them"),
        ({"dft_size": 256, "dft_rows": ROWS[1:]}, "15"),
    ],
)
def test_bad_rows_are_refused(tmp_path, changes, message):
    path = save(tmp_path / "a.npz", **{"y": np.ones((16, 4), complex), "noise_power": 1, "dft_rows": ROWS} | changes)
    with pytest.raises(cadtorch.InputError, match=message):
        read_scene(path)


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_only_large_pilots_are_exported_as_rows(tmp_path, name, monkeypatch):
    scene = small(pilots="dft").sample(2)
    for largest, kind in ((600, torch.Tensor), (599, DFTPilots)):
        monkeypatch.setattr(export, "_LARGEST_MATRIX", largest)
        write_scene(tmp_path / name, scene)
        observation = read_scene(tmp_path / name).observation
        assert isinstance(observation.compact_pilots, kind)
        assert torch.equal(observation.pilots, scene.observation.compact_pilots.matrix())


def test_the_commands_take_rows_and_make_no_matrix(cli, monkeypatch):
    monkeypatch.delattr(DFTPilots, "matrix")
    monkeypatch.setattr(export, "_LARGEST_MATRIX", 0)
    save(cli.folder / "rows.mat", dft_rows=ROWS + 1, dft_size=256)
    scenario = "scenario.pilots=rows.mat", "scenario.aps=3", "scenario.active=9", "scenario.radius_m=600", "scenes=2"
    simulated = cli.evaluate(*scenario, "detector=cad", "threshold=1", "export=scenes.npz")
    assert "exp(-2πj row device / 256)" in cli.printed
    assert counts(cli.evaluate("data=scenes.npz", "detector=cad", "threshold=1")) == counts(simulated)
