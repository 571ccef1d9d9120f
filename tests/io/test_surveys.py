"""Gain tables, logs and radio maps as people keep them. Each gives the right SNRs, or a message with the cure."""

import numpy as np
import pytest
import scipy.io

from cadtorch import InputError
from cadtorch._cli.factories.scenario_files import with_files
from cadtorch.io import read_network

POWERS = {"transmit_power_dbm": 20, "noise_power_dbm": -100}
SIZES = [(9, 3), (40, 4), (150, 12)]
SEPARATORS = [",", ";", "\t", " "]


def survey(devices=40, aps=4, digits=1):
    """Path gains in dB. Each device is heard by some AP, and each AP hears some device."""
    random = np.random.default_rng(devices)
    gains = random.uniform(-125, -85, (devices, aps)).round(digits)
    unheard = random.random(gains.shape) < 0.25
    unheard[0, 0], unheard[1, 0], unheard[:, -1], unheard[-1] = True, True, False, False
    return np.where(unheard, -np.inf, gains)


def columns_of(gains):
    return {"device": [f"d{n + 1}" for n in range(len(gains))]} | {f"ap{b + 1}": each for b, each in enumerate(gains.T)}


def write(path, columns, separator=",", header=True):
    rows = [list(columns)] * header + list(zip(*columns.values(), strict=True))
    cells = [[cell if isinstance(cell, str) else f"{cell:.12g}" for cell in row] for row in rows]
    text = "".join(separator.join(row) + "\n" for row in cells)
    path.write_text(text.replace(".", ",") if separator == ";" else text)
    return path


def ap_table(folder, count):
    places = {"ap": [f"ap{b + 1}" for b in range(count)], "x_m": 100.0 * np.arange(count), "y_m": np.zeros(count)}
    return write(folder / "aps.csv", places)


def warnings_of(network):
    return [note for note in network.notes if note.startswith("Warning")]


def assert_reads_as(network, snr_db):
    np.testing.assert_allclose(network.gains_db, snr_db, atol=1e-6)
    assert not warnings_of(network)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("marker", [100, 0, -1, 9999])
@pytest.mark.parametrize("powers", [POWERS, {}])
def test_a_marker_is_never_read_as_a_gain(tmp_path, size, marker, powers):
    gains = survey(*size)
    marked = np.where(np.isinf(gains), marker, gains)
    np.save(tmp_path / "gains.npy", marked.astype(np.float32))
    for path in (write(tmp_path / "gains.csv", columns_of(marked), ";"), tmp_path / "gains.npy"):
        with pytest.raises(InputError, match=f"scenario.missing={marker},"):
            read_network(gains_db=path, **powers)
        np.testing.assert_allclose(
            read_network(gains_db=path, missing=marker, **POWERS).gains_db, gains + 120, atol=1e-4
        )


@pytest.mark.parametrize(("marker", "lead"), [(0, "Warning"), (-6, "Warning"), (-200, "gains.csv")])
def test_markers_among_snrs_are_named(tmp_path, marker, lead):
    snrs = survey(150, 12) + 120 - 10 * (marker == 0)
    path = write(tmp_path / "gains.csv", columns_of(np.where(np.isinf(snrs), marker, snrs)))
    (note,) = read_network(gains_db=path).notes
    assert note.startswith(lead)
    assert f"scenario.missing={marker}," in note
    assert read_network(gains_db=path, missing="none").notes == []
    with pytest.raises(InputError, match="scenario.missing=100,"):
        read_network(gains_db=write(path, columns_of(np.where(np.isinf(snrs), 100, snrs))))


@pytest.mark.parametrize(("word", "missing"), [("NaN", None), ("N/A", None), ("-", "-"), ("ND", "nd")])
def test_words_for_not_heard(tmp_path, word, missing):
    gains = survey()
    path = write(tmp_path / "gains.csv", columns_of(gains))
    path.write_text(path.read_text().replace("-inf", word))
    assert_reads_as(read_network(gains_db=path, missing=missing, **POWERS), gains + 120)


def controlled(snrs, target):
    return snrs - snrs.max(1, keepdims=True) + target


HONEST = {
    "whole dB": lambda snrs: snrs.round(),
    "power control": lambda snrs: controlled(3 * snrs, 10),
    "power control to 0 dB": lambda snrs: controlled(snrs, 0),
    "isolated cells": lambda snrs: np.where(snrs == snrs.max(1, keepdims=True), 10, -100),
    "equal gains": lambda snrs: 0 * np.isfinite(snrs),
    "capped": lambda snrs: snrs.clip(max=20),
    "all positive": lambda snrs: abs(snrs.clip(-5)) + 0.01,
    "a vast network": lambda snrs: np.where(snrs == snrs.max(1, keepdims=True), snrs, snrs - 90),
}


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("kind", HONEST)
def test_honest_tables_raise_no_alarm(tmp_path, size, kind):
    snrs = HONEST[kind](survey(*size) + 120)
    assert_reads_as(read_network(gains_db=write(tmp_path / "gains.csv", columns_of(snrs))), snrs)


