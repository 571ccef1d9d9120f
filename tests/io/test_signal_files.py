"""Each way of saving one scene must read as that scene, or be refused with the cure."""

import csv
import pickle
import re
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import cadtorch
from cadtorch import InputError
from cadtorch.io import SignalFile, read_scene
from cadtorch.io.containers import archive

from helpers import ROOT, SMALL, counts, small

DATA = ROOT / "tests" / "data"


def clean(scenes=3, **changes):
    scene = small(**changes).sample(scenes)
    arrays = {name: np.asarray(getattr(scene.observation, name)) for name in ("y", "pilots", "gains", "ap_positions")}
    return arrays | {"noise_power": np.array(1.0), "active": scene.active.numpy()}


def cells(items):
    array = np.empty(len(items), object)
    array[:] = [None] * len(items)
    for index, item in enumerate(items):
        array[index] = item
    return array


def as_matlab(value):
    """At least two axes, and none of length 1 after them."""
    if isinstance(value, dict):
        return {key: as_matlab(each) for key, each in value.items()}
    if not isinstance(value, np.ndarray) or value.dtype == object:
        return value
    while value.ndim > 2 and value.shape[-1] == 1:
        value = value[..., 0]
    return np.atleast_2d(value)


def put_v73(group, name, value):
    if isinstance(value, dict):
        node = group.create_group(name)
        for key, each in value.items():
            put_v73(node, key, each)
    elif scipy.sparse.issparse(value):
        node, matrix = group.create_group(name), scipy.sparse.csc_array(value)
        node.attrs["MATLAB_sparse"] = matrix.shape[0]
        node["data"], node["ir"], node["jc"] = matrix.data, matrix.indices.astype("u8"), matrix.indptr.astype("u8")
    elif isinstance(value, str):
        node = group.create_dataset(name, data=np.array([[ord(char)] for char in value], "u2"))
    elif value.dtype == object:
        store = group.file.require_group("#refs#")
        targets = [[put_v73(store, f"{name}{index}", as_matlab(each)).ref] for index, each in enumerate(value)]
        node = group.create_dataset(name, data=targets, dtype=h5py.ref_dtype)
    elif value.dtype.kind == "c":
        node = group.create_dataset(name, data=np.rec.fromarrays([value.real.T, value.imag.T], names="real,imag"))
    else:
        node = group.create_dataset(name, data=value.T.astype("u1" if value.dtype == bool else value.dtype))
    node.attrs["MATLAB_class"] = np.bytes_("char" if isinstance(value, str) else "double")
    return node


def save(folder, kind, arrays):
    path = folder / f"capture.{'mat' if kind.startswith('v') else kind}"
    if kind == "npz":
        np.savez_compressed(path, **arrays)
    elif kind == "pt":
        torch.save({name: torch.from_numpy(np.array(value)) for name, value in arrays.items()}, path)
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file.create_group("run").update(arrays)
    elif kind == "v7.3":
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in as_matlab(arrays).items():
                put_v73(file, name, value)
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    else:
        scipy.io.savemat(path, as_matlab(arrays), do_compression=kind == "v7")
    return path


def assert_reads_as(path, arrays, **options):
    scene = read_scene(path, **options)
    for name in ("y", "pilots", "gains", "ap_positions"):
        np.testing.assert_array_equal(getattr(scene.observation, name), arrays[name])
    np.testing.assert_array_equal(scene.active, arrays["active"])
    return scene


@pytest.mark.parametrize("kind", ["npz", "pt", "h5", "v5", "v7", "v7.3"])
@pytest.mark.parametrize("sizes", [{}, {"scenes": 1}, {"antennas": 1}, {"aps": 1}, {"antennas": 10}, {"antennas": 5}])
def test_the_documented_layout_in_every_format(tmp_path, kind, sizes):
    arrays = clean(**sizes)
    options = {"axes": {"y": ["scene", "ap", "pilot", "antenna"]}} if kind == "h5" and "antennas" in sizes else {}
    assert_reads_as(save(tmp_path, kind, arrays), arrays, **options)


def without(arrays, *names):
    return {name: value for name, value in arrays.items() if name not in names}


