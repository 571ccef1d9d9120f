"""Streams of IQ samples, in files that these tests write byte by byte."""

import csv
import json
import pickle
import struct
import tarfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
import sigmf
import torch
from hypothesis import given
from hypothesis import strategies as st
from pursuit import air

import cadtorch
from cadtorch.io import read_recording, read_scene

from helpers import small

SIGNAL = (0.2 * air.noise(np.random.default_rng(0), 2, 600)).view(float).clip(-0.9, 0.9).view(complex)
TYPES = [f"c{part}_{order}e" for part in ("f32", "f64", "i16", "i32", "u16", "u32") for order in "lb"] + ["ci8", "cu8"]


def encoded(signal, datatype):
    kind, bits = datatype[1], int(datatype[2:4])
    parts = np.stack([signal.real, signal.imag], -1).swapaxes(0, 1)
    parts = parts if kind == "f" else np.round((parts + (kind == "u")) * 2 ** (bits - 1))
    return parts.astype(f"{'>' if datatype.endswith('be') else '<'}{kind}{bits // 8}").tobytes()


def write_sigmf(folder, data, datatype, captures=({"core:sample_start": 0},), **fields):
    fields = {"core:datatype": datatype, "core:version": "1.2.0", "core:sample_rate": 1e6} | fields
    (folder / "a.sigmf-data").write_bytes(data)
    (folder / "a.sigmf-meta").write_text(json.dumps({"global": fields, "captures": captures, "annotations": []}))
    return folder / "a.sigmf-meta"


@given(
    st.sampled_from(TYPES), st.integers(1, 2), st.integers(1, 599), st.integers(0, 9), st.integers(0, 50), st.booleans()
)
def test_sigmf_of_any_type_with_headers_and_gaps(tmp_path_factory, datatype, channels, cut, header, gap, archived):
    folder, signal = tmp_path_factory.mktemp("sigmf"), SIGNAL[:channels]
    data = b"".join(b"x" * header + encoded(part, datatype) for part in (signal[:, :cut], signal[:, cut:]))
    captures = [
        {"core:sample_start": start, "core:global_index": start + lost, "core:header_bytes": header}
        for start, lost in ((0, 0), (cut, gap))
    ]
    path = write_sigmf(folder, data, datatype, captures, **{"core:num_channels": channels})
    if archived:
        with tarfile.open(path := folder / "a.sigmf", "w") as tar:
            for name in ("a.sigmf-meta", "a.sigmf-data"):
                tar.add(folder / name, f"a/{name}")
    recording = read_recording(path)
    assert recording.sample_rate_hz == 1e6
    np.testing.assert_allclose(recording.samples, np.insert(signal, [cut] * gap, 0, 1), atol=0.012)


@given(st.binary(max_size=80), st.sampled_from([".cf32", ".cu8", ".wav", ".sigmf", ".sigmf-meta", ".npy", ".mat"]))
@pytest.mark.filterwarnings("ignore")
def test_any_bytes_are_read_or_refused_by_name(tmp_path_factory, content, ending):
    (path := tmp_path_factory.mktemp("bytes") / f"a{ending}").write_bytes(content)
    try:
        outcome = np.isfinite(read_recording(path, sample_rate_hz=1.0).samples).all()
    except cadtorch.InputError as error:
        outcome = path.name in str(error)
    assert outcome


@pytest.mark.parametrize(
    ("ending", "datatype"),
    [("cfile", "cf32_le"), ("fc32", "cf32_le"), ("sc16", "ci16_le"), ("cs8", "ci8"), ("cu8", "cu8")],
)
def test_raw_files_by_their_endings(tmp_path, ending, datatype):
    (path := tmp_path / f"a.{ending}").write_bytes(encoded(SIGNAL[:1], datatype))
    np.testing.assert_allclose(read_recording(path, sample_rate_hz=2e6).samples, SIGNAL[:1], atol=0.012)


def test_wav_and_arrays(tmp_path):
    scipy.io.wavfile.write(
        tmp_path / "a.wav", 48000, np.frombuffer(encoded(SIGNAL[:1], "ci16_le"), "<i2").reshape(-1, 2)
    )
    scipy.io.savemat(tmp_path / "a.mat", {"rx": SIGNAL[0][:, None], "fs": 48000})
    np.save(tmp_path / "a.npy", SIGNAL[0])
    for name, rate in (("a.wav", None), ("a.mat", None), ("a.npy", 48000)):
        recording = read_recording(tmp_path / name, sample_rate_hz=rate)
        assert recording.sample_rate_hz == 48000
        np.testing.assert_allclose(recording.samples, SIGNAL[:1], atol=1e-4)


