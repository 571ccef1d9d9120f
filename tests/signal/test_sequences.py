"""The waveform families against the values in their specifications."""

import numpy as np
import pytest

from cadtorch import InputError
from cadtorch._engine.signal.sequences import FAMILIES, waveforms
from cadtorch._engine.signal.sequences.gps import ca_codes
from cadtorch._engine.signal.sequences.prach import logical_roots
from cadtorch.scenarios import prach

FIRST_TEN_CHIPS = """
    1440 1620 1710 1744 1133 1455 1131 1454 1626 1504 1642 1750 1764 1772 1775 1776
    1156 1467 1633 1715 1746 1763 1063 1706 1743 1761 1770 1774 1127 1453 1625 1712
"""
"""Of PRN 1 to 32, in octal, from Table 3-Ia of IS-GPS-200."""


def likeness(a, b):
    """The inner product of each pair of columns, scaled to 1 for equal ones."""
    a, b = np.asarray(a), np.asarray(b)
    return (a.conj() * b).sum(0) / np.linalg.norm(a, axis=0) / np.linalg.norm(b, axis=0)


def ofdm(values, subcarriers, spacing_hz, rate_hz):
    time = np.arange(round(rate_hz / spacing_hz)) / rate_hz
    return np.exp(2j * np.pi * spacing_hz * time[:, None] * subcarriers) @ values


def test_gps_codes_begin_as_published_and_are_gold_codes():
    codes = ca_codes()
    assert [int("".join(map(str, code[:10])), 2) for code in codes.T] == [int(x, 8) for x in FIRST_TEN_CHIPS.split()]
    spectra = np.fft.fft(1 - 2 * codes, axis=0)
    assert set(np.fft.ifft(spectra[:, :1].conj() * spectra[:, 1:], axis=0).real.round().ravel()) == {-65, -1, 63}


@pytest.mark.parametrize("rate_hz", [4e6, 5.4563e6])
def test_gps_waveforms_are_the_chips_with_no_delay(rate_hz):
    family = waveforms("gps_ca", rate_hz)
    assert (family.period, family.names[28]) == (round(rate_hz / 1000, 1), "PRN 29")
    chips = np.arange(len(family.samples)) * 1.023e6 / rate_hz
    match = {
        late: likeness(family.samples, 1 - 2 * ca_codes()[np.floor(chips - late).astype(int)]).real.mean()
        for late in (-0.05, 0, 0.05)
    }
    assert match[0] > 0.97
    assert match[-0.05] == pytest.approx(match[0.05], abs=0.003)


@pytest.mark.parametrize("rate_hz", [1.92e6, 2.048e6])
def test_lte_pss_follows_its_two_formulas(rate_hz):
    n, roots = np.arange(62)[:, None], np.array([25, 29, 34])
    values = np.exp(-1j * np.pi * roots * np.where(n < 31, n * (n + 1), (n + 1) * (n + 2)) / 63)
    family = waveforms("lte_pss", rate_hz)
    assert likeness(family.samples, ofdm(values, np.r_[-31:0, 1:32], 15e3, rate_hz)) == pytest.approx([1] * 3, abs=1e-5)
    assert family.period == rate_hz / 200


def test_nr_pss_follows_its_recursion():
    x = [1, 1, 1, 0, 1, 1, 0][::-1]
    for i in range(120):
        x.append((x[i + 4] + x[i]) % 2)
    values = np.array([[1 - 2 * x[(n + 43 * cell) % 127] for cell in range(3)] for n in range(127)])
    expected = ofdm(values, np.arange(56, 183) - 120, 30e3, 7e6)
    found = waveforms("nr_pss", 7e6, subcarrier_spacing_hz=30e3).samples
    assert likeness(found, expected) == pytest.approx([1] * 3, abs=1e-5)


def test_logical_roots_are_those_of_the_tables():
    long, short = logical_roots(839), logical_roots(139)
    assert sorted(long) == list(range(1, 839))
    assert long[[0, 1, 2, 22, 23, 24, 455, 456, 836, 837]].tolist() == [129, 710, 140, 1, 838, 56, 613, 230, 229, 610]
    assert short[[0, 1, 2, 3, 136, 137]].tolist() == [1, 138, 2, 137, 69, 70]


@pytest.mark.parametrize(
    ("family", "length", "spacing_hz", "shift", "root", "advance"),
    [("nr_prach", 139, 15e3, 17, 124, 7 * 17), ("lte_prach", 839, 1.25e3, 26, 838, 31 * 26)],
)
def test_the_last_preamble_of_a_cell(family, length, spacing_hz, shift, root, advance):
    n = (np.arange(length) + advance) % length
    values = np.fft.fft(np.exp(-1j * np.pi * root * n * (n + 1) / length), norm="ortho")
    found = waveforms(family, 2.5e6, root_index=22, cyclic_shift=shift)
    expected = ofdm(values, np.arange(length) - length // 2, spacing_hz, 2.5e6)
    assert likeness(found.samples[:, 63], expected) == pytest.approx(1, abs=1e-5)
    assert found.names[63] == f"preamble 63 (root {root}, shift {advance})"
    scenario = prach(pilot_length=length, root_index=22, cyclic_shift=shift)
    assert scenario.sample(1).observation.pilots[:, 63].numpy() == pytest.approx(values, abs=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_rate_below_the_band_is_refused(family):
    with pytest.raises(InputError, match="needs a sample rate of at least"):
        waveforms(family, 4.0)


def test_mistakes_are_named():
    with pytest.raises(InputError, match="Did you mean 'gps_ca'"):
        waveforms("gps", 4e6)
    with pytest.raises(InputError, match="Did you mean 'root_index'"):
        waveforms("nr_prach", 4e6, rootindex=3)
    with pytest.raises(InputError, match="1250 or 5000"):
        prach(pilot_length=839, subcarrier_spacing_hz=15e3)
    with pytest.raises(InputError, match="139 or 839"):
        prach(pilot_length=16)