def indices(arrays):
    return np.stack([np.flatnonzero(each) + 1.0 for each in arrays["active"]])


LAYOUTS = {
    "pilot x antenna x AP x scene": lambda a: a | {"y": a["y"].transpose(2, 3, 1, 0), "gains": a["gains"].T},
    "all reversed": lambda a: {name: value.T for name, value in a.items()},
    "cells": lambda a: a | {"y": cells([each.transpose(1, 2, 0) for each in a["y"]])},
    "stacked APs": lambda a: a | {"y": np.concatenate(list(a["y"].transpose(1, 2, 3, 0)), 1)},
    "struct": lambda a: {"setup": without(a, "y"), "rx": {"y": a["y"]}, "comment": "field trial"},
    "capitals": lambda a: {name.upper(): value for name, value in a.items()},
    "parts apart": lambda a: without(a, "y") | {"y_real": a["y"].real, "y_imag": a["y"].imag},
    "parts as an axis": lambda a: a | {"y": np.stack([a["y"].real, a["y"].imag], -1)},
    "0/1": lambda a: a | {"active": a["active"].astype(float).T},
    "indices": lambda a: a | {"active": indices(a)},
    "cells of indices": lambda a: a | {"active": cells(list(indices(a)))},
}


@pytest.mark.parametrize("kind", ["v7", "v7.3"])
@pytest.mark.parametrize("scenes", [1, 3])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_of_published_code(tmp_path, kind, scenes, layout):
    arrays = clean(scenes)
    assert_reads_as(save(tmp_path, kind, LAYOUTS[layout](arrays)), arrays)


@given(order=st.permutations(range(4)), sizes=st.tuples(*[st.integers(1, 4)] * 3))
def test_stated_axes_always_settle_it(tmp_path, order, sizes):
    arrays = clean(sizes[0], aps=sizes[1], antennas=sizes[2], pilot_length=3)
    path = save(tmp_path, "v7", without(arrays, "y") | {"Y": arrays["y"].transpose(order)})
    axes = [("scene", "ap", "pilot", "antenna")[index] for index in order]
    assert_reads_as(
        path, arrays, axes={"y": axes, "gains": ["scene", "ap", "device"], "ap_positions": ["ap", "coordinate"]}
    )


@pytest.mark.parametrize("name", ["y", "Y"])
@pytest.mark.parametrize("antennas", [10, 5])
def test_equal_sizes_are_asked_about(tmp_path, name, antennas):
    arrays = clean(1, antennas=antennas)
    path = save(tmp_path, "v7", without(arrays, "y") | {name: arrays["y"][0].transpose(1, 2, 0)})
    with pytest.raises(InputError, match=r"axes.y=\[pilot,antenna,ap\]"):
        read_scene(path)
    assert_reads_as(path, arrays, axes={"y": ["pilot", "antenna", "ap"]})


@pytest.mark.parametrize("as_cells", [False, True])
def test_arrays_joined_ap_by_ap_do_not_pass_their_scenes_for_antennas(tmp_path, as_cells):
    arrays = clean(4)
    unlabelled = without(arrays, "gains", "active")
    for order in ((1, 0, 2, 3), (1, 3, 2, 0)):
        y = arrays["y"].transpose(order)
        signal = {"y": cells(list(y)) if as_cells else y}
        assert_reads_as(save(tmp_path, "v7", arrays | signal), arrays)
        scene = read_scene(save(tmp_path, "v7", unlabelled | signal))
        np.testing.assert_array_equal(scene.observation.y, arrays["y"])


def test_scenes_on_an_unusual_axis_are_asked_about(tmp_path):
    arrays = without(clean(8), "gains", "active")
    with pytest.raises(InputError, match=r"looks like \[ap,pilot,scene,antenna]"):
        read_scene(save(tmp_path, "npz", arrays | {"y": arrays["y"].transpose(1, 2, 0, 3)}))
    with SignalFile(save(tmp_path, "npz", arrays | {"y": arrays["y"].transpose(1, 2, 3, 0)})) as file:
        assert file.notes == ["y [5, 10, 6, 8] is read as [ap,pilot,antenna,scene]."]


