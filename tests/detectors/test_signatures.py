"""Delays, offsets, tones, directions and an unknown noise, on signals that plain NumPy makes here."""

from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from detectors.test_devices import FAULTS, OneDevice

import cadtorch
from cadtorch import InputError
from cadtorch._engine.likelihood.noise import with_noise
from cadtorch._engine.network.links import Links
from cadtorch.training.losses import detection_loss

from helpers import make, plain_statistics, run, small

SCENES, APS, LENGTH, DEVICES, ANTENNAS, SPACING = 3, 3, 16, 40, 8, 30e3
EFFECTS = {
    "delay": {"max_delay": 3},
    "offset": {"max_cfo": 1.0},
    "subcarriers": {"subcarrier_spacing_hz": SPACING, "max_delay_s": 6e-6},
    "tone": {"tones": True},
    "all": {"max_delay": 1, "max_cfo": 0.5, "tones": True},
}


@cache
def received(senders=6, gain=4.0, noise=1.0, tone=300.0, **allowed):
    """Every AP hears every device. The truth is beside the observation."""
    random, time = np.random.default_rng(5), np.arange(LENGTH)

    def normal(*shape):
        return (random.normal(size=shape) + 1j * random.normal(size=shape)) / np.sqrt(2)

    pilots = np.exp(2j * np.pi * random.random((LENGTH, DEVICES)))
    rows, links = LENGTH + allowed.get("max_delay", 0), (SCENES, APS, DEVICES)
    active = np.array([random.permutation(DEVICES) < senders for _ in range(SCENES)])
    delay = random.integers(0, rows - LENGTH + 1, links)
    delay_s = allowed.get("max_delay_s", 0) * random.random(links)
    cfo = allowed.get("max_cfo", 0) * random.uniform(-1, 1, (SCENES, DEVICES))
    y = normal(SCENES, APS, rows, ANTENNAS) * np.sqrt(np.reshape(noise, (-1, 1, 1)))
    for scene, ap, n in np.argwhere(np.broadcast_to(active[:, None], links)):
        channel, start = normal(ANTENNAS), delay[scene, ap, n]
        if spread := allowed.get("angular_spread_deg"):
            angles = random.uniform(0, 2 * np.pi) + np.radians(spread) * random.normal(size=20)
            channel = np.exp(1j * np.pi * np.outer(np.arange(ANTENNAS), np.sin(angles))) @ normal(20) / np.sqrt(20)
        turns = cfo[scene, n] * time / LENGTH - SPACING * delay_s[scene, ap, n] * time
        y[scene, ap, start : start + LENGTH] += np.outer(pilots[:, n] * np.exp(2j * np.pi * turns), channel) * gain**0.5
    if allowed.get("tones"):
        wave = np.exp(2j * np.pi * random.random((SCENES, APS, 1, 1)) * np.arange(rows)[:, None])
        wave = np.fft.fft(wave, axis=2, norm="ortho") if "subcarrier_spacing_hz" in allowed else wave
        y += tone**0.5 * wave * normal(SCENES, APS, 1, ANTENNAS)
    gains = np.full((APS, DEVICES), gain)
    observation = cadtorch.Observation(y.astype(np.complex64), pilots, noise, gains=gains, **allowed)
    return SimpleNamespace(observation=observation, active=active, delay=delay, delay_s=delay_s, cfo=cfo)


def ignoring(observation):
    return observation.allowing(max_delay=0, max_cfo=0, max_delay_s=0, tones=False, angular_spread_deg=0)


def least_aer(detector, signal, observation=None):
    return cadtorch.error_rates(run(detector, signal, observation), signal.active)["aer_best"]


@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize(
    "name",
    [
        *("cad", "cad_central", "cad_bayes", "ml_local", "ml_cell", "ml_central", "ml_diffusion", "ml_huber"),
        *("unrolled", "unrolled_net", "genie", "pursuit"),
    ],
)
def test_each_effect_is_cured(name, effect):
    assert least_aer(make(name), received(**EFFECTS[effect])) < 0.03


@pytest.mark.parametrize("effect", EFFECTS)
def test_each_effect_needs_its_cure(effect):
    signal = received(**EFFECTS[effect])
    assert least_aer(make("ml_local"), signal, ignoring(signal.observation)) > 0.1