def test_a_12_bit_converter_has_its_zero_at_2048(tmp_path):
    parts = np.round(SIGNAL[0].view(float) * 2000 + 2048).astype("<u2")
    samples = read_recording(write_sigmf(tmp_path, parts.tobytes(), "cu16_le")).samples
    np.testing.assert_allclose(samples[0] * 32768 / 2000, SIGNAL[0], atol=1e-3)


def test_a_long_recording_stays_on_disk(tmp_path):
    values = np.arange(2**22, dtype=np.float32).repeat(2)
    values.tofile(tmp_path / "a.cf32")
    samples = read_recording(tmp_path / "a.cf32", sample_rate_hz=1.0).samples
    assert not isinstance(samples, np.ndarray)
    assert samples[0, 3_000_000:3_000_002].tolist() == [3e6 + 3e6j, 3000001 + 3000001j]


def test_causes_are_named(tmp_path):
    (path := tmp_path / "a.cf32").write_bytes(encoded(SIGNAL[:1], "cf32_le")[:-3])
    with pytest.warns(UserWarning, match="last sample of a.cf32 is cut off"):
        assert read_recording(path, sample_rate_hz=1.0).samples.shape == (1, 599)
    for file, words in [(path, "sample rate"), (write_sigmf(tmp_path, b"1234", "cq12"), "unknown sample type 'cq12'")]:
        with pytest.raises(cadtorch.InputError, match=words):
            read_recording(file)
    with pytest.raises(cadtorch.InputError, match="look like sample_type=cf32"):
        read_recording(path.rename(tmp_path / "a.bin"), sample_rate_hz=1.0)


def records(y, names, dtype, zero=0):
    values = np.empty(y.shape, [(name, dtype) for name in names])
    for name in names:
        values[name] = (y.imag if name in ("imag", "im", "i") else y.real) + zero
    return values


@pytest.mark.parametrize("kind", ["imag real", "i r", "unsigned", "pairs", "link", "npz", "axis", "half"])
@pytest.mark.filterwarnings("ignore")
def test_complex_samples_read_the_same_from_every_container(tmp_path, kind):
    seen = small().sample(3).observation
    y = np.round(20 * seen.y.numpy())
    pairs, path = (
        np.stack([y.real, y.imag], -1),
        tmp_path / {"npz": "a.npz", "axis": "a.npz", "half": "a.pt"}.get(kind, "a.h5"),
    )
    rest = {"pilots": seen.pilots.numpy(), "noise_power": np.array(400.0)}
    if kind == "half":
        torch.save({name: torch.tensor(x) for name, x in rest.items()} | {"y": torch.tensor(y).chalf()}, path)
    elif path.suffix == ".npz":
        np.savez(path, y=records(y, ("re", "im"), "i2") if kind == "npz" else (pairs + 32768).astype("u2"), **rest)
    else:
        with h5py.File(path, "w") as file:
            file.update(rest)
            if kind == "pairs":
                file.create_dataset("y", y.shape, np.dtype(("f4", (2,))))[...] = pairs
            elif kind == "link":
                file["raw/capture"], file["y"] = y, h5py.SoftLink("/raw/capture")
            else:
                file["y"] = records(y, ("r", "i"), "u2", 2048) if kind == "unsigned" else records(y, kind.split(), "f4")
    axes = {"y": ["scene", "ap", "pilot", "antenna", "part"]} if kind == "axis" else None
    np.testing.assert_allclose(read_scene(path, axes=axes).observation.y, y, atol=0.75)


def test_a_missing_compression_plugin_is_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"pilots": np.ones((4, 6), complex), "noise_power": 1.0})
        shape = (1, 2, 4, 3)
        y = file.create_dataset("y", shape, "c8", chunks=shape, compression=40000, allow_unknown_filter=True)
        y.id.write_direct_chunk((0, 0, 0, 0), b"squeezed")
    with pytest.raises(cadtorch.InputError, match="plugin is missing"):
        read_scene(tmp_path / "a.h5")