def test_cells_that_could_be_aps_or_scenes_are_asked_about(tmp_path):
    arrays = clean(1)
    path = save(tmp_path, "v7", {"y": cells(list(arrays["y"][0])), "pilots": arrays["pilots"], "noise_power": 1.0})
    with pytest.raises(InputError, match=r"\[ap,pilot,antenna\] or axes.y=\[scene,pilot,antenna\]"):
        read_scene(path)


@pytest.mark.parametrize("stacked", [False, True])
def test_aps_with_different_antenna_counts(tmp_path, stacked):
    arrays, widths = clean(1), [6, 2, 4, 6, 3]
    blocks = [each[:, :width] for each, width in zip(arrays["y"][0], widths, strict=True)]
    signal = {"y": np.hstack(blocks), "antennas": np.array(widths)} if stacked else {"y": cells(blocks)}
    padded = arrays | {"y": arrays["y"] * (np.arange(6) < np.array(widths)[:, None, None])}
    assert assert_reads_as(save(tmp_path, "v7", arrays | signal), padded).observation.antennas.tolist() == widths


@pytest.mark.parametrize("kind", ["v7", "v7.3"])
def test_matlabs_indices_sparse_matrices_and_names(tmp_path, kind):
    adjacency, serving = np.eye(5, k=1), np.arange(60) % 5
    extra = {
        "adjacency": scipy.sparse.csc_array(adjacency),
        "serving_ap": serving + 1.0,
        "ap_names": cells(list("abcdé")),
    }
    with SignalFile(save(tmp_path, kind, clean() | extra)) as file:
        observation = file.read().observation
        assert file.ap_names == list("abcdé")
    assert (observation.adjacency.toarray() == adjacency).all()
    assert (observation.serving_ap.numpy() == serving).all()


def test_files_that_octave_wrote(cli):
    names = ["variables.pilots=S", "variables.gains=Beta", "variables.noise_power=sigma2"]
    (row,) = cli.evaluate("detector=cad_bayes", f"data={DATA / 'octave_workspace.mat'}", *names)
    assert (row["aer"], row["active_devices"]) == (0, 3)
    assert "Y [8, 5, 3] is read as [pilot,antenna,ap]" in cli.printed
    cli.evaluate(f"data={DATA / 'octave_struct.mat'}")
    with (cli.out / "detections.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["device"] for row in rows if row["detected"] == "1"] == ["2", "7", "14"]
    assert {row["ap"] for row in rows} == {"north", "'=south", "'007"}
    saved = scipy.io.loadmat(cli.out / "detections.mat", squeeze_me=True)
    assert saved["ap_names"].tolist() == ["north", "=south", "007"]
    assert np.flatnonzero(saved["detected"]).tolist() == [1, 6, 13]
    assert "save -v7" in cli.error(f"data={DATA / 'octave_text.mat'}")


def test_noise_in_dbm_and_noise_at_odds_with_the_signal(tmp_path):
    arrays = clean()
    path = save(tmp_path, "npz", without(arrays, "noise_power", "gains") | {"y": arrays["y"] * 1e-6})
    assert read_scene(path, noise_power_dbm=-90).observation.noise_power.tolist() == pytest.approx(
        [1e-12] * 5, rel=1e-9, abs=0
    )
    for noise, warning in ((1e-12, None), (1e-9, "above all that"), (1e-17, "quietest part")):
        with SignalFile(path, noise_power=noise) as file:
            assert [warning in note for note in file.notes] == [True] * bool(warning)


class Explosive:
    def __reduce__(self):
        return open, ("exploded", "w")


def test_nothing_is_unpickled(cli):
    np.savez("a.npz", **clean() | {"y": np.array([Explosive()])})
    torch.save({"y": Explosive()}, "b.pt")
    (cli.folder / "c.pt").write_bytes(pickle.dumps(Explosive(), 2))
    for name in ("a.npz", "b.pt", "c.pt"):
        assert "never loaded" in cli.error(f"data={name}")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: without(a, "pilots") | {"S": a["pilots"]}, "pilots is missing.* S.*variables.pilots="),
        (lambda a: without(a, "noise_power"), "noise_power is missing"),
        (lambda a: a | {"noise_power": -96.0}, "above 0.*noise_power_dbm"),
        (lambda a: a | {"y": np.where(np.arange(3)[:, None, None, None] == 2, np.nan, a["y"])}, "y holds NaN"),
        (lambda a: a | {"pilots": a["pilots"][:9]}, r"y has shape .* pilots \[9, 60\]"),
        (lambda a: a | {"gains": a["gains"][..., :59]}, "gains has shape"),
        (lambda a: a | {"active": indices(a) + 60}, "index_base"),
        (lambda a: a | {"cadtorch_format": 5}, "format 5"),
    ],
)
def test_bad_files_name_the_cause_and_leave_nothing(cli, change, message):
    assert re.search(message, cli.error(f"data={save(cli.folder, 'npz', change(clean()))}", "batch_size=1"))


