"""`search` on recordings that plain NumPy made."""

import numpy as np
import pytest
from pursuit import air

import cadtorch


def found_in(samples, waveforms, **options):
    return cadtorch.search(samples, waveforms, 1.0, **options)


def test_delays_offsets_and_levels_under_an_arrival_40_db_stronger():
    rng = np.random.default_rng(0)
    waveforms, truth = air.qpsk(rng, 512, 4, 2), [(2, 3000.3, 0.0031, 30.0), (0, 3100.6, -0.002, -8.0)]
    samples = air.noise(rng, 8000) + sum(air.arrival(8000, waveforms[:, n], *rest) for n, *rest in truth)
    found = found_in(samples, waveforms, max_offset_hz=0.004)
    index, delay, offset, snr_db = zip(*truth, strict=True)
    assert found.index.tolist() == list(index)
    assert found.delay_s == pytest.approx(delay, abs=0.3)
    assert found.offset_hz == pytest.approx(offset, abs=2e-4)
    assert found.snr_db == pytest.approx(snr_db, abs=2)


def test_repeats_add_up_and_the_delay_lies_within_one_period():
    rng = np.random.default_rng(1)
    waveforms = air.qpsk(rng, 500, 3)
    samples = air.noise(rng, 8000) + air.arrival(8000, waveforms[:, 1], 321.4, 1e-3, -20, period=500, rng=rng)
    found = found_in(samples, waveforms, max_offset_hz=2e-3, period=500)
    assert found.index.tolist() == [1]
    assert found.delay_s[0] == pytest.approx(321.4, abs=0.5)
    assert not len(found_in(samples, waveforms, max_offset_hz=2e-3))


def test_an_arrival_on_the_edge_of_a_block_is_found_once(tmp_path):
    rng = np.random.default_rng(2)
    waveforms, size = air.qpsk(rng, 128, 2), 2**18
    delays = [100.0, size / 2 - 0.2, size - 128.0]
    samples = air.noise(rng, size) + sum(air.arrival(size, waveforms[:, 0], each, snr_db=3) for each in delays)
    np.save(tmp_path / "long.npy", samples)
    shares = []
    found = found_in(np.load(tmp_path / "long.npy", mmap_mode="r"), waveforms, progress=shares.append)
    assert sorted(found.delay_s) == pytest.approx(delays, abs=0.3)
    assert shares == [0.5, 1]


@pytest.mark.parametrize(
    ("lags", "snr_db", "skew"),
    [([0] * 8, -15.5, None), ([0, 3, -1, 2, 1, 3, 0, 2], -14.5, None), ([0, 30, 12, 5] * 2, -13.5, 40)],
)
def test_a_device_that_is_weak_at_every_ap_is_found_once(lags, snr_db, skew):
    rng = np.random.default_rng(3)
    waveforms = air.qpsk(rng, 256, 4)
    arrivals = [air.arrival(4000, waveforms[:, 3], 1500.5 + lag, snr_db=snr_db) * 1j**ap for ap, lag in enumerate(lags)]
    samples = (air.noise(rng, 8, 4000) + arrivals)[:, None] * np.logspace(-3, 3, 8)[:, None, None]
    found = found_in(samples, waveforms, max_skew_s=skew)
    assert found.index.tolist() == [3]
    assert min(lags) - 1 < found.delay_s[0] - 1500.5 < max(lags) + 1
    assert sum(len(found_in(each, waveforms)) for each in samples) <= 2


def spoiled(kind, rng):
    noise, times = air.noise(rng, 6000), np.arange(6000)
    burst = np.where((times > 2000) & (times < 2300), 30 * air.noise(rng, 6000), 0)
    return {
        "coloured": air.coloured(rng, 6000),
        "tones": noise + 20 * np.exp(0.7j * times) + 3 * np.exp(-2.1j * times),
        "clipped": (noise + burst).real.clip(-1, 1) + 1j * (noise + burst).imag.clip(-1, 1),
        "burst": noise + burst,
        "gap": np.where((times > 2500) & (times < 3500), 0, noise),
    }[kind]