@pytest.mark.parametrize("separator", SEPARATORS)
@pytest.mark.parametrize("with_aps", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_other_columns_are_left_out_wherever_they_stand(tmp_path, separator, with_aps, seed):
    gains, rows = survey(), np.arange(40)
    extra = {"X": 3.5 * rows, "pos_y_m": 40.0 - rows, "Floor": ["G", 1, 2, 2] * 10, "TIMESTAMP": 1.37e9 + rows}
    extra |= {"UserID": rows % 3, "taken": 1.37e12 + rows}
    columns = columns_of(gains) | extra
    names = list(np.random.default_rng(seed).permutation(list(columns)))
    path = write(tmp_path / "gains.csv", {name: columns[name] for name in names}, separator)
    network = read_network(gains_db=path, aps=ap_table(tmp_path, 4) if with_aps else None, **POWERS)
    order = [int(name[2:]) - 1 for name in names if name.startswith("ap")]
    assert_reads_as(network, gains[:, order] + 120)
    assert network.device_names == columns["device"]
    assert all(name in " ".join(network.notes) for name in extra)
    if with_aps:
        assert network.ap_positions[:, 0].tolist() == [100 * b for b in order]


def test_an_unknown_column_is_told_by_its_values_or_by_the_ap_table(tmp_path):
    snrs = survey() + 120
    path = write(tmp_path / "gains.csv", columns_of(snrs) | {"Stockwerk": np.arange(40) % 3})
    assert_reads_as(read_network(gains_db=path, aps=ap_table(tmp_path, 4)), snrs)
    network = read_network(gains_db=path)
    assert network.gains_db.shape == (40, 4)
    assert "Stockwerk" in warnings_of(network)[0]
    with pytest.raises(InputError, match="'ap4', which the AP table lacks"):
        read_network(gains_db=path, aps=ap_table(tmp_path, 3))


@pytest.mark.parametrize(
    "names", [["w", "x", "y", "z"], ["ap1", "ap2", "ap3", "roof"], ["north", "east", "room 1", "floor2"]]
)
def test_aps_with_such_names_stay(tmp_path, names):
    snrs = survey() + 120
    assert_reads_as(read_network(gains_db=write(tmp_path / "gains.csv", dict(zip(names, snrs.T, strict=True)))), snrs)


def log_of(gains, numbered=False):
    device, ap = np.nonzero(np.isfinite(gains))
    order = np.random.default_rng(0).permutation(len(ap))
    device, ap = device[order], ap[order]
    names = (device + 1, ap + 1) if numbered else ([f"d{n + 1}" for n in device], [f"ap{b + 1}" for b in ap])
    return *names, gains[device, ap]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("with_aps", [False, True])
@pytest.mark.parametrize("numbered", [False, True])
@pytest.mark.parametrize(
    ("headings", "order", "separator"),
    [
        (("device", "ap", "gain_db"), (0, 1, 2), ","),
        (("UE ID", "Gateway", "Path gain (dB)"), (2, 1, 0), ";"),
        (("rx", "tx", "value"), (1, 0, 2), "\t"),
        (("Gerät", "Station", "Pegel"), (0, 2, 1), ","),
        (None, (0, 1, 2), " "),
    ],
)
def test_a_log_reads_as_its_table(tmp_path, size, with_aps, numbered, headings, order, separator):
    gains = survey(*size, digits=int(separator == ";"))
    log = log_of(gains, numbered)
    columns = {(headings or "abc")[index]: log[index] for index in order}
    path = write(tmp_path / "log.csv", columns, separator, header=bool(headings))
    network = read_network(gains_db=path, aps=ap_table(tmp_path, size[1]) if with_aps else None, **POWERS)
    assert_reads_as(network, gains + 120)
    if with_aps:
        assert network.ap_positions[:, 0].tolist() == [100 * b for b in range(size[1])]


def test_a_log_with_more_columns_and_several_readings(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(
        "time,x,y,bssid,rssi,snr,level\n"
        "1,0,5,a,-70,1,0\n2,0,5,a,-80,2,0\n3,0,5,a,100,3,0\n4,0,5,b,-60,4,0\n5,7,5,b,-90,5,0\n6,7,5,a,100,6,0\n"
    )
    options = {"noise_power_dbm": -100, "missing": 100}
    with pytest.raises(InputError, match="log.csv:rssi"):
        read_network(received_dbm=path, **options)
    network = read_network(received_dbm=f"{path}:RSSI", **options)
    np.testing.assert_allclose(network.gains_db, [[10 * np.log10(550), 40], [-np.inf, 10]])
    assert "mean power" in warnings_of(network)[0]


@pytest.mark.parametrize("unheard", ["", "n/a"])
def test_a_log_may_begin_with_a_link_that_is_not_heard(tmp_path, unheard):
    (tmp_path / "log.csv").write_text(f"Survey,2024\ndevice,ap,snr\nd1,a,{unheard}\nd1,b,4\nd2,a,7\n")
    assert_reads_as(read_network(gains_db=tmp_path / "log.csv"), [[-np.inf, 4], [7, -np.inf]])


def test_a_column_with_the_serving_ap_does_not_make_a_log(tmp_path):
    snrs = survey() + 120
    path = write(tmp_path / "gains.csv", columns_of(snrs) | {"ap": [f"ap{b + 1}" for b in snrs.argmax(1)]})
    for aps in (None, ap_table(tmp_path, 4)):
        assert_reads_as(read_network(gains_db=path, aps=aps), snrs)


def test_an_ap_called_gateway_does_not_make_a_log(tmp_path):
    snrs = abs(survey(aps=2, digits=0).clip(-125) + 120)
    columns = dict(zip(("device", "gateway", "roof"), columns_of(snrs).values(), strict=True))
    assert_reads_as(read_network(gains_db=write(tmp_path / "gains.csv", columns)), snrs)


def test_a_sparse_log_of_bare_numbers(tmp_path):
    gains = np.where((np.arange(30)[:, None] + np.arange(8)) % 4 == 0, survey(30, 8).clip(-125), -np.inf)
    device, ap = np.nonzero(np.isfinite(gains))
    path = write(tmp_path / "log.csv", {"a": device + 500, "b": ap + 101, "c": gains[device, ap]}, header=False)
    assert_reads_as(read_network(gains_db=path, **POWERS), gains + 120)


def test_a_first_row_with_one_number_beside_a_date_is_no_header(tmp_path):
    (tmp_path / "gains.csv").write_text("device,date,a,b\nd1,01.05.2024,-90,\nd2,02.05.2024,-95,-100\n")
    assert_reads_as(read_network(gains_db=tmp_path / "gains.csv", **POWERS), [[30, -np.inf], [25, 20]])


@pytest.mark.parametrize(("shift", "powers"), [(0, {}), (0, POWERS), (120, {})])
def test_linear_values_given_as_db(tmp_path, shift, powers):
    with pytest.raises(InputError, match="look linear"):
        read_network(gains_db=write(tmp_path / "gains.csv", columns_of(10 ** ((survey() + shift) / 10))), **powers)


def test_projected_metres_under_the_headings_of_degrees(tmp_path):
    places = {"LATITUDE": [4864900.0, 4864467.5, 4865333.0], "LONGITUDE": [-7250.0, -7750.0, -7500.0]}
    path = write(tmp_path / "aps.csv", places)
    with pytest.raises(InputError, match="aps_unit to m"):
        read_network(aps=path)
    assert read_network(aps=path, aps_unit="m").ap_positions.T.tolist() == list(places.values())[::-1]
    with pytest.raises(InputError, match="says latitude and longitude"):
        read_network(aps=write(path, {"lat": [60, 60.01], "lon": [10, 10.01]}), aps_unit="m")


def test_variables_of_a_workspace(cli):
    gains, places = survey(), 100.0 * np.arange(4)
    workspace = {"M": 8, "Beta": 10 ** (gains.T / 10), "net": {"APs": places + 0j, "S": np.ones((5, 40))}}
    scipy.io.savemat("work space.mat", workspace)
    network = read_network(gains="work space.mat:Beta", aps="work space.mat:net.APs", **POWERS)
    assert_reads_as(network, gains + 120)
    assert network.ap_positions[:, 0].tolist() == places.tolist()
    assert with_files({"pilots": "work space.mat:S"}, print)["pilots"].shape == (5, 40)
    for name in ("work space.mat", "work space.mat:Gamma"):
        with pytest.raises(InputError, match="space.mat:NAME.* holds: M, Beta, net.APs"):
            read_network(gains=name, **POWERS)

    arguments = ["scenario=measured", "scenario.gains=work space.mat:Beta", "scenario.aps=4", "detector=ml_local"]
    arguments += [f"scenario.{key}={value}" for key, value in POWERS.items()] + ["scenes=1", "threshold=1"]
    (row,) = cli.evaluate(*arguments, out="run")
    assert (row["active_devices"], row["silent_devices"]) == (8, 32)
    scipy.io.savemat("work space.mat", workspace | {"Beta": 2 * workspace["Beta"]})
    assert "the content of scenario.gains" in cli.error(*arguments, "out=run")


def radio_map(aps=4, rows=9, columns=11):
    """Linear path gains that fall with distance, and 0 where no ray arrived."""
    random = np.random.default_rng(1)
    y, x = np.mgrid[:rows, :columns]
    sites = random.uniform(0, (rows, columns), (aps, 2))[..., None, None]
    gains = 1e-9 / (1 + (y - sites[:, 0]) ** 2 + (x - sites[:, 1]) ** 2) ** 1.8
    gains[:, :2, :3] = gains[0, 3] = 0
    return gains


def heard_cells(gains):
    with np.errstate(divide="ignore"):
        return np.array([10 * np.log10(cell) + 120 for row in gains.transpose(1, 2, 0) for cell in row if cell.any()])


@pytest.mark.parametrize("shape", [(4, 9, 11), (12, 30, 8), (12, 12, 12)])
@pytest.mark.parametrize("axis", [0, 2])
@pytest.mark.parametrize("counted", [False, True])
def test_radio_maps_with_nan_in_dbm_and_with_the_aps_last(tmp_path, shape, axis, counted):
    gains, path, aps = radio_map(*shape), tmp_path / "map.npy", shape[0] if counted else None
    stored = np.moveaxis(np.where(gains > 0, gains, np.nan), 0, axis)
    np.save(path, stored)
    assert_reads_as(read_network(gains=path, aps=aps, **POWERS), heard_cells(gains))
    np.save(path, 10 * np.log10(stored) + 20)
    assert_reads_as(read_network(received_dbm=path, aps=aps, noise_power_dbm=-100), heard_cells(gains))
    with pytest.raises(InputError, match="no transmit power"):
        read_network(received_dbm=path, **POWERS)


@pytest.mark.parametrize("with_aps", [False, True])
def test_a_map_of_a_mesh_has_a_row_per_transmitter(tmp_path, with_aps):
    aps = ap_table(tmp_path, 4) if with_aps else None
    large, small = radio_map(4, 80, 80), radio_map(4, 20, 20)
    np.save(tmp_path / "mesh.npy", large.reshape(4, -1))
    np.savez(tmp_path / "mesh.npz", path_gain=small.reshape(4, -1), centres=np.zeros((400, 3)))
    for name, gains in (("mesh.npy", large), ("mesh.npz", small)):
        network = read_network(gains=tmp_path / name, aps=aps, **POWERS)
        assert_reads_as(network, heard_cells(gains))
        assert network.from_radio_map


def test_an_array_that_could_lie_either_way_is_warned_of(tmp_path):
    snrs = survey(9, 20) + 120
    np.save(tmp_path / "gains.npy", snrs)
    assert "scenario.aps=20 or scenario.aps=9" in warnings_of(read_network(gains_db=tmp_path / "gains.npy"))[0]
    assert_reads_as(read_network(gains_db=tmp_path / "gains.npy", aps=20), snrs)
    assert_reads_as(read_network(gains_db=tmp_path / "gains.npy", aps=9), snrs.T)


@pytest.mark.parametrize("hot", [3.7, 2.0])
@pytest.mark.parametrize("axis", [0, 2])
def test_a_path_gain_above_1_is_pointed_to(tmp_path, hot, axis):
    gains = radio_map()
    gains[2, 5, 7] = hot
    np.save(tmp_path / "map.npy", np.moveaxis(gains, 0, axis))
    place = "5, 7, 2" if axis else "2, 5, 7"
    for noise in (-100, -70):
        with pytest.raises(InputError, match=rf"1 cell is above 1 .* is {hot:g}, at .*\[{place}\]"):
            read_network(gains=tmp_path / "map.npy", transmit_power_dbm=20, noise_power_dbm=noise)
    with pytest.raises(InputError, match="look like path gains"):
        read_network(gains=tmp_path / "map.npy")


@pytest.mark.parametrize(
    "text",
    [
        "0,1,0\n0,0,1\n1,1,0\n",
        "FALSE;TRUE;FALSE\nFALSE;FALSE;TRUE\nTRUE;TRUE;FALSE\n",
        ",0,1,2\n0,0,1,0\n1,0,0,1\n2,1,1,0\n",
        "ap,ap3,ap1,ap2\nap3,,1,1\nap1,,,1\nap2,1,,\n",
        "ap,ap1,ap2,ap3\nap2,0,0,1\nap3,1,1,0\nap1,0,1,0\n",
    ],
)
def test_adjacency_is_matched_by_name(tmp_path, text):
    (tmp_path / "links.csv").write_text(text)
    changes = with_files({"aps": str(ap_table(tmp_path, 3)), "adjacency": str(tmp_path / "links.csv")}, print)
    assert changes["adjacency"].tolist() == [[0, 1, 0], [0, 0, 1], [1, 1, 0]]