@pytest.mark.parametrize("detector", [cadtorch.CADPaper(), cadtorch.MLLocal(solver="coordinate", iterations=3)])
def test_the_other_solvers_cure_a_delay(detector):
    signal = received(gain=10.0, max_delay=3)
    exact = signal.observation.to(precision=torch.float64)  # the published step amplifies rounding
    assert least_aer(detector, signal, exact) < 0.1 < 0.5 < least_aer(detector, signal, ignoring(signal.observation))


def test_a_rule_of_ones_own_sees_one_value_for_each_device():
    class Timid(cadtorch.CAD):
        def decide(self, t, now, around, memory):
            assert now.gamma.shape == now.statistics.a.shape == now.descent.shape == (SCENES, APS, DEVICES)
            parameters, memory = super().decide(t, now, around, memory)
            return parameters._replace(step_size=0.5, combiner=around.combiner(3.0)), memory

    observation = received(**EFFECTS["all"]).observation
    assert torch.equal(Timid()(observation).gamma, cadtorch.CAD(step_size=0.5, combiner_rate=3.0)(observation).gamma)


def test_a_tone_on_subcarriers_is_a_sinusoid_in_time():
    signal = received(subcarrier_spacing_hz=SPACING, tones=True)
    in_time = signal.observation.replace(allowances=received(tones=True).observation.allowances)
    assert least_aer(make("ml_local"), signal) < 0.03 < least_aer(make("ml_local"), signal, in_time)


@pytest.mark.parametrize("name", ["cad", "cad_bayes", "ml_central", "ml_local", "unrolled_net"])
def test_results_give_delays_and_offsets(name):
    signal = received(senders=4, max_delay=2, max_cfo=0.75)
    result, links = run(make(name), signal), np.broadcast_to(signal.active[:, None], signal.delay.shape)
    assert (result.delay.numpy() == signal.delay)[links].all()
    assert abs(result.cfo.numpy() - signal.cfo)[signal.active].mean() < 0.07
    assert result.delay_s is None

    signal = received(senders=4, **EFFECTS["subcarriers"])
    result, links = run(make(name), signal), np.broadcast_to(signal.active[:, None], signal.delay.shape)
    assert abs(result.delay_s.numpy() - signal.delay_s)[links].mean() < 0.1 / (LENGTH * SPACING)
    assert result.delay is result.cfo is None


def test_an_offset_on_subcarriers_is_not_made_up():
    result = run(make("cad"), signal := received(max_cfo=0.5, **EFFECTS["subcarriers"]))
    assert cadtorch.error_rates(result, signal.active)["aer_best"] < 0.03
    assert result.cfo is None
    assert "no offset is given" in result.warnings[0]


def test_a_signal_may_be_cut_or_given_as_a_covariance():
    signal = received(max_delay=3)
    whole = signal.observation
    cut = cadtorch.Observation(whole.y[:, :, :LENGTH], whole.pilots, 1.0, max_delay=3)
    assert least_aer(make("cad"), signal, cut) < 0.03
    covariance = whole.y @ whole.y.mH / ANTENNAS
    second = cadtorch.Observation(None, whole.pilots, 1.0, covariance=covariance, antennas=ANTENNAS, max_delay=3)
    torch.testing.assert_close(make("cad")(second).gamma, make("cad")(whole).gamma, atol=2e-2, rtol=2e-2)
    assert torch.equal(whole.allowing(max_delay=0).y, cut.y)
    assert second.allowing(max_delay=1).covariance.shape[-2:] == (LENGTH + 1, LENGTH + 1)


def test_a_pilot_shifted_out_of_the_window_holds_no_power():
    noise = received(senders=0).observation.y
    result = make("ml_local")(cadtorch.Observation(noise, np.eye(LENGTH), 1.0, max_delay=2))
    assert result.gamma.max() < 0.2


def test_the_first_statistics_are_those_of_the_shifted_pilots():
    observation = received(max_delay=1).observation.to(precision=torch.float64)
    pilots, gamma = observation.pilots.numpy(), np.linspace(0.01, 2, DEVICES)
    shifted = np.hstack([np.pad(pilots, ((0, 1), (0, 0))), np.pad(pilots, ((1, 0), (0, 0)))])
    a, q = (each.reshape(2, -1) for each in plain_statistics(np.tile(gamma, 2) / 2, shifted, observation.y[1, 2]))
    found = cadtorch.Likelihood(observation)(torch.tensor(gamma).expand(SCENES, APS, -1))
    np.testing.assert_allclose(found.q[1, 2] / found.a[1, 2], q.sum(0) / a.sum(0), rtol=1e-5)


