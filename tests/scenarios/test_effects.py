"""Each block of the simulator against its closed form."""

import re

import numpy as np
import pytest
import scipy.stats
import torch

from cadtorch import InputError, scenarios
from cadtorch._core.dft import DFTPilots
from cadtorch._core.draws import Draws
from cadtorch.scenarios.front_end import quantized
from cadtorch.scenarios.linear_array import LinearArray
from cadtorch.scenarios.pilots import PILOT_KINDS, make_pilots

from helpers import small

OFDM = {"subcarrier_spacing_hz": 120e3, "max_delay_s": 2e-6}
VECTORS = np.random.default_rng(0).normal(size=(40, 6, 2)) @ [1e-4, 1e-4j]
EFFECTS = [
    {"max_delay": 2, "max_cfo": 0.5, "tone_db": 10.0, "noise_error_db": 3.0},
    OFDM | {"rician_k_db": 3.0, "angular_spread_deg": 10.0},
    {"fading": VECTORS, "static": True},
]


def lone(scenes, **changes):
    """y and the pilot of a lone device at unit gain with no noise, as NumPy arrays, and the scene."""
    quiet = {"devices": 1, "active": 1, "gain_law": "equal", "snr_db": 0.0, "noise_error_db": -100.0}
    scene = small(pilots="unit_modulus", **quiet | changes).sample(scenes)
    return scene.observation.y.numpy(), scene.observation.pilots.numpy(), scene


@pytest.mark.parametrize("effects", EFFECTS)
def test_effects_keep_the_devices_the_batch_independence_and_the_device(effects):
    scenario = small(**effects)
    batch, alone = scenario.sample(3), scenario.sample(1, start=2)
    torch.testing.assert_close(alone.observation.y, batch.observation.y[2:], rtol=1e-4, atol=1e-3)
    assert torch.equal(batch.active, small().sample(3).active)
    assert scenario.sample(2, device="meta").observation.y.is_meta


def test_observations_carry_the_scenarios_allowances():
    stated = [small(**each).sample(1).observation.allowances.stated() for each in EFFECTS]
    assert stated == [{"max_delay": 2, "max_cfo": 0.5, "tones": True}, OFDM | {"angular_spread_deg": 10}, {}]


def test_each_link_has_its_own_uniform_delay():
    y, pilot, scene = lone(200, max_delay=3)
    delay = (abs(y[..., 0]) > 1e-3).argmax(-1)
    expected = np.zeros_like(y)
    for index in np.ndindex(delay.shape):
        expected[index][delay[index] : delay[index] + 10] = pilot * scene.channels[index].numpy()
    np.testing.assert_allclose(y, expected, atol=1e-4)
    assert scipy.stats.chisquare(np.bincount(delay.ravel(), minlength=4)).pvalue > 0.01
    assert (delay[:, 0] == delay[:, 1]).mean() == pytest.approx(0.25, abs=0.1)


def test_all_aps_see_the_same_uniform_offset():
    y, pilot, _ = lone(300, max_cfo=0.5)
    bare = y / pilot
    cycles = np.angle((bare[:, :, 1:] * bare[:, :, :-1].conj()).sum(-1)) * 10 / (2 * np.pi)
    assert np.ptp(cycles, axis=(1, 2)).max() < 1e-3
    assert scipy.stats.kstest(cycles[:, 0, 0], "uniform", (-0.5, 1)).pvalue > 0.01


def test_multipath_has_the_frequency_correlation_of_its_delays():
    lags = np.arange(10) * 120e3 * 2e-6
    y, pilot, _ = lone(1000, paths=1, **OFDM)
    correlation = (y / pilot * (y / pilot)[:, :, :1].conj()).mean((0, 1, 3))
    np.testing.assert_allclose(correlation, np.exp(-1j * np.pi * lags) * np.sinc(lags), atol=0.04)
    y, _, scene = lone(300, **OFDM)
    assert (abs(y) ** 2).mean() == pytest.approx(1, abs=0.03)
    assert np.median(np.linalg.matrix_rank(y, tol=1e-3)) == 3
    assert scene.channels is None


def test_rician_fading_follows_rices_law_and_points_at_the_device():
    y, _, _ = lone(500, rician_k_db=6.0)
    factor = 10**0.6
    law = scipy.stats.rice(np.sqrt(2 * factor), scale=np.sqrt(0.5 / (factor + 1)))
    assert scipy.stats.kstest(abs(y[:, :, 0, 0]).ravel(), law.cdf).pvalue > 0.01
    y, _, scene = lone(5, rician_k_db=100.0)
    towards = scene.device_positions.numpy() - scene.observation.ap_positions
    sine = towards[..., 1] / np.linalg.norm(towards, axis=-1)
    np.testing.assert_allclose(y[:, :, 0, 1] / y[:, :, 0, 0], np.exp(1j * np.pi * sine), atol=1e-3)


