"""Signals whose rows are not simply the pilots': resource grids, stacked sub-slots, and room for late links."""

import numpy as np
import pytest
import scipy.io

from cadtorch import InputError, Observation, Scene
from cadtorch.io import SignalFile, read_scene, write_scene

SIONNA = ["scene", "ap", "antenna", "symbol", "subcarrier"]


def noise(*shape):
    return np.random.default_rng(0).normal(size=(*shape, 2)).view(complex)[..., 0]


def saved(folder, y, length=12, suffix="npz", **more):
    arrays = {"y": y, "pilots": noise(length, 32), "noise_power": 2.0} | more
    path = folder / f"capture.{suffix}"
    np.savez(path, **arrays) if suffix == "npz" else scipy.io.savemat(path, arrays)
    return path


@pytest.mark.parametrize("network", [{}, {"ap_positions": np.arange(8.0).reshape(4, 2)}])
@pytest.mark.parametrize(
    ("scenes", "antennas", "symbols"), [(3, 6, 2), (3, 4, 1), (3, 4, 12), (5, 12, 3), (1, 1, 2), (3, 12, 1)]
)
def test_a_resource_grid_is_asked_about_and_then_read(tmp_path, network, scenes, antennas, symbols):
    y = noise(scenes, 4, 12, antennas)
    grid = y.swapaxes(2, 3).reshape(scenes, 4, antennas, symbols, -1)
    for stored, order in ((grid, SIONNA), (grid.T, SIONNA[::-1])):
        path = saved(tmp_path, stored, **network)
        with pytest.raises(InputError, match=rf"axes.y=\[{','.join(order)}\]"):
            read_scene(path)
        np.testing.assert_array_equal(read_scene(path, axes={"y": order}).observation.y, y)


def test_grids_in_other_orders_with_pilots_on_a_grid(tmp_path):
    y, pilots = noise(1, 5, 12, 7), noise(12, 32)
    path = saved(tmp_path, y[0].reshape(5, 3, 4, 7), pilots=pilots.T.reshape(32, 3, 4))
    axes = {"y": ["ap", "symbol", "subcarrier", "antenna"], "pilots": ["device", "symbol", "subcarrier"]}
    observation = read_scene(path, axes=axes).observation
    np.testing.assert_array_equal(observation.y, y)
    np.testing.assert_array_equal(observation.pilots, pilots)
    with pytest.raises(InputError, match="axes.y .* symbol and subcarrier"):
        read_scene(saved(tmp_path, y[0].reshape(5, 3, 4, 7)))


@pytest.mark.parametrize(
    ("antennas", "code"), [(7, {}), (7, {"parity_bits": [0, 2, 3]}), (1, {"parity_bits": [0, 2, 3]})]
)
def test_a_frame_axis_in_front_needs_no_question(tmp_path, antennas, code):
    y = noise(2, 3, 5, 12, antennas)
    np.testing.assert_array_equal(read_scene(saved(tmp_path, y, **code)).observation.y, y.reshape(6, 5, 12, antennas))


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (2, 3, 1, 0)])
def test_stacked_sub_slots_are_read_from_any_scene_on(tmp_path, order):
    y = noise(2, 3, 5, 12, 7)
    stacked = np.concatenate([y[:, slot] for slot in range(3)], 2).transpose(order)
    network = {"ap_positions": np.arange(10.0).reshape(5, 2)}
    with SignalFile(saved(tmp_path, stacked, parity_bits=[0, 2, 3], **network)) as file:
        assert file.scenes == 6
        np.testing.assert_array_equal(file.read(2, 3).observation.y, y.reshape(6, 5, 12, 7)[2:5])
    with pytest.raises(InputError, match="3 sub-slots"):
        read_scene(saved(tmp_path, stacked, **network))