@pytest.mark.slow
@pytest.mark.plots
def test_the_command_writes_arrivals_annotations_and_a_picture(cli):
    rng, family = np.random.default_rng(0), cadtorch.waveforms("lte_pss", 1.92e6)
    signal = air.noise(rng, 30000) + air.arrival(30000, family.samples[:, 2].numpy(), 4000, 9e3 / 1.92e6, 3, 9600)
    path = write_sigmf(cli.folder, encoded(0.1 * signal[None], "ci16_le"), "ci16_le", **{"core:sample_rate": 1.92e6})
    np.savez("mine.npz", waveforms=family.samples.numpy(), names=["a", "b", "=c"])
    for keys, name in [(["waveforms=lte_pss"], "PSS 2 (root 34)"), (["waveforms=mine.npz", "period=9600"], "'=c")]:
        cli.evaluate(f"recording={path}", "max_offset_hz=12e3", *keys)
        (row,) = csv.DictReader((cli.out / "arrivals.csv").read_text().splitlines())
        assert (row["index"], row["name"]) == ("2", name)
        assert float(row["delay_s"]) == pytest.approx(4000 / 1.92e6, abs=3e-7)
        assert float(row["offset_hz"]) == pytest.approx(9e3, abs=600)
        assert (cli.out / "arrivals.png").stat().st_size > 10_000
    annotated = sigmf.SigMFFile((cli.out / "a.sigmf-meta").read_text())
    annotated.validate()
    assert [each["core:sample_start"] % 9600 for each in annotated.get_annotations()] == [4000]
    assert "Did you mean 'gps_ca'" in cli.error(f"recording={path}", "waveforms=gps")
    assert "scenes does not apply" in cli.error(f"recording={path}", "waveforms=lte_pss", "scenes=3")
    assert "no recording=FILE" in cli.error("waveforms=lte_pss")


def riff(*chunks, bits=16):
    """A stereo WAV file at 1 kHz. A chunk is its name, its content and, if it is wrong, its stated size."""
    layout = (b"fmt ", struct.pack("<HHIIHH", 1, 2, 1000, 250 * bits, bits // 4, bits))
    body = b"".join(name + struct.pack("<I", *size or [len(data)]) + data for name, data, *size in (layout, *chunks))
    return b"RIFF" + struct.pack("<I", 4 + len(body)) + b"WAVE" + body


def kiwi(seconds):
    return b"kiwi", struct.pack("<BBII", 0, 0, int(seconds), round(seconds % 1 * 1e9))


def test_a_wav_file_is_read_whole_whatever_its_sizes_say(tmp_path):
    data, path = encoded(SIGNAL[:1], "ci16_le"), tmp_path / "a.wav"
    path.write_bytes(riff((b"data", data, 400)))
    with pytest.warns(UserWarning, match="announces 400 bytes"):
        np.testing.assert_allclose(read_recording(path).samples, SIGNAL[:1], atol=1e-4)
    path.write_bytes(riff((b"data", data[:800]), (b"LIST", b"note"), (b"data", data[800:])) + b"\1\2\3")
    with pytest.warns(UserWarning, match="last 3 bytes"):
        np.testing.assert_allclose(read_recording(path).samples, SIGNAL[:1], atol=1e-4)
    with path.open("wb") as file:  # a sparse file, whose size field has wrapped around
        file.write(riff((b"data", b"", len(data))))
        file.seek(2**32, 1)
        file.write(data)
    samples = read_recording(path).samples
    assert samples.shape == (1, 2**30 + 600)
    np.testing.assert_allclose(samples[:, 2**30 :], SIGNAL[:1], atol=1e-4)


def test_files_are_aligned_by_their_stamps(tmp_path):
    for name, first in (("a", 0), ("b", 100)):
        pieces = (
            (kiwi(5.25 + start / 1e3), (b"data", encoded(SIGNAL[:1, start : start + 100], "ci16_le")))
            for start in range(first, 600, 100)
        )
        (tmp_path / f"{name}.wav").write_bytes(riff(*(chunk for pair in pieces for chunk in pair)))
        (folder := tmp_path / name).mkdir()
        captures = [{"core:sample_start": 0, "core:datetime": f"2024-01-01T00:00:00.{first:06}Z"}]
        write_sigmf(folder, encoded(SIGNAL[:1, first:], "cf32_le"), "cf32_le", captures)
    for files in (["a.wav", "b.wav"], ["a/a.sigmf-meta", "b/a.sigmf-meta"]):
        early, late = read_recording([tmp_path / each for each in files]).samples[:, 0]
        np.testing.assert_allclose([early[100:], late[100:]], [SIGNAL[0, 100:]] * 2, atol=1e-4)
        assert not late[:100].any()
    assert read_recording([tmp_path / "a.wav", tmp_path / "b.wav"], align=False).samples[1, 0, 0] != 0


def test_captures_that_start_late_lack_a_time_or_are_absent(tmp_path):
    data = encoded(SIGNAL[:1], "cf32_le")
    write_sigmf(tmp_path, data, "cf32_le", [{"core:sample_start": 100, "core:frequency": 9e8}])
    assert read_recording(tmp_path / "a").frequency_hz == 9e8
    np.testing.assert_allclose(read_recording(f"{tmp_path}/a:0").samples, SIGNAL[:1, 100:], atol=1e-6)
    times = ["2024-01-01T00:00:00.000000Z", None, "2024-01-01T00:00:00.000900Z"]
    captures = [{"core:sample_start": 200 * index, "core:datetime": time} for index, time in enumerate(times)]
    with pytest.warns(UserWarning, match="gaps"):
        assert read_recording(write_sigmf(tmp_path, data, "cf32_le", captures)).samples.shape == (1, 1100)
    assert read_recording(write_sigmf(tmp_path, data, "cf32_le", [], **{"core:offset": 50})).samples.shape == (1, 600)
    with pytest.warns(UserWarning, match="do not look like cf64"):
        read_recording(write_sigmf(tmp_path, data, "cf64_le"))


def test_a_numeric_name_in_an_archive_and_a_collection_of_pairs(tmp_path):
    with tarfile.open(tmp_path / "all.sigmf", "w") as tar:
        for name, count in (("7", 100), ("8", 200)):
            write_sigmf(tmp_path, encoded(SIGNAL[:1, :count], "cf32_le"), "cf32_le")
            for ending in (".sigmf-meta", ".sigmf-data"):
                tar.add(tmp_path / f"a{ending}", name + ending)
    assert read_recording(f"{tmp_path}/all.sigmf:8").samples.shape == (1, 200)
    (path := tmp_path / "b.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": [["a", "0f"]]}}))
    with pytest.raises(cadtorch.InputError, match=r"recording=\[a.sigmf-meta\]"):
        read_recording(path)