@pytest.mark.parametrize(("degrees", "antennas"), [(0, 4), (10, 8), (40, 16)])
def test_antenna_correlation_is_that_of_gaussian_angles(degrees, antennas):
    spread = np.radians(degrees)
    array = LinearArray(antennas, spread, 0.0, None)
    channels = array.scattered(torch.full((1, 1, 20_000), 0.5), Draws(0, "test"))[0, 0].numpy()
    angles = 0.5 + spread * scipy.stats.norm.ppf(np.linspace(0, 1, 5001)[1:-1])
    expected = np.exp(1j * np.pi * np.outer(np.arange(antennas), np.sin(angles))).mean(1)
    np.testing.assert_allclose(channels.T @ channels[:, 0].conj() / 20_000, expected, atol=0.03)


def test_measured_vectors_keep_their_direction_and_the_snr():
    channels = lone(400, fading=VECTORS, antennas=3)[2].channels.flatten(0, 2).numpy()
    cosines = abs(channels.conj() @ VECTORS.T) / np.outer(*(np.linalg.norm(x, axis=1) for x in (channels, VECTORS)))
    np.testing.assert_allclose(cosines.max(1), 1, atol=1e-5)
    assert len(set(cosines.argmax(1))) == 40
    assert (abs(channels) ** 2).mean() == pytest.approx(1, abs=0.05)


def test_noise_and_tone_have_their_powers():
    noisy = small(active=0, noise_error_db=6.0).sample(100).observation
    assert float(noisy.received_snr().mean()) == pytest.approx(10**0.6, rel=0.03)
    y = small(active=0, noise_error_db=-100.0, tone_db=20.0).sample(200).observation.y.numpy()
    assert (abs(y) ** 2).mean() == pytest.approx(100, rel=0.05)
    steps = y[:, :, 1:] / y[:, :, :-1]
    np.testing.assert_allclose(steps, np.broadcast_to(steps[:, :, :1, :1], steps.shape), atol=1e-2)
    assert scipy.stats.kstest(np.angle(steps[:, :, 0, 0]).ravel(), "uniform", (-np.pi, 2 * np.pi)).pvalue > 0.01


def test_on_subcarriers_a_tone_falls_mostly_on_one():
    power = small(active=0, tone_db=60.0, **OFDM).sample(20).observation.y.abs().square().sum(-1)
    assert (power.amax(-1) / power.sum(-1)).min() > (2 / np.pi) ** 2


@pytest.mark.parametrize(("bits", "distortion"), [(1, 0.3634), (2, 0.1188), (3, 0.03744), (5, 0.00349)])
def test_the_converter_has_the_distortion_that_max_published(bits, distortion):
    y = 7 * Draws(0, "test").complex_normal("y", 1, 500, 400)
    output = quantized(y, bits)
    assert len(output.real.unique()) == 2**bits
    assert float((output - y).abs().square().mean()) / 49 == pytest.approx(distortion, rel=0.03)
    assert len(small(adc_bits=bits).sample(1).observation.y[0, 0].real.unique()) <= 2**bits


def test_zadoff_chu_pilots_are_orthogonal_within_a_root_and_flat_between_roots():
    pilots = make_pilots("zadoff_chu", 13, 156, Draws(0, "test")).numpy()
    np.testing.assert_allclose(pilots[:, 0], np.exp(-1j * np.pi * np.arange(13) * np.arange(1, 14) / 13), atol=1e-5)
    same_root = np.equal.outer(np.arange(156) % 12, np.arange(156) % 12)
    np.testing.assert_allclose(abs(pilots.conj().T @ pilots), np.where(same_root, 13 * np.eye(156), 13**0.5), atol=1e-4)


@pytest.mark.parametrize(("length", "peak"), [(31, 9), (63, 17), (127, 17)])
def test_gold_pilots_have_three_cross_correlations(length, peak):
    pilots = make_pilots("gold", length, length + 2, Draws(0, "test")).real
    assert set((pilots.T @ pilots).unique().tolist()) <= {length, -1, -peak, peak - 2}
    assert int((pilots.T @ pilots == length).sum()) == length + 2


