"""Detection with spatial covariances, on signals made by plain NumPy."""

import numpy as np
import pytest
import scipy.io
import torch

import cadtorch
from cadtorch import CADBayes, CADSpatial, CovarianceLearner, Genie, InputError, Observation
from cadtorch.io import read_scene, write_scene
from cadtorch.nn import SpatialLayer

from helpers import best_aer, small


def normal(generator, *shape):
    return generator.normal(size=(*shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]


def outer(h):
    return h[..., None] * h[..., None, :].conj()


def places(aps=3, devices=60, antennas=6, seed=0):
    return normal(np.random.default_rng(seed), aps, devices, antennas)


def slots(h, scenes=8, active=12, length=6, seed=1, noise=1.0, **known):
    """Devices that stand still, each with a random phase."""
    generator, (aps, devices, antennas) = np.random.default_rng(seed), h.shape
    pilots = normal(np.random.default_rng(9), length, devices)
    sends = generator.random((scenes, devices)).argsort(1) < active
    sent = h * (sends * np.exp(2j * np.pi * generator.random(sends.shape)))[:, None, :, None]
    y = pilots @ sent + noise**0.5 * normal(generator, scenes, aps, length, antennas)
    return cadtorch.Scene(
        Observation(y.astype(np.complex64), pilots, noise, adjacency=np.ones((aps, aps)), **known), sends
    )


def log_density(x, covariance):
    return -(x.conj() @ np.linalg.solve(covariance, x)).real - np.linalg.slogdet(covariance)[1]


def small_problem():
    generator = np.random.default_rng(2)
    factors = normal(generator, 2, 5, 3, 2)
    return 0.3 * normal(generator, 1, 2, 4, 3), normal(generator, 4, 5), factors @ factors.conj().swapaxes(-1, -2)


def test_the_first_round_is_the_gaussian_ratio_of_each_device_left_out():
    y, pilots, covariances = small_problem()
    layer = SpatialLayer().double()
    state = layer(layer.init(*map(torch.tensor, (y, pilots, 0.5, covariances)), prior=0.25), 1 - torch.eye(2))
    evidence, channels = np.zeros((2, 5)), np.zeros((2, 5, 3), complex)
    for ap, n in np.ndindex(2, 5):
        others = 0.25 * np.trace(covariances[ap], 0, 1, 2).real / 3 * (np.arange(5) != n)
        solved = np.linalg.solve((pilots * others) @ pilots.conj().T + 0.5 * np.eye(4), pilots[:, n])
        noise = np.eye(3) / (pilots[:, n].conj() @ solved).real
        r = noise @ (solved.conj() @ y[0, ap])
        evidence[ap, n] = log_density(r, covariances[ap, n] + noise) - log_density(r, noise)
        channels[ap, n] = covariances[ap, n] @ np.linalg.solve(covariances[ap, n] + noise, r)
    np.testing.assert_allclose(state.evidence[0].detach(), [evidence.sum(0)] * 2, atol=2e-3)
    probability = 1 / (1 + 3 * np.exp(-evidence.sum(0)))
    np.testing.assert_allclose(state.channels[0].detach(), probability[:, None] * channels, atol=1e-4)


def test_the_genie_is_the_exact_ratio():
    y, pilots, covariances = small_problem()
    active = np.array([1, 0, 1, 0, 0], bool)

    def likelihood(sends):
        terms = [[np.kron(outer(pilots[:, n]), own[n]) for n in np.flatnonzero(sends)] for own in covariances]
        return sum(log_density(y[0, ap].ravel(), 0.5 * np.eye(12) + sum(terms[ap])) for ap in range(2))

    expected = [likelihood(active | each) - likelihood(active & ~each) for each in np.eye(5, dtype=bool)]
    result = Genie()(Observation(y, pilots, 0.5, channel_covariance=covariances), active)
    np.testing.assert_allclose(result.scores[0], expected, atol=1e-3)


def test_gradients_reach_the_signal_and_the_weights():
    y, pilots, covariances = map(torch.tensor, small_problem())
    layer = SpatialLayer().double()

    def evidence(y, weights):
        state = layer.init(y, pilots, 0.5, covariances)
        for _ in range(2):
            state = torch.func.functional_call(layer, {"log_factors": weights}, (state, 1 - torch.eye(2)))
        return state.evidence

    assert torch.autograd.gradcheck(evidence, (5 * y.requires_grad_(), torch.zeros(6).double().requires_grad_()))
    batched = torch.func.vmap(evidence, (0, None))(torch.stack([y, 2 * y]), torch.zeros(6))
    torch.testing.assert_close(batched[1], evidence(2 * y, torch.zeros(6)))


@pytest.mark.parametrize("noise", [1.0, 1e-9])
def test_covariances_tell_apart_devices_that_gains_cannot(noise):
    scene = slots(places(), noise=noise, channel_covariance=outer(places()))
    result = CADSpatial()(scene.observation)
    assert result.warnings == ()
    assert cadtorch.error_rates(result, scene.active)["aer"] < 0.01
    assert best_aer(Genie(), scene) == 0
    assert best_aer(CADBayes(), scene) > 0.1


def test_the_units_do_not_matter():
    volts, plain = (
        slots(scale * places(), 2, noise=scale**2, channel_covariance=outer(scale * places())) for scale in (1e-7, 1)
    )
    small_, usual = (CADSpatial(iterations=5)(each.observation) for each in (volts, plain))
    torch.testing.assert_close(small_.scores, usual.scores, rtol=1e-2, atol=1e-2)
    torch.testing.assert_close(small_.channels / 1e-7, usual.channels, rtol=1e-2, atol=1e-2)


def test_padding_for_fewer_antennas_changes_nothing():
    h = places(aps=1, antennas=3)
    plain = slots(h, 2, channel_covariance=outer(h)).observation
    padded = Observation(
        np.pad(plain.y, [(0, 0)] * 3 + [(0, 4)]),
        plain.pilots,
        1.0,
        antennas=3,
        channel_covariance=outer(np.pad(h, [(0, 0), (0, 0), (0, 4)])),
    )
    torch.testing.assert_close(padded.gains, plain.gains)
    detector = CADSpatial(iterations=4, rank=2)
    torch.testing.assert_close(detector(padded).scores, detector(plain).scores, rtol=1e-3, atol=1e-2)


def test_64_antennas_and_60_db_between_devices_do_not_diverge():
    h = places(1, 80, 64) * np.logspace(0, 3, 80)[:, None]
    scene = slots(h, 2, active=30, channel_covariance=outer(h))
    result = CADSpatial(rank=2)(scene.observation)
    assert cadtorch.error_rates(result, scene.active)["aer_best"] < 0.1
    assert not result.diverged.any()


def test_devices_in_like_directions_do_not_make_a_large_array_swing():
    layout = {"ap_positions": [[0, 0]], "radius_m": 8.0, "gain_law": "equal", "static": True, "snr_db": -5.0}
    sizes = {"antennas": 64, "devices": 300, "active": 40, "pilot_length": 6}
    scene = small(**layout, **sizes, rician_k_db=20.0, wavelength_m=0.1).sample(3, 101)
    assert cadtorch.error_rates(CADSpatial(rank=2)(scene.observation), scene.active)["aer"] < 0.25


def test_independent_antennas_are_detected_as_well_as_by_cad_bayes():
    scene = small(active=20, antennas=4).sample(24)
    assert best_aer(CADSpatial(), scene) < 1.1 * best_aer(CADBayes(), scene)
    assert "no channel_covariance" in CADSpatial(iterations=1)(scene.observation).warnings[0]


def test_stale_covariances_are_noticed_and_trusted_less():
    now = 0.6**0.5 * places() + 0.4**0.5 * places(seed=5)
    scene = slots(3 * now, 32, active=12, length=8, channel_covariance=outer(3 * places()))
    result, trusting = CADSpatial()(scene.observation), CADSpatial()
    for layer in trusting.layers:
        layer.log_factors[5] = -30
    assert "stale" in result.warnings[0]
    assert 0.1 < result.staleness.mean() < 0.4
    rates = [cadtorch.error_rates(each, scene.active)["aer_best"] for each in (result, trusting(scene.observation))]
    assert rates[0] < 0.8 * rates[1]


def test_an_overload_is_not_taken_for_stale_covariances():
    h = places(devices=400)
    assert CADSpatial()(slots(h, 2, active=120, channel_covariance=outer(h)).observation).warnings == ()


def test_relayed_evidence_travels_two_hops_and_is_not_counted_twice():
    h = places() * np.array([1, 0, 0])[:, None, None]  # only the first AP hears anything
    seen = slots(h, 1, active=3, channel_covariance=outer(h)).observation
    line = Observation(seen.y, seen.pilots, 1.0, channel_covariance=outer(h), adjacency=np.eye(3, k=1))
    assert CADSpatial(relay=0.0)(line).ap_scores[0, 2].abs().max() == 0
    assert torch.equal(CADSpatial()(line).ap_scores[0, 2] > 1, CADSpatial()(line).ap_scores[0, 0] > 1)
    torch.testing.assert_close(CADSpatial()(seen).scores, CADSpatial(relay=0.0)(seen).scores, rtol=1e-3, atol=1e-2)
    assert CADSpatial()(line).fronthaul_bytes.tolist() == [24 * 4 * 60 * 4]


def test_a_prior_and_memory_are_used():
    keys = {"rician_k_db": 10.0, "static": True, "stay": 0.9, "pilot_length": 3, "active": 15, "snr_db": 0.0}
    scene, detector = small(**keys).sample(12), CADSpatial(iterations=10)
    alone = cadtorch.Scene(scene.observation.allowing(stay=False), scene.active)
    assert best_aer(detector, scene) < 0.8 * best_aer(detector, alone)
    sure = alone.observation.allowing(prior=scene.active.double())
    assert torch.equal(detector(sure).detected, scene.active)


def test_the_genie_of_a_large_signal_says_that_it_is_approximate():
    h = places(1, 20, 64)
    scene = slots(h, 1, active=4, length=17, channel_covariance=outer(h))
    result = Genie()(scene.observation, scene.active)
    assert torch.equal(result.detected, scene.active)
    assert "no strict bound" in result.warnings[0]


def spoiled(change):
    covariances = outer(places())
    covariances[2, 17] = change(covariances[2, 17])
    return covariances


@pytest.mark.parametrize(
    ("covariances", "message"),
    [
        (spoiled(np.triu), r"AP 2 and device 17 \(counting from 0\) is not Hermitian"),
        (spoiled(lambda r: r - 0.1 * np.eye(6)), "AP 2 and device 17 .* not positive semidefinite"),
        (spoiled(np.negative), "AP 2 and device 17 .* not positive semidefinite"),
        (spoiled(lambda r: r * np.nan), "AP 2 and device 17 .* NaN"),
        (np.stack([outer(places()), spoiled(np.triu)]), "AP 2 and device 17 in scene 1"),
        (outer(places()).swapaxes(0, 1), r"\[aps, devices, antennas, antennas\] = \[3, 60, 6, 6\]"),
    ],
)
def test_a_faulty_covariance_names_its_link(covariances, message):
    with pytest.raises(InputError, match=message):
        slots(places(), 2, channel_covariance=covariances)


def test_a_matlab_file_with_the_antennas_first_is_read(tmp_path):
    seen = slots(places(antennas=5), 2, length=7).observation
    arrays = {"y": seen.y.numpy(), "pilots": seen.pilots.numpy(), "noise_power": 1.0}
    scipy.io.savemat(tmp_path / "own.mat", arrays | {"R": outer(places(antennas=5)).transpose(2, 3, 1, 0)})
    read = read_scene(tmp_path / "own.mat", variables={"channel_covariance": "R"}).observation
    np.testing.assert_allclose(read.channel_covariance[1], outer(places(antennas=5)), atol=1e-9)


def test_covariances_too_large_for_a_file_are_left_out_with_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr("cadtorch.io.writers.export._COVARIANCE_BYTES", 10**5)
    write_scene(tmp_path / "still.npz", still := small(rician_k_db=3.0, static=True).sample(3))
    read = read_scene(tmp_path / "still.npz").observation
    torch.testing.assert_close(read.channel_covariance, still.observation.channel_covariance)
    with pytest.warns(UserWarning, match="leaves out channel_covariance"):
        write_scene(tmp_path / "moving.npz", small(rician_k_db=3.0).sample(3))


def likeness(learned, h):
    """The share of each device's learned power that lies along its true channels."""
    along = np.einsum("bnm,bnmk,bnk->bn", h.conj(), learned, h).real / (abs(h) ** 2).sum(-1)
    return along.sum(0) / np.trace(learned, 0, 2, 3).real.sum(0)


@pytest.mark.slow
def test_covariances_are_learned_stored_and_learned_again_after_a_move(tmp_path):
    h, learner, volts = places(), CovarianceLearner(), 1e-6

    def taken(h, scenes, seed):
        return slots(volts * h, scenes, active=8, length=8, seed=seed, noise=volts**2)

    learner.add(taken(h, 100, 3).observation)
    assert likeness(learner.channel_covariance.numpy(), h).min() > 0.7
    assert np.median(learner.gains.numpy() / volts**2 / (abs(h) ** 2).mean(-1)) == pytest.approx(1, abs=0.1)
    assert learner.warnings == ()
    learner.save(tmp_path / "gains.npz")

    again = CovarianceLearner(tmp_path / "gains.npz")
    np.testing.assert_array_equal(again.channel_covariance, learner.channel_covariance)
    h[:, :5] = places(seed=7)[:, :5]
    again.add(taken(h, 60, 4).observation)
    assert likeness(again.channel_covariance.numpy(), h).min() > 0.6
    assert again.slots == 160
    assert again.warnings[0].startswith("5 time(s)")
    test = taken(h, 8, 5)
    assert best_aer(CADSpatial(), cadtorch.Scene(again.apply(test.observation), test.active)) < 0.01


def test_noise_is_seldom_taken_for_a_device():
    learner = CovarianceLearner()
    learner.add(slots(places(), 40, active=0).observation)
    assert learner.never_active.float().mean() > 0.9


def test_learned_gains_leave_no_true_covariance_behind():
    seen, learner = small(rician_k_db=10.0, static=True).sample(6).observation, cadtorch.GainLearner()
    learner.add(seen)
    assert learner.apply(seen).channel_covariance is None


@pytest.mark.slow
def test_the_command_learns_covariances_and_goes_on_from_their_file(cli):
    np.save("survey.npy", places())
    keys = ["scenario=measured", "scenario.channels=survey.npy", "scenario.static=true", "scenario.pilot_length=8"]
    keys += ["scenario.active=8", "neighbors=3", "detector=cad_spatial", "scenes=4", "threshold=auto"]
    (first,) = cli.evaluate(*keys, "learn_gains=true", "learning_slots=60", out="first")
    (used,) = cli.evaluate(*keys, "learn_gains=first/gains.npz", "learning_slots=0")
    assert first["aer"] == used["aer"] < 0.05
    assert cli.evaluate(*keys, "learn_gains=first/gains.npz", "learning_slots=6")[0]["learned_from_slots"] == 66


def test_joint_remembers_at_a_central_unit():
    scene = small(static=True, stay=0.8, data_symbols=4).sample(3)
    assert best_aer(cadtorch.Joint(iterations=8, rounds=2, fronthaul=cadtorch.Fronthaul(dead_aps=[0])), scene) < 0.1