def test_evidence_is_the_likelihood_ratio_of_the_mixture():
    observation = received(senders=1, gain=0.2, max_delay=2).observation.to(precision=torch.float64)
    y, pilot = observation.y[0, 0].numpy(), observation.pilots[:, 7].numpy()

    def log_likelihood(covariance):
        return -ANTENNAS * np.linalg.slogdet(covariance)[1] - np.trace(y.conj().T @ np.linalg.solve(covariance, y)).real

    noise, columns = np.eye(LENGTH + 2), [np.pad(pilot, (d, 2 - d)) for d in range(3)]
    ratios = [log_likelihood(noise + 0.2 * np.outer(s, s.conj())) - log_likelihood(noise) for s in columns]
    gains = observation.normalized().gains
    likelihood = cadtorch.Likelihood(observation)
    statistics, state = likelihood.step(0 * gains, likelihood.init(), gains=gains)
    found = likelihood.evidence(statistics, state, 0 * gains, gains)[0, 0, 7]
    assert found.item() == pytest.approx(np.log(np.mean(np.exp(ratios))), abs=1e-4)


def discord(detector, signal):
    """How far the APs' shares of an active device lie from their mean."""
    *_, estimate = detector.iterate(signal.observation)
    return (estimate.shares - estimate.shares.mean(1, keepdim=True)).abs().sum((1, 2))[signal.active].mean()


@pytest.mark.parametrize("name", ["cad", "cad_bayes"])
def test_neighbours_agree_on_the_offset_in_the_same_bytes(name, monkeypatch):
    signal, bits, exchange = received(senders=8, gain=0.4, max_cfo=1.0), [], Links.exchange_channels

    def counting(links, round_, message, last, **options):
        is_votes = message.ndim == 4 and len(message) > 1
        bits.append(len(message) * (int(message.max()).bit_length()) if is_votes else 32)
        assert not is_votes or torch.equal(message, message.round())
        return exchange(links, round_, message, last, **options)

    monkeypatch.setattr(Links, "exchange_channels", counting)
    together = run(make(name), signal)
    assert (len(bits), max(bits)) == (20, 32)
    assert torch.equal(together.fronthaul_bytes, make(name)(ignoring(signal.observation)).fronthaul_bytes)
    agreed = discord(make(name), signal)
    monkeypatch.setattr("cadtorch._engine.likelihood.voting._FIRST_ROUND", 99)
    assert discord(make(name), signal) > 1.15 * agreed


@pytest.mark.parametrize("name", ["cad", "ml_central"])
def test_directions_help_on_correlated_antennas(name):
    signal = received(senders=20, angular_spread_deg=5.0)
    observation, detector = signal.observation, make(name)
    one_ap = cadtorch.Observation(observation.y[:, :1], observation.pilots, 1.0, gains=observation.gains[:, :1])
    allowed = least_aer(detector, signal, one_ap.allowing(angular_spread_deg=5))
    assert allowed < 0.8 * least_aer(detector, signal, one_ap)


def test_beams_keep_all_of_the_power_for_any_array():
    signal = received(senders=1, gain=50.0, angular_spread_deg=5.0).observation
    for y in (signal.y[..., :1], signal.y[..., :3], torch.cat([signal.y, signal.y[..., :3]], -1)):
        observation = cadtorch.Observation(y, signal.pilots, 1.0, angular_spread_deg=60)
        gamma = cadtorch.CAD(neighbors=1, sparsity=0)(observation).gamma
        assert (gamma.sum(-1) / (observation.received_snr() - 1)).median().item() == pytest.approx(1, abs=0.15)


@dataclass
class Mine(cadtorch.Detector):
    def detect(self, observation, links):
        likelihood = cadtorch.Likelihood(observation)
        gamma = likelihood.start()
        for _ in range(30):
            a, q = likelihood(gamma)
            gamma = gamma * q / a
        yield cadtorch.Estimate(gamma, gamma)


class Matched(cadtorch.Detector):
    def detect(self, observation, links):
        yield cadtorch.Estimate((observation.pilots.mH @ observation.y).abs().mean(-1))


@pytest.mark.parametrize("effect", EFFECTS)
def test_a_detector_of_ones_own_allows_for_each_effect_through_the_likelihood(effect):
    assert least_aer(Mine(), received(**EFFECTS[effect])) < 0.05


@pytest.mark.parametrize("effect", ["delay", "offset", "subcarriers"])
@pytest.mark.parametrize("name", ["amp_central", "oamp", "nnls", "msbl"])
def test_the_other_baselines_allow_for_shifts(name, effect):
    signal = received(**EFFECTS[effect])
    assert least_aer(make(name), signal) < 0.5 * least_aer(make(name), signal, ignoring(signal.observation))