@pytest.mark.parametrize("kind", ["zadoff_chu", "gold"])
def test_cut_sequences_stay_distinct(kind):
    pilots = make_pilots(kind, 16, 500, Draws(0, "test"))
    assert ((pilots.mH @ pilots).abs() - 16 * torch.eye(500)).max() < 15


@pytest.mark.parametrize("changes", [{}, {"gain_law": "uniform"}, {"gains_db": np.eye(7, 5)}])
def test_static_devices_keep_their_gains_in_every_stream_of_a_seed(changes):
    scenario = small(static=True, **changes)
    first, other = scenario.sample(2, seed=3), scenario.sample(3, seed=3, start=9, stream="calibration")
    assert (other.observation.gains == first.observation.gains[0]).all()
    assert (other.observation.serving_ap == first.observation.serving_ap[0]).all()
    assert first.device_positions is None or (other.device_positions == first.device_positions[0]).all()
    assert not torch.equal(first.active[0], first.active[1])
    assert not torch.equal(scenario.sample(2, seed=4).observation.gains, first.observation.gains)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"max_delay": 1.5}, "whole number"),
        ({"max_delay_s": 1e-6}, "need scenario.subcarrier_spacing_hz"),
        ({"paths": 2}, "need scenario.subcarrier_spacing_hz"),
        (OFDM | {"max_delay_s": 2.0}, "at most 8.3"),
        (OFDM | {"max_cfo": 0.1}, "runs in time"),
        ({"adc_bits": 0}, "at least 1"),
        ({"static": "no"}, "true or false"),
        ({"fading": "rayliegh"}, "Did you mean 'rayleigh'"),
        ({"fading": VECTORS.T}, "at least as many vectors"),
        ({"fading": VECTORS.real}, "complex channel vectors"),
        ({"fading": VECTORS * np.logspace(0, 4, 40)[:, None]}, "differ in power"),
        ({"fading": VECTORS, "rician_k_db": 3.0}, "takes the place"),
    ],
)
def test_bad_effects_name_the_cause(changes, message):
    with pytest.raises(InputError, match=message):
        scenarios.urban(**changes)


@pytest.mark.parametrize("rolloff", [0.0, 0.3])
def test_fractional_delays_follow_the_raised_cosine(rolloff):
    y, pilot, scene = lone(40, max_delay=2, rolloff=rolloff)
    late = scene.delay.double().numpy()[..., None]
    t = np.arange(12)[:, None] - np.arange(10) - late
    pulse = np.sinc(t) * np.cos(np.pi * rolloff * t) / (1 - (2 * rolloff * t) ** 2)
    np.testing.assert_allclose(y, pulse @ pilot @ scene.channels.numpy(), atol=2e-4)
    assert scipy.stats.kstest(late.ravel(), "uniform", (0, 2)).pvalue > 0.01


@pytest.mark.parametrize("tail", [2.5, 8.0])
def test_heavy_noise_is_students_t_with_one_scale_for_each_antenna(tail):
    y = small(active=0, noise_tail=tail).sample(100).observation.y.numpy()
    power = (abs(y) ** 2).mean(2).ravel() * tail / (tail - 2)
    assert scipy.stats.kstest(power, "f", (2 * 10, tail)).pvalue > 0.01


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: small(devices=1000, pilots="gold"), "Only 512 of the 1,000 pilots"),
        (lambda: small(pilots=np.array([[1, 1j, 1], [1j, -1, -1j]]), active=1), "Only 2 of the 3 pilots"),
        (lambda: small(pilots=DFTPilots([1, 4, 10], 60)), "Only 20 of the 60 pilots"),
        (lambda: small(rolloff=0.2), "no effect"),
        (lambda: small(max_cfo=300.0), "in hertz"),
        (lambda: scenarios.prach(cyclic_shift=13), "its neighbour"),
        (lambda: scenarios.umi(ap_positions=[[0, 0, 10], [90, 0, 0]]), "1 of the APs .* at 0 m"),
    ],
)
def test_a_set_up_that_cannot_mean_what_it_says_gets_one_warning(make, cause):
    scenario = make()
    (warning,) = scenario.new_warnings(0)
    assert re.search(cause, warning)
    assert scenario.new_warnings(0) == []


def test_sampling_warns_and_sound_set_ups_do_not():
    with pytest.warns(UserWarning, match="pilots of length 2"):
        small(pilots="qpsk", pilot_length=2).sample(1)
    sound = [scenarios.urban(pilots=kind, pilot_length=32) for kind in PILOT_KINDS]
    assert not any(each.new_warnings(0) for each in [*sound, scenarios.prach(), scenarios.umi()])
