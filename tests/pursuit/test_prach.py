"""`PrachCell` on preambles that plain NumPy made from TS 38.211."""

import csv

import numpy as np
import pytest
import scipy.special
import torch
from pursuit import air

import cadtorch
from cadtorch import PrachCell
from cadtorch._core.draws import Draws
from cadtorch.detectors.prach.channel import CHANNELS
from cadtorch.detectors.prach.formats import FORMATS

C0 = PrachCell(format="C0", subcarrier_spacing_hz=15e3, root_index=6, cyclic_shift=23)
RATE = 3.84e6


def sent(cell, rate, index, delay_s=0.0, snr_db=0.0, offset_hz=0.0):
    return air.preamble(cell, rate, index, delay_s, offset_hz) * 10 ** (snr_db / 20)


@pytest.mark.parametrize("name", air.PRACH_FORMATS)
def test_every_format_at_a_rate_that_fits_its_symbols_and_at_one_that_does_not(name):
    long = name.isdigit()
    cell = PrachCell(format=name, subcarrier_spacing_hz=None if long else 30e3, root_index=4, cyclic_shift=46)
    lag_s = 1 / (839 if long else 139) / cell.subcarrier_spacing_hz
    for rate in (1024 if long else 256) * cell.subcarrier_spacing_hz, 1.0137 / lag_s:
        signal = sent(cell, rate, 37, 9.3 * lag_s, 10)
        found = cell.detect(signal + air.noise(np.random.default_rng(0), 1, 1, 2, len(signal)), rate)
        assert found.detected.nonzero().tolist() == [[0, 37]]
        assert found.delay_s[0, 0, 37] == pytest.approx(9.3 * lag_s, abs=0.06 * lag_s)
        assert found.snr_db[0, 0, 37] == pytest.approx(10, abs=1)
        assert found.delay_s[0, 0, 36].isnan()


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_no_noise_silence_and_any_units(scale):
    signals = np.stack([sent(C0, RATE, index, 0.11e-6 * index) for index in range(64)] + [0 * sent(C0, RATE, 0)])
    found = C0.detect(scale * signals[:, None, None], RATE)
    assert found.detected.nonzero().tolist() == [[index, index] for index in range(64)]
    assert found.delay_s[:64, 0].diagonal() == pytest.approx(0.11e-6 * np.arange(64), abs=2e-8)


def test_weak_preambles_beside_a_strong_one_of_the_same_root_and_of_another():
    truth = {7: (3e-6, 35), 8: (1e-6, 0), 6: (0.0, 3), 40: (8e-6, -2)}
    signal = sum(sent(C0, RATE, index, *rest) for index, rest in truth.items())
    found = C0.detect(signal + air.noise(np.random.default_rng(1), 1, 1, 2, len(signal)), RATE)
    assert found.detected[0].nonzero()[:, 0].tolist() == sorted(truth)
    assert found.delay_s[0, 0, list(truth)] == pytest.approx([each[0] for each in truth.values()], abs=1e-7)
    assert found.snr_db[0, 0, list(truth)] == pytest.approx([each[1] for each in truth.values()], abs=1.5)


@pytest.mark.parametrize(
    ("cell", "delay_s"),
    [
        (C0, 2e-6),
        (PrachCell(format="0", root_index=6, cyclic_shift=26), 5e-6),
        (PrachCell(format="2", root_index=3, cyclic_shift=119), 5e-6),
        (PrachCell(format="B1", subcarrier_spacing_hz=15e3, root_index=9, cyclic_shift=46), 14e-6),
    ],
)
def test_an_offset_an_echo_or_a_delay_beyond_the_prefix_brings_no_second_preamble(cell, delay_s):
    signal = sent(cell, 2.56e6, 20, delay_s, 40, 400) + sent(cell, 2.56e6, 20, delay_s + 1.7e-6, 30, 450)
    found = cell.detect(signal + air.noise(np.random.default_rng(2), 20, 1, 2, len(signal)), 2.56e6)
    assert found.detected.nonzero()[:, 1].tolist() == [20] * 20


@pytest.mark.parametrize(("aps", "antennas", "interferer"), [(1, 1, 0), (1, 4, 0), (3, 2, 0), (1, 4, 10)])
def test_false_alarm_bounds_the_chance_of_any_preamble(aps, antennas, interferer):
    rng = np.random.default_rng(3)
    samples = air.noise(rng, 500, aps, antennas, 411) * np.logspace(0, 2, antennas)[:, None]
    samples += interferer * air.noise(rng, 500, aps, 1, 411) * np.logspace(0, 2, antennas)[:, None]
    assert 6 <= C0.detect(samples, RATE, false_alarm=0.1).detected.any(1).sum() <= 50


def test_aps_find_together_what_none_finds_alone_and_each_has_its_own_delay():
    delays_s = [1e-6, 4e-6, 7e-6, 2e-6]
    signals = np.stack([sent(C0, RATE, 9, each, -13.5) for each in delays_s])[:, None]
    samples = signals + air.noise(np.random.default_rng(4), 200, 4, 2, signals.shape[-1])
    together, alone = C0.detect(samples, RATE), C0.detect(samples.reshape(800, 1, 2, -1), RATE)
    assert together.detected[:, 9].float().mean() > 0.8 > 0.35 > alone.detected[:, 9].float().mean()
    assert together.delay_s[:, :, 9].nanmedian(0).values == pytest.approx(delays_s, abs=5e-8)