@pytest.mark.parametrize("detector", [make("amp_fusion"), make("oamp"), Matched()])
def test_a_detector_that_cannot_allow_for_something_says_so(detector):
    with pytest.raises(InputError, match="cannot allow for .*tones"):
        run(detector, received(**EFFECTS["all"]))
    signal = received(angular_spread_deg=5.0)
    signal = SimpleNamespace(observation=signal.observation, active=torch.tensor(signal.active))
    assert "took the antennas as independent" in run(detector, signal).warnings[0]


def test_pilots_that_differ_by_scene_line_up_with_the_scenes_and_not_with_as_many_aps():
    scenes = [small(aps=3).sample(1, seed).observation for seed in range(3)]
    together = Matched()(cadtorch.Observation.join(scenes)).ap_scores
    torch.testing.assert_close(together, torch.cat([Matched()(each).ap_scores for each in scenes]))


def test_delays_that_are_fractions_of_a_symbol():
    scene = small(max_delay=1, rolloff=0.3, pilot_length=16, active=24).sample(8)
    result, whole = (cadtorch.CAD()(scene.observation.allowing(rolloff=each)) for each in (0.3, False))
    rates = [cadtorch.error_rates(each, scene.active)["aer_best"] for each in (result, whole)]
    assert rates[0] < 0.05 and rates[0] < 0.5 * rates[1]
    serving = scene.observation.serving_ap.gather(1, scene.transmitters)[:, None]
    found = result.delay.gather(2, scene.transmitters[:, None].expand(-1, 5, -1))
    assert (found - scene.delay).gather(1, serving).abs().median() < 0.1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"max_cfo": 1e9}, "2e\\+09 cycles"),
        ({"max_cfo": 9}, "18 cycles"),
        ({"max_delay": 16}, "only 16 rows"),
        ({"max_delay": 1.5}, "whole number"),
        ({"max_cfo": -1}, "at least 0"),
        ({"max_delay_s": 1e-6}, "needs subcarrier_spacing_hz"),
        ({"tones": "yes"}, "true or false"),
        ({"max_dealy": 1}, "Did you mean 'max_delay'"),
        ({"noise_power": "guess"}, "or auto"),
    ],
)
def test_bad_allowances_are_named(change, message):
    with pytest.raises(InputError, match=message):
        make("cad")(received().observation.allowing(**change))


def test_extra_rows_and_large_grids_are_named(monkeypatch):
    late = received(max_delay=3).observation
    with pytest.raises(InputError, match="set max_delay=3"):
        cadtorch.Observation(late.y, late.pilots, 1.0)
    monkeypatch.setenv("CADTORCH_MEMORY_GB", "0.001")
    with pytest.raises(InputError, match="grid of 128 signatures"):
        make("cad")(late.allowing(max_cfo=0.5, angular_spread_deg=5))


@pytest.mark.parametrize("senders", [0, 2])
@pytest.mark.parametrize("effect", [{}, {"max_delay": 1}])
def test_a_light_load_gives_each_aps_noise(senders, effect):
    noise = (0.1, 1.0, 3.0)
    unknown = received(senders, 30.0, noise, **effect).observation.allowing(noise_power="auto")
    found, warnings = with_noise(unknown)
    np.testing.assert_allclose(found.noise_power / torch.tensor(noise), 1, rtol=0.25)
    assert ["nothing but noise" in each for each in warnings] == [True] * (senders == 0)


def test_a_gap_in_the_recording_is_not_taken_for_quiet():
    observation = received(senders=2).observation
    gapped = cadtorch.Observation(torch.cat([0 * observation.y[:1], observation.y]), observation.pilots, "auto")
    np.testing.assert_allclose(with_noise(gapped).observation.noise_power[1:], 1, rtol=0.25)


def test_a_heavy_load_is_not_passed_off_as_noise():
    signal = received(senders=20)
    unknown = signal.observation.allowing(noise_power="auto")
    result = make("cad")(unknown)
    assert "cannot tell the noise from the load" in result.warnings[0]
    assert cadtorch.error_rates(result, signal.active)["aer_best"] <= least_aer(make("cad"), signal) + 0.02
    in_watts = cadtorch.Observation(unknown.y * 1e-7, unknown.pilots, "auto")
    torch.testing.assert_close(make("cad")(in_watts).gamma, result.gamma, atol=1e-2, rtol=1e-2)


