"""MATLAB's objects and nested structs beside the signal."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch

from cadtorch import InputError
from cadtorch.io import SignalFile, read_network, read_scene

matio = pytest.importorskip("matio")
pytestmark = pytest.mark.filterwarnings("ignore::Warning:matio")

RANDOM = np.random.default_rng(0)
Y, PILOTS = (RANDOM.normal(size=(*shape, 2)).view(complex)[..., 0] for shape in ((3, 4, 12, 6), (12, 5)))
REST = {"pilots": PILOTS, "noise_power": np.array([[2.0]]), "ap_positions": np.arange(8.0).reshape(4, 2)}
NAMES = ["Süd", "a b ", "007", "計", "e"]
VERSIONS = ["v7", "v7.3"]


def strings(*texts):
    return np.array([texts], np.dtypes.StringDType())


def row_of(items):
    array = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        array[0, index] = item
    return array


def struct(**fields):
    array = np.empty((1, 1), [(name, object) for name in fields])
    for name, value in fields.items():
        array[name][0, 0] = value
    return array


def objects():
    table = pd.DataFrame({"x": [0.0, 10.0], "y": [5.0, 6.0]})
    return {"note": strings("run 3"), "taken": np.array([["2024-03-01T10:00"]], "M8[ms]"), "settings": table}


def saved(folder, version, workspace):
    matio.save_to_mat(str(folder / "work.mat"), workspace, version=version)
    return folder / "work.mat"


WORKSPACES = {
    "beside": lambda: {"y": Y, "device_names": strings(*NAMES)} | objects(),
    "in a struct": lambda: {"run": struct(y=Y, more=struct(device_names=strings(*NAMES), **objects()))},
    "in cells": lambda: {"y": Y, "log": row_of([*objects().values()]), "device_names": row_of([*map(strings, NAMES)])},
    "in a cell of structs": lambda: {
        "rx": row_of([struct(data=struct(y=Y[:, ap].transpose(1, 2, 0)), **objects()) for ap in range(4)]),
        "ue": row_of([struct(device_names=strings(name)) for name in NAMES]),
    },
}


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("place", WORKSPACES)
def test_objects_at_any_depth_stop_nothing_and_strings_are_names(tmp_path, version, place):
    with SignalFile(saved(tmp_path, version, REST | WORKSPACES[place]())) as file:
        np.testing.assert_array_equal(file.read().observation.y, Y)
        assert file.device_names == NAMES


@pytest.mark.parametrize("version", VERSIONS)
def test_an_object_is_never_read_as_numbers(tmp_path, version):
    path = saved(tmp_path, version, REST | objects() | {"y": Y})
    for name, kind in (("taken", "datetime"), ("settings", "table")):
        with pytest.raises(InputError, match=f"{name} holds a MATLAB {kind}"):
            read_scene(path, variables={"serving_ap": name})


@pytest.mark.parametrize("version", VERSIONS)
def test_tables_of_gains_and_positions(tmp_path, version):
    gains = pd.DataFrame({"time": [1.0, 2.0, 3.0], "b": [1.5, np.nan, 3.0], "a": [4.0, 5.0, -6.25]})
    aps = pd.DataFrame({"name": ["a", "b"], "y": [0.0, 50.0], "x": [100.0, 0.0]})
    path = saved(
        tmp_path,
        version,
        {"G": gains.rename(columns={"a": "ap_a", "b": "ap_b"}), "T": aps.assign(name=["ap_a", "ap_b"])},
    )
    network = read_network(gains_db=f"{path}:G", aps=f"{path}:T")
    assert network.gains_db.tolist() == [[1.5, 4], [-np.inf, 5], [3, -6.25]]
    assert network.ap_positions.tolist() == [[0, 50], [100, 0]]


def test_a_struct_or_dictionary_for_each_ap_with_its_own_antennas(tmp_path):
    widths = [6, 2, 4, 3]
    blocks = [Y[0, ap, :, :width] for ap, width in enumerate(widths)]
    scipy.io.savemat(tmp_path / "rx.mat", REST | {"rx": row_of([{"y": each, "id": "Süd"} for each in blocks])})
    tensors = {name: torch.from_numpy(value) for name, value in REST.items()}
    torch.save(tensors | {"rx": [{"y": torch.from_numpy(each.copy())} for each in blocks]}, tmp_path / "rx.pt")
    for name in ("rx.mat", "rx.pt"):
        observation = read_scene(tmp_path / name).observation
        np.testing.assert_array_equal(observation.y[0], Y[0] * (np.arange(6) < np.array(widths)[:, None, None]))
        assert observation.antennas.tolist() == widths