def test_another_detector_runs_on_the_observation():
    signal = sent(C0, RATE, 5, 2e-6, 5) + sent(C0, RATE, 50, 6e-6, 0)
    seen = C0.observation(3 * (signal + air.noise(np.random.default_rng(5), 2, 2, 2, len(signal))), RATE)
    assert seen.noise_power == pytest.approx(np.full((2, 2), 9 / 256), rel=0.2)
    result = cadtorch.Pursuit(false_alarm=1e-5)(seen)
    assert result.detected.nonzero().tolist() == [[0, 5], [0, 50], [1, 5], [1, 50]]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: PrachCell(format="0", restricted_set="type_a"), "restricted sets of type A and B"),
        (lambda: PrachCell(format="B4"), "subcarrier_spacing_hz"),
        (lambda: PrachCell(format="B5"), "format cannot be"),
        (lambda: C0.detect(np.ones((1, 1, 1, 256), complex), RATE), "takes 411 samples"),
        (lambda: C0.detect(np.ones((1, 1, 1, 411), complex), 1.92e6), "at least 2,085,000 Hz"),
        (lambda: C0.detect(np.ones((1, 1, 1, 411)), RATE), "must be complex"),
        (lambda: C0.detect(np.full((1, 1, 1, 411), complex(np.nan)), RATE), "NaN"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(cadtorch.InputError, match=words):
        call()


def test_the_tdl_channel_has_its_power_its_offset_its_doppler_and_its_delay_spread():
    tdl, late = CHANNELS["TDLC300"], torch.zeros(800, 1).double()
    samples = tdl.received(Draws(0, "test", 0, 800), torch.ones(139) + 0j, FORMATS["B4"], 15e3, 256, late, 1).numpy()
    spectra = np.fft.fftshift(np.fft.fft(samples[:, 0, 0, 117:].reshape(-1, 12, 256), norm="ortho"), -1)[..., 59:198]
    power = np.mean(abs(spectra) ** 2)
    assert power == pytest.approx(1, abs=0.08)
    apart_s, in_time = 11 / 15e3, np.mean(spectra[:, 11] * spectra[:, 0].conj()) / power
    assert in_time == pytest.approx(scipy.special.j0(200 * np.pi * apart_s) * np.exp(800j * np.pi * apart_s), abs=0.015)
    shares = 10 ** (np.array(tdl.powers_db) / 10)
    assert np.sqrt(np.cov(tdl.delays_ns, aweights=shares, ddof=0)) == pytest.approx(300, abs=1)
    across = np.average(np.exp(-2j * np.pi * 40 * 15e-6 * np.array(tdl.delays_ns)), weights=shares)
    assert np.mean(spectra[..., 40:] * spectra[..., :-40].conj()) / power == pytest.approx(across, abs=0.03)


def test_the_conformance_test_can_pass_and_can_fail(cli):
    row = "{spacing_hz:30e3,channel:AWGN,antennas:2,snr_db:{C0:%s}}"
    rows = f"conformance.rows=[{row % -6.1},{row % -11}]"
    cli.evaluate("experiment=prach_conformance", rows, "conformance.occasions=300", "conformance.empty_occasions=100")
    passed, failed = csv.DictReader((cli.out / "conformance.csv").read_text().splitlines())
    assert (passed["passes"], failed["passes"]) == ("yes", "no")
    assert (float(passed["margin_db"]), float(failed["margin_db"])) == pytest.approx((2.7, -2.2), abs=0.7)
    assert "need rows" in cli.error("conformance.occasions=300")


@pytest.mark.plots
def test_the_command_cuts_a_recording_into_occasions(cli):
    signal = air.noise(np.random.default_rng(6), 4 * 3840)
    for occasion, index, delay_s in ((0, 5, 2e-6), (2, 50, 7e-6)):
        signal[384 + 3840 * occasion :][:411] += sent(C0, RATE, index, delay_s, 5)
    np.save("air.npy", signal)
    keys = ["recording=air.npy", f"sample_rate_hz={RATE}", "waveforms=nr_prach", "subcarrier_spacing_hz=15e3"]
    family = {"format": "C0", "root_index": 6, "cyclic_shift": 23, "start_s": 1e-4, "period_s": 1e-3}
    cli.evaluate(*keys, *(f"family.{key}={value}" for key, value in family.items()))
    rows = list(csv.DictReader((cli.out / "arrivals.csv").read_text().splitlines()))
    assert [(row["occasion"], row["index"]) for row in rows] == [("0", "5"), ("2", "50")]
    assert [float(row["delay_s"]) for row in rows] == pytest.approx([2e-6, 7e-6], abs=1e-7)
    assert "needs family.format" in cli.error(*keys, "family.start_s=0.1")
