import numpy as np
import pytest

from cadtorch import InputError
from cadtorch.io import read_network

GAINS = "device,Süd,north,east\nd1,10.5,-inf,3\nd2,-2.25,7,\nd3,,,\nd4,1,2,30.5\n"
APS = "ap,x_m,y_m\nnorth,0,1200.5\neast,900,0\nSüd,-10.5,-700\n"
VALUES = [[10.5, -np.inf, 3], [-2.25, 7, -np.inf], [-np.inf] * 3, [1, 2, 30.5]]
POSITIONS = [[-10.5, -700], [0, 1200.5], [900, 0]]


def read(folder, gains=GAINS, aps=APS, encoding="utf-8", key="gains_db", **options):
    (folder / "gains.csv").write_bytes(gains.encode(encoding))
    (folder / "aps.csv").write_bytes(aps.encode(encoding))
    return read_network(**{key: folder / "gains.csv"}, aps=folder / "aps.csv", **options)


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


SPELLINGS = {
    "clean": str,
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", " | "),
    "decimal comma": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted decimal comma": each_line(lambda line: ",".join(f'"{cell}"' for cell in line.split(",")).replace(".", ",")),
    "sep line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "windows lines": lambda text: text.replace("\n", "\r\n"),
    "old mac lines": lambda text: text.replace("\n", "\r"),
    "title": lambda text: "Campus survey 2024, second run\n\n" + text,
    "padded title": lambda text: "Campus survey,,,\n,,,\n" + text,
    "comment": lambda text: "# measured in May\n" + text,
    "blank rows": lambda text: text.replace("\n", "\n\n", 2) + ",,\n\n",
    "empty margins": each_line(lambda line: f",{line},,"),
    "names last": each_line(lambda line: "{2},{0}".format(*line.partition(","))),
    "a column of remarks": each_line(lambda line: f"{line},checked"),
    "full-width digits": lambda text: text.replace("0.5", "\uff10\uff0e\uff15"),
    "NUL padding": lambda text: text.replace("north", "north\0"),
    "a row of units": lambda text: text.replace("east\n", "east\n-,dB,dB,dB\n").replace("y_m\n", "y_m\n,[m],[m]\n"),
    "typeset minus": lambda text: text.replace("-", "\u2212"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(tmp_path, spelling):
    network = read(tmp_path, SPELLINGS[spelling](GAINS), SPELLINGS[spelling](APS))
    assert network.gains_db.tolist() == VALUES
    assert network.ap_positions.tolist() == POSITIONS
    assert (network.ap_names, network.device_names) == (["Süd", "north", "east"], ["d1", "d2", "d3", "d4"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding):
    network = read(tmp_path, encoding=encoding)
    assert (network.gains_db.tolist(), network.ap_names[0]) == (VALUES, "Süd")


@pytest.mark.parametrize(
    "gains",
    [
        "1,5,3\n2,7,4\n3,2,6\n9,8,7\n",
        "1 5 3\n2 7 4\n3  2 6\n  9 8 7\n",
        "a,b,c\n1,5,3\n2,7,4\n3,2,6\n9,8,7\n",
        "0,1,2\n1,5,3\n2,7,4\n3,2,6\n9,8,7\n",
        ",0,1,2\n0,1,5,3\n1,2,7,4\n2,3,2,6\n3,9,8,7\n",
        ",101,102,103\np,1,5,3\nq,2,7,4\nr,3,2,6\ns,9,8,7\n",
        ",101,102,103\n0,1.0,5,3\n1,2,7,4\n2,3,2,6\n3,9,8,7\n",
        "device,101,102,103\n17,1,5,3\n4,2,7,4\n8,3,2,6\n9,9,8,7\n",
        "1,1,5,3\n2,2,7,4\n3,3,2,6\n4,9,8,7\n",
        "p,1,5,3\nq,2,7,4\nr,3,2,6\ns,9,8,7\n",
        "a,b,c\np,1,5,3\nq,2,7,4\nr,3,2,6\ns,9,8,7\n",
        "1,2,3,9\n5,7,2,8\n3,4,6,7\n",
    ],
)
@pytest.mark.parametrize("aps", ["0,0\n50,10\n30,90\n", "x,y\n0,0\n50,10\n30,90\n", "1,0,0\n2,50,10\n3,30,90\n"])
def test_with_or_without_a_header_and_an_index(tmp_path, gains, aps):
    network = read(tmp_path, gains, aps)
    assert network.gains_db.tolist() == [[1, 5, 3], [2, 7, 4], [3, 2, 6], [9, 8, 7]]
    assert network.ap_positions.tolist() == [[0, 0], [50, 10], [30, 90]]


def test_linear_path_gains_with_powers_in_dbm(tmp_path):
    gains = "Süd,north,east\n1e-12,0,1E-11\n"
    network = read(tmp_path, gains, key="gains", transmit_power_dbm=23, noise_power_dbm=-107)
    assert network.gains_db[0].tolist() == pytest.approx([10, -np.inf, 20])
    with pytest.raises(InputError, match="transmit_power_dbm"):
        read(tmp_path, gains, key="gains")


@pytest.mark.parametrize(
    ("aps", "unit"),
    [
        ("name,y (km),x (km)\nSüd,0,0\nnorth,1.112,0\neast,0,0.556\n", None),
        ("name,Longitude,Latitude\nSüd,10,60\nnorth,10,60.01\neast,10.01,60\n", None),
        ("Süd,60,179.995\nnorth,60.01,179.995\neast,60,-179.995\n", "latlon"),
        ("name,y,x\n-,km,km\nSüd,0,0\nnorth,1.112,0\neast,0,0.556\n", None),
        ("name,lon,lat\n,deg,deg\nSüd,10,60\nnorth,10,60.01\neast,10.01,60\n", None),
        ("0,0\n0,1.112\n0.556,0\n", "km"),
    ],
)
def test_units_of_position(tmp_path, aps, unit):
    positions = read(tmp_path, aps=aps, aps_unit=unit).ap_positions
    np.testing.assert_allclose(positions - positions[0], [[0, 0], [0, 1112], [556, 0]], atol=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gains": GAINS.replace("east", "west")}, "'west', which the AP table lacks"),
        ({"gains": GAINS.replace("7", "seven")}, "line 3: 'seven'"),
        ({"gains": GAINS.replace("-inf", "#NAME?")}, "leave the cell empty"),
        ({"gains": GAINS.replace("d4,1,", "d4,")}, "line 5, has 3 cells"),
        ({"gains": GAINS + "Total,1,2,3\n"}, "summary"),
        ({"gains": "device,Süd,north,east\nd1,1,(2.5),3\nd2,4,(5.5),6\n"}, "line 2: .* minus sign in front"),
        ({"aps": "ap,x,y,z\nnorth,0,9,5 m\neast,90,0,7 m\nSüd,1,1,5 m\n"}, "line 2: '5 m' .* no unit"),
        ({"gains": ""}, "no rows of numbers"),
        ({"key": "gains"}, "use scenario.gains_db"),
        ({"aps": "x;y\n1,200;0\n0;1,500\n0;0\n"}, "scenario.decimal"),
        ({"aps": APS.replace("north,0", "north,about 0")}, "line 2: 'about 0'"),
        ({"aps": APS.replace("900", "")}, "lacks a coordinate"),
        ({"aps": APS.replace("east", "north")}, "twice"),
        ({"aps_unit": "km"}, "header .* says m"),
    ],
)
def test_what_is_unclear_is_named(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, **changes)


def test_tables_and_radio_maps_on_the_command_line(cli):
    read(cli.folder)
    (row,) = cli.evaluate("scenario=measured", "scenario.gains_db=gains.csv", "scenario.aps=aps.csv", "scenes=6")
    assert (row["active_devices"], row["silent_devices"]) == (6, 18)
    radio_map = np.random.default_rng(0).uniform(1e-12, 1e-11, (3, 30, 40))
    radio_map[:, :10] = 0
    np.save("map.npy", radio_map)
    powers = ["scenario.transmit_power_dbm=23", "scenario.noise_power_dbm=-100"]
    (row,) = cli.evaluate("scenario=measured", "scenario.gains=map.npy", "scenario.aps=aps.csv", *powers, "scenes=2")
    assert "800 cells" in cli.printed
    assert row["active_devices"] == 200
    network = read_network(gains="map.npy", transmit_power_dbm=0, noise_power_dbm=0)
    np.testing.assert_allclose(network.gains_db[41], 10 * np.log10(radio_map[:, 11, 1]))