@pytest.mark.parametrize("kind", ["npz", "pt", "h5", "v7", "v7.3"])
def test_a_file_cut_short_is_refused(tmp_path, kind):
    path = save(tmp_path, kind, clean())
    path.write_bytes(path.read_bytes()[:2500])
    with pytest.raises(InputError, match="capture"):
        read_scene(path)


def test_a_huge_file_is_refused_before_it_is_read(cli):
    with h5py.File("huge.h5", "w") as file:
        file.update({"pilots": clean()["pilots"], "noise_power": 1.0})
        file.create_dataset("y", (1, 10**5, 10, 10**5), "c8", chunks=(1, 1, 10, 100))
    with zipfile.ZipFile("huge.npz", "w") as archive, archive.open("y.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<c8", "fortran_order": False, "shape": (10**6, 10**6)})
    for name in ("huge.h5", "huge.npz"):
        assert "GB of memory" in cli.error(f"data={name}")


@pytest.mark.parametrize("kind", ["npz", "v7.3"])
def test_many_scenes_are_read_in_chunks(cli, kind, monkeypatch):
    arrays = clean(7)
    monkeypatch.setattr(archive, "_IN_MEMORY_BYTES", 100)
    cli.evaluate(f"data={save(cli.folder, kind, arrays)}", "batch_size=2")
    saved, expected = np.load(cli.out / "detections.npz"), cadtorch.CAD()(small().sample(7).observation)
    np.testing.assert_allclose(saved["ap_scores"], expected.ap_scores, rtol=2e-2, atol=2e-3)
    np.testing.assert_array_equal(saved["detected"], expected.detected)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(
    "scenario", [["scenario=wraparound"], ["scenario.antennas=8"], ["scenario.aps=1", "scenario.antennas=1"]]
)
def test_exported_scenes_read_back_with_the_same_result(cli, suffix, scenario):
    common = ["detector=cad", "threshold=0.5", "neighbors=2", "fronthaul.link_loss=0.3"]
    simulated = cli.evaluate(*common, *SMALL, *scenario, "scenes=4", f"export=my scenes (1).{suffix}")
    assert counts(cli.evaluate(*common, f"data=my scenes (1).{suffix}")) == counts(simulated)


COVARIANCES = {
    "matrices first, as in MATLAB": lambda matrices: matrices.transpose(2, 3, 1, 0),
    "a cell for each link": lambda matrices: cells(list(matrices.reshape(-1, 6, 6))).reshape(5, 60),
    "parts as an axis": lambda matrices: np.stack([matrices.real, matrices.imag], -1),
}


@pytest.mark.parametrize("layout", COVARIANCES)
def test_layouts_of_channel_covariances(tmp_path, layout):
    expected = small(static=True, angular_spread_deg=10).sample(1).observation.channel_covariance[0].numpy()
    arrays = without(clean(), "gains") | {"channel_covariance": COVARIANCES[layout](expected)}
    found = read_scene(save(tmp_path, "v7", arrays)).observation.channel_covariance
    np.testing.assert_allclose(found[0], expected, rtol=1e-4, atol=1e-6 * abs(expected).max())