@pytest.mark.parametrize("kind", ["coloured", "tones", "clipped", "burst", "gap"])
def test_what_real_recordings_hold_causes_no_arrival_and_hides_none(kind):
    rng = np.random.default_rng(4)
    waveforms = air.zadoff_chu(139, [1, 25, 34])
    assert not len(found_in(spoiled(kind, rng), waveforms, max_offset_hz=0.002))
    found = found_in(spoiled(kind, rng) + air.arrival(6000, waveforms[:, 1], 4500), waveforms, max_offset_hz=0.002)
    assert found.index.tolist() == [1]


@pytest.mark.slow
@pytest.mark.parametrize("floor", [air.noise, air.coloured])
def test_false_alarm_is_the_chance_of_any_arrival(floor):
    rng = np.random.default_rng(5)
    waveforms = air.qpsk(rng, 128, 2)
    alarms = sum(bool(len(found_in(floor(rng, 2000), waveforms, false_alarm=0.3))) for _ in range(80))
    assert 12 <= alarms <= 40


@pytest.mark.parametrize(
    ("samples", "options", "words"),
    [
        (np.ones((500, 2)), {}, "last axis"),
        (np.r_[np.ones(300), np.nan], {}, "sample 300"),
        (np.ones(500), {"period": 0.005}, "in samples"),
        (np.ones(500), {"max_offset_hz": 3}, "max_offset_hz"),
    ],
)
def test_mistakes_are_named(samples, options, words):
    with pytest.raises(cadtorch.InputError, match=words):
        found_in(samples, air.zadoff_chu(63, [1]), **options)


@pytest.mark.parametrize("snr_db", [0, 40, 80, None])
def test_a_strong_or_noiseless_satellite_is_one_right_arrival(snr_db):
    gps, times = cadtorch.waveforms("gps_ca", 2.046e6), np.arange(8 * 2046)
    code = gps.samples[:, 4].numpy()
    carrier = np.exp(2j * np.pi * 1800 / 2.046e6 * times)
    signal = code[(times - 300) % 2046] / np.sqrt(np.mean(abs(code) ** 2)) * carrier
    if snr_db is not None:
        signal = signal + air.noise(np.random.default_rng(6), len(times)) * 10 ** (-snr_db / 20)
    found = cadtorch.search(signal, gps.samples[:, :8], 2.046e6, max_offset_hz=2500, period=gps.period)
    assert found.index.tolist() == [4]
    assert found.delay_s[0] * 2.046e6 == pytest.approx(300, abs=0.05)
    assert found.offset_hz[0] == pytest.approx(1800, abs=15)
    assert found.snr_db[0] == pytest.approx(snr_db, abs=2) if snr_db in (0, 40) else found.snr_db[0] > 55


def test_each_ap_has_its_own_delay_and_snr():
    rng = np.random.default_rng(7)
    waveforms, delays, snrs_db = air.qpsk(rng, 256, 3, 2), [1500.0, 1517.5, 1490.25], [5.0, 0.0, -5.0]
    signals = [air.arrival(4000, waveforms[:, 2], delay, 0, snr) for delay, snr in zip(delays, snrs_db, strict=True)]
    found = found_in((air.noise(rng, 3, 4000) + signals)[:, None], waveforms, max_skew_s=40)
    assert found.ap_delay_s == pytest.approx(np.array([delays]), abs=0.3)
    assert found.ap_snr_db == pytest.approx(np.array([snrs_db]), abs=1.5)


def test_an_offset_beyond_the_search_and_shifted_preambles_are_warned_of():
    rng, pss = np.random.default_rng(8), cadtorch.waveforms("lte_pss", 1.92e6).samples.numpy()
    signal = air.noise(rng, 9000) + air.arrival(9000, pss[:, 0], 4000, 20e3 / 1.92e6, 10)
    with pytest.warns(UserWarning, match="wider search fits better"):
        cadtorch.search(signal, pss, 1.92e6)
    assert not cadtorch.search(signal, pss, 1.92e6, max_offset_hz=30e3).warnings
    preambles = cadtorch.waveforms("nr_prach", 3.84e6, cyclic_shift=23, preambles=4).samples
    with pytest.warns(UserWarning, match="cannot tell a shift from a delay"):
        cadtorch.search(air.noise(rng, 2000), preambles, 3.84e6)
    assert cadtorch.waveforms("lte_prach", 1.92e6, length=139).bandwidth_hz == 139 * 7.5e3