def test_stacked_sub_slots_decode_as_the_exported_frames_do(cli):
    code = ["scenario=unsourced", "scenario.aps=3", "scenario.active=5", "scenario.pilot_length=16"]
    code += [
        "scenario.block_bits=6",
        "scenario.message_bits=10",
        "scenario.parity_bits=[0,3,5]",
        "detector=ml_local",
    ]
    cli.evaluate(*code, "scenes=2", "export=frames.npz")
    arrays = dict(np.load("frames.npz"))
    cli.evaluate(*code[-1:], "data=frames.npz")
    expected = (cli.out / "messages.csv").read_text()
    assert "hex:" in expected
    frames = arrays["y"].reshape(2, 3, *arrays["y"].shape[1:])
    kept = {name: arrays[name] for name in ("pilots", "noise_power", "ap_positions")}
    kept["y"] = np.concatenate([frames[:, slot] for slot in range(3)], 2)
    np.savez("own_code.npz", **kept, parity_bits=arrays["parity_bits"], parity_checks=arrays["parity_checks"])
    np.savez("no_code.npz", **kept)
    for arguments in ([*code[-1:], "data=own_code.npz"], [*code, "data=no_code.npz"]):
        cli.evaluate(*arguments)
        assert (cli.out / "messages.csv").read_text() == expected


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (2, 3, 1, 0)])
def test_rows_for_late_links_need_max_delay(tmp_path, order):
    y, network = noise(3, 4, 14, 6), {"ap_positions": np.arange(8.0).reshape(4, 2)}
    path = saved(tmp_path, y.transpose(order), **network)
    for options in ({}, {"max_delay": 1}):
        with pytest.raises(InputError, match="set max_delay=2"):
            read_scene(path, **options)
    for longest in (2, 5):
        observation = read_scene(path, max_delay=longest).observation
        assert observation.allowances.max_delay == longest
        np.testing.assert_array_equal(observation.y, y)


def test_a_stated_allowance_overrides_the_files(tmp_path):
    y = noise(3, 4, 14, 6)
    path = saved(tmp_path, y, suffix="mat", setup={"max_delay": 2.0, "max_cfo": 0.5}, tones=True)
    assert read_scene(path).observation.allowances.stated() == {"max_delay": 2, "max_cfo": 0.5, "tones": True}
    observation = read_scene(path, max_delay=0, tones=False, max_cfo=None).observation
    assert observation.allowances.stated() == {"max_cfo": 0.5}
    np.testing.assert_array_equal(observation.y, y[:, :, :12])


def test_a_workspace_may_use_these_names_for_other_things(tmp_path):
    y = noise(3, 4, 12, 6)
    assert not read_scene(saved(tmp_path, y, tones=np.arange(12), max_cfo="none")).observation.allowances.stated()
    path = saved(tmp_path, y, max_delay=2.5e-6)
    with pytest.raises(InputError, match="capture.npz sets max_delay=2.5e-06"):
        read_scene(path)
    assert not read_scene(path, max_delay=0).observation.allowances.stated()


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(
    ("allowed", "version"),
    [
        ({}, 1),
        ({"max_delay": 2, "tones": True}, 2),
        ({"subcarrier_spacing_hz": 120e3, "max_delay_s": 2e-6, "max_cfo": 0.25}, 2),
        ({"noise_power": "auto"}, 2),
    ],
)
def test_allowances_are_exported_in_a_format_that_older_readers_refuse(tmp_path, suffix, allowed, version):
    y = noise(3, 4, 12 + allowed.get("max_delay", 0), 12)
    observation, path = Observation(y, noise(12, 32), **{"noise_power": 2.0} | allowed), tmp_path / f"scenes.{suffix}"
    write_scene(path, Scene(observation))
    assert (np.load if suffix == "npz" else scipy.io.loadmat)(path)["cadtorch_format"].item() == version
    again = read_scene(path).observation
    assert again.allowances == observation.allowances
    np.testing.assert_array_equal(again.y, y)


def test_an_unknown_noise_power_needs_none_in_the_file(tmp_path):
    np.savez(tmp_path / "capture.npz", y=1e-7 * noise(3, 4, 12, 6), pilots=noise(12, 32))
    with SignalFile(tmp_path / "capture.npz", noise_power="auto") as file:
        assert file.read().observation.allowances.unknown_noise
        assert file.notes == []
