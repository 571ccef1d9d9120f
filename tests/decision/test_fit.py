"""The check of fit, on signals made by plain NumPy."""

import numpy as np
import pytest

import cadtorch
from cadtorch._engine.decision import fit
from cadtorch._engine.decision.noise_floor import noise_excess_db
from cadtorch._tools.evaluation.fit import check_fit

from helpers import small

LENGTH, DEVICES, SCENES, NOISE = 16, 100, 8, 1e-13
TIME = np.arange(LENGTH)


@pytest.fixture(autouse=True)
def one_set_of_decoys(monkeypatch):
    monkeypatch.setattr(fit, "_MOST_SETS", 1)


def capture(delay=0, cfo=0.0, slope=0.0, tone=0.0, active=10, seed=0):
    """y, the pilots and the truth of one AP with 8 antennas, at 10 dB."""
    generator = np.random.default_rng(seed)

    def normal(*shape):
        return generator.normal(size=(*shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]

    pilots = np.exp(2j * np.pi * generator.random((LENGTH, DEVICES)))
    y, truth = normal(SCENES, 1, LENGTH, 8), np.zeros((SCENES, DEVICES), bool)
    for scene in range(SCENES):
        y[scene] += tone * np.outer(np.exp(2j * np.pi * generator.random() * TIME), normal(8))
        for device in generator.permutation(DEVICES)[:active]:
            cycles, late = generator.uniform(-cfo - slope, cfo), generator.integers(delay + 1)
            wave = np.pad(pilots[:, device] * np.exp(2j * np.pi * cycles * TIME / LENGTH), (late, 0))[:LENGTH]
            y[scene] += 10**0.5 * np.outer(wave, normal(8))
            truth[scene, device] = True
    return NOISE**0.5 * y, pilots, truth


def warning_for(y, pilots, noise=NOISE, **keys):
    (warning,) = check_fit(cadtorch.Observation(y, pilots, noise, **keys)).warnings
    return warning


@pytest.mark.slow
@pytest.mark.parametrize(
    ("effect", "cure"),
    [
        ({"delay": 3}, ": set max_delay=3."),
        ({"cfo": 1.0}, ": set max_cfo=1."),
        ({"tone": 30.0}, ": set tones=true."),
        (
            {"slope": 4.5},
            "subcarrier_spacing_hz=1 max_delay_s=0.31, or give the true spacing and divide that delay by it.",
        ),
        ({"delay": 1, "cfo": 0.5}, ": set max_delay=1 max_cfo=0.5."),
    ],
)
def test_the_cure_is_named(effect, cure):
    assert warning_for(*capture(**effect)[:2]).endswith(cure)


def test_the_cure_is_named_when_the_noise_is_unknown():
    assert warning_for(*capture(delay=1)[:2], "auto").endswith(": set max_delay=1.")


def test_a_conjugated_covariance_is_named_with_the_cause_that_it_hides():
    y, pilots, _ = capture(slope=4.5)
    keys = {"covariance": y.conj() @ y.swapaxes(-1, -2) / 8, "antennas": 8, "subcarrier_spacing_hz": 15e3}
    assert warning_for(None, pilots, **keys).endswith(
        ("set max_delay_s=2.1e-05 conjugate=true.", "set conjugate=true max_delay_s=2.1e-05.")
    )


def test_a_model_that_fits_is_not_warned_of_and_its_false_alarms_are_estimated():
    y, pilots, truth = capture(delay=1, active=20)
    observation, detector = cadtorch.Observation(y, pilots, NOISE, max_delay=1), cadtorch.CAD()
    found = check_fit(observation, detector, threshold=0.3)
    true_rate = cadtorch.error_rates(detector(observation), truth, 0.3)["p_false_alarm"]
    assert (found.warnings, found.notes) == ((), ())
    assert true_rate > 0.02
    assert found.false_alarm == pytest.approx(true_rate, rel=0.4)
    assert check_fit(cadtorch.Observation(*capture()[:2], NOISE)).warnings == ()


def test_other_pilots_than_those_sent_are_no_better_than_decoys():
    assert "no better than decoy" in warning_for(capture()[0], capture(seed=1)[1])


def test_a_noise_power_too_high_is_found_though_it_is_below_the_received_power():
    y, pilots, _ = capture(active=4)
    assert (abs(y) ** 2).mean() > 30 * NOISE
    assert "noise_power is too high" in warning_for(y, pilots, 20 * NOISE)


def test_noise_alone_bounds_its_own_power_at_each_ap():
    y = capture(active=0)[0].repeat(4, 1)
    y[:, 2, :, 5:], y[:, 3] = 0, 0
    observation = cadtorch.Observation(y, capture()[1], NOISE * np.array([1, 10, 1, 1]), antennas=[8, 8, 5, 8])
    assert noise_excess_db(observation).tolist() == [0, pytest.approx(8.5, abs=1.5), 0, 0]


def test_it_is_left_out_for_want_of_decoys_but_never_for_size(monkeypatch):
    y, pilots, _ = capture(delay=1)
    assert "No decoys" in check_fit(cadtorch.Observation(y, np.eye(LENGTH), NOISE)).notes[0]
    monkeypatch.setattr(fit, "BUDGET", 1.0)
    assert check_fit(cadtorch.Observation(y, pilots, NOISE)).model["max_delay"] >= 1


def test_fractional_delays_a_coarse_quantiser_and_wrong_gains_are_found():
    def fit_of(scene, **keys):
        return check_fit(scene.observation.allowing(**keys))

    sizes = {"pilot_length": 16, "active": 14, "aps": 2}
    assert "rolloff" in fit_of(small(max_delay=1, rolloff=0.2, **sizes).sample(8), rolloff=False).model
    assert fit_of(small(adc_bits=3, **sizes).sample(4), adc_bits=False).model == {"adc_bits": 3}
    seen = small(**sizes).sample(4).observation
    assert "too low" in check_fit(seen.replace(gains=seen.gains / 1000)).warnings[0]
    assert check_fit(seen).warnings == ()