@pytest.mark.parametrize(
    "crowd",
    [
        {"antennas": 2},
        {"antennas": 1, "active": 12, "power_control": 0.0, "snr_db": 30.0},
        {"active": 500},
        {"snr_db": 0.0},
        {"subcarrier_spacing_hz": 120e3, "max_delay_s": 2e-6},
        {"subcarrier_spacing_hz": 120e3, "max_delay_s": 2e-6, "active": 30},
    ],
    ids=str,
)
def test_a_crowd_in_which_few_stand_out_is_not_taken_for_noise(crowd):
    observation = cadtorch.scenarios.urban(**crowd).sample(2, 101).observation
    found, warnings = with_noise(observation.allowing(noise_power="auto"))
    assert "cannot tell the noise from the load" in warnings[0]
    assert found.noise_power.median() < 0.02 * observation.received_power().median()


def test_an_unknown_noise_survives_silence_and_no_noise():
    signal = received(senders=2, noise=1e-9)
    y = signal.observation.y.clone()
    y[:, 0] = 0
    result = make("cad")(cadtorch.Observation(y, signal.observation.pilots, "auto"))
    assert not result.diverged.any()
    assert cadtorch.error_rates(result, signal.active)["aer_best"] == 0


@pytest.mark.parametrize("senders", [0, 4])
@pytest.mark.parametrize(("name", "noise"), [("cad", 1.0), ("cad", "auto"), ("ml_local", 1.0)])
def test_the_automatic_threshold_holds(name, noise, senders):
    signal = received(senders, **EFFECTS["all"])
    for scene, active in enumerate(signal.active):
        result = make(name)(signal.observation[scene : scene + 1].allowing(noise_power=noise))
        is_warned = any("cannot tell the noise from the load" in each for each in result.warnings)
        assert (result.detected.numpy() != active).sum() <= (8 if is_warned else 1)


def test_no_scene_of_the_default_crowd_is_taken_for_a_light_load():
    observation = cadtorch.scenarios.urban().sample(48, 101).observation
    assert with_noise(observation.allowing(noise_power="auto")).observation.noise_power.median(1).values.max() < 3


@pytest.mark.parametrize("settings", [{}, {"gradient_probability": 0.6, "tolerance": 0.01}, {"fronthaul": FAULTS}])
def test_a_scene_does_not_depend_on_its_batch(settings):
    observation = received(**EFFECTS["all"]).observation.allowing(angular_spread_deg=30).to(precision=torch.float64)
    detector = make("cad", iterations=7, **settings)
    whole, alone = detector(observation[:2]), detector(observation[1:2])
    for name in ("gamma", "delay", "cfo"):
        torch.testing.assert_close(getattr(whole, name)[1:], getattr(alone, name))


@pytest.mark.parametrize("recompute", [False, True])
def test_gradients_pass_through_signatures(recompute):
    observation = received(**EFFECTS["all"]).observation[:1].to(precision=torch.float64)
    detector = make("unrolled", iterations=4, pretrained=False, activation_checkpointing=recompute).double()
    weight = detector.per_layer["step_size"]

    def loss(shift):
        weight.data[0] = shift
        return detector(observation).gamma.log1p().sum()

    loss(0.0).backward()
    assert weight.grad[0].item() == pytest.approx((loss(1e-6) - loss(-1e-6)).item() / 2e-6, rel=1e-4)


@pytest.mark.parametrize("name", ["unrolled", "unrolled_net"])
def test_training_has_finite_gradients(name):
    scene = small(max_delay=1, max_cfo=0.5, tone_db=20.0, angular_spread_deg=10.0, aps=3).sample(1)
    detector = make(name, iterations=7).requires_grad_()
    detection_loss(detector, scene).backward()
    gradients = torch.cat([each.grad.flatten() for each in detector.parameters() if each.grad is not None])
    assert gradients.isfinite().all()
    assert gradients.abs().max() > 0


@pytest.mark.parametrize("name", ["cad", "cad_bayes", "ml_central", "ml_cell"])
def test_signatures_run_on_meta(name):
    changes = {"noise_power": "auto"} if name == "ml_cell" else {"angular_spread_deg": 10}
    observation = received(**EFFECTS["all"]).observation.allowing(**changes).to("meta")
    with OneDevice():
        result = make(name, iterations=6 if "cad" in name else 1)(observation)
    assert result.delay.shape == (SCENES, APS, DEVICES)
    assert result.cfo.is_meta