def test_a_recording_on_disk_is_pickled_and_searched_in_blocks(tmp_path):
    np.random.default_rng(0).integers(-99, 99, 2 * 2_200_000, np.int16).tofile(tmp_path / "a.ci16")
    recording = pickle.loads(pickle.dumps(read_recording(tmp_path / "a.ci16", sample_rate_hz=1.0)))
    read, sizes = recording.samples._read, []
    recording.samples._read = lambda start, stop: sizes.append(stop - start) or read(start, stop)
    cadtorch.search(recording.samples, air.zadoff_chu(63, [1]), 1.0)
    assert 2_200_000 < sum(sizes) < 2_300_000
    assert max(sizes) < 200_000


def test_the_command_never_writes_over_a_users_metadata(cli):
    rng = np.random.default_rng(0)
    np.save("mine.npy", waveforms := air.qpsk(rng, 128, 2))
    signal = 0.1 * (air.noise(rng, 3000) + air.arrival(3000, waveforms[:, 1], 1000, snr_db=5))[None]
    (folder := cli.folder / "own").mkdir()
    meta = write_sigmf(folder, encoded(signal, "cf32_le"), "cf32_le")
    meta.write_text(text := meta.read_text().replace('"annotations": []', '"annotations": null, "note": "mine"'))
    keys = ["recording=own/a.sigmf-data", "sample_type=cf32", "sample_rate_hz=1e6", "waveforms=mine.npy"]
    cli.evaluate(*keys, out="own")
    assert meta.read_text() == text
    assert json.loads((folder / "a.arrivals.sigmf-meta").read_text())["annotations"][0]["core:sample_start"] == 1000
    in_24_bits = (signal.T.copy().view(float) * 2**31).astype("<i4").view(np.uint8).reshape(-1, 4)[:, 1:]
    (cli.folder / "b.wav").write_bytes(riff((b"data", in_24_bits.tobytes()), bits=24))
    for name, stem in ((meta, "a"), ("b.wav", "b")):
        cli.evaluate(f"recording={name}", "waveforms=mine.npy")
        annotated = sigmf.SigMFFile((cli.out / f"{stem}.sigmf-meta").read_text())
        assert annotated.get_global_field("core:datatype") in ("cf32_le", "ci32_le")
        assert annotated.get_annotations()[0]["core:sample_start"] == 1000
