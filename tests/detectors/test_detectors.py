"""What must hold for every detector."""

import pytest
import torch

import cadtorch
from cadtorch import InputError

from helpers import RUNNABLE, make, remade, run, small

every = pytest.mark.parametrize("name", RUNNABLE)


def assert_close(first, second, tolerance=1e-4):
    torch.testing.assert_close(first, second, rtol=tolerance, atol=tolerance)


@pytest.fixture(scope="module")
def scene():
    return small().sample(4, seed=1)


def in_float64(observation):
    return remade(observation, y=observation.y.to(torch.complex128), gains=observation.gains.double())


@every
def test_units_change_no_decision(name, scene):
    observation, detector = scene.observation, make(name)
    watts = remade(observation, y=observation.y * 1e-13**0.5, noise_power=1e-13, gains=observation.gains * 1e-13)
    assert torch.equal(run(detector, scene, watts).detected, run(detector, scene).detected)


@every
def test_pilot_power_and_noise_per_ap_change_nothing(name, scene):
    observation, detector = in_float64(scene.observation), make(name)
    scale, noise = torch.linspace(0.1, 3, 60).double(), torch.tensor([1e-3, 1, 5, 2, 40]).double()
    other = remade(
        observation,
        y=observation.y * noise.sqrt()[:, None, None],
        noise_power=noise,
        pilots=observation.pilots * scale,
        gains=observation.gains * noise[:, None] / scale**2,
    )
    assert_close(run(detector, scene, other).scores, run(detector, scene, observation).scores, 1e-3)


@every
def test_relabelling_devices_permutes_the_scores(name, scene):
    observation, detector = in_float64(scene.observation), make(name)
    order = torch.randperm(60, generator=torch.Generator().manual_seed(0))
    parts = {key: getattr(observation, key)[..., order] for key in ("pilots", "gains", "serving_ap")}
    shuffled = cadtorch.scenarios.Scene(remade(observation, **parts), scene.active[:, order])
    assert_close(run(detector, shuffled).scores, run(detector, scene, observation).scores[:, order])


@every
def test_a_scene_depends_on_neither_its_batch_nor_the_chunks(name, scene):
    observation = in_float64(scene.observation)
    whole = run(make(name), scene, observation)
    chunked = run(make(name, memory_mb=0.001), scene, observation)
    alone = run(make(name), cadtorch.scenarios.Scene(observation[2:3], scene.active[2:3]))
    assert_close(chunked.ap_scores, whole.ap_scores)
    assert_close(alone.scores, whole.scores[2:3])
    assert_close(alone.threshold, whole.threshold[2:3])


@every
def test_a_detector_gets_only_what_it_declares(name, scene):
    detector = make(name)
    visible = detector.prepare(scene.observation, detector.graph(scene.observation))[0]
    assert (visible.gains is not None) == (detector.knows in ("gains", "covariances", "truth"))
    assert (visible.serving_ap is not None) == (detector.knows != "nothing")


EDGES = {
    "one AP": {"aps": 1},
    "one antenna": {"antennas": 1},
    "one symbol": {"pilot_length": 1},
    "one device": {"devices": 1, "active": 1},
    "nobody": {"active": 0},
    "everybody": {"active": 60},
    "long pilots": {"devices": 12, "pilot_length": 20},
    "80 dB": {"snr_db": 80.0},
    "-30 dB": {"snr_db": -30.0},
    "near and far": {"power_control": 0.0, "snr_db": 30.0},
    "hadamard": {"pilots": "hadamard"},
}


@every
@pytest.mark.parametrize("edge", [*EDGES, "zero gains", "zero y"])
def test_edge_cases_give_finite_scores(name, edge):
    scene = small(**EDGES.get(edge, {})).sample(2)
    observation = scene.observation
    changes = {"zero gains": {"gains": 0 * observation.gains}, "zero y": {"y": 0 * observation.y}}.get(edge, {})
    result = run(make(name), scene, remade(observation, **changes))
    assert result.scores.shape == scene.active.shape
    if name != "genie":  # the result has 0 in place of NaN, so look at what the detector itself gave
        *_, last = make(name).iterate(remade(observation, **changes))
        assert last.ap_scores.isfinite().all() or result.diverged.any()
    assert result.threshold.isfinite().all()
    if name in ("cad", "ml_local", "unrolled", "unrolled_net", "cad_bayes", "ml_central"):
        assert not result.diverged.any()
        if edge in ("nobody", "zero y"):
            assert result.detected.float().mean() <= 0.03
        if edge in ("long pilots", "80 dB"):
            assert cadtorch.error_rates(result, scene.active)["aer_best"] <= 0.02


@every
def test_unequal_antennas_and_changing_pilots(name):
    scenes = [small(aps=2).sample(1, seed) for seed in (0, 1)]
    parts = [in_float64(each.observation) for each in scenes]
    mask = torch.arange(6) < torch.tensor([6, 3])[:, None, None]
    joined = remade(
        parts[0],
        **{key: torch.cat([getattr(each, key) for each in parts]) for key in ("gains", "serving_ap")},
        y=torch.cat([each.y for each in parts]) * mask,
        pilots=torch.stack([each.pilots for each in parts]),
        antennas=[6, 3],
    )
    together = run(make(name), cadtorch.scenarios.Scene(joined, torch.cat([each.active for each in scenes])))
    second = run(make(name), scenes[1], remade(parts[1], y=parts[1].y * mask, antennas=[6, 3]))
    assert_close(together.scores[1:], second.scores)
    if name in ("ml_local", "nnls"):
        short = cadtorch.Observation(parts[1].y[:, 1:, :, :3], parts[1].pilots, 1.0)
        assert_close(together.ap_scores[1, 1], make(name)(short).scores[0])


@pytest.mark.parametrize(
    ("name", "missing", "message"),
    [
        ("cad_bayes", {"gains": None}, "needs gains"),
        ("ml_central", {"gains": None}, "needs gains"),
        ("ml_cell", {"gains": None, "serving_ap": None}, "needs the association"),
        ("amp_cell", {"y": None, "covariance": torch.eye(10).expand(4, 5, 10, 10), "antennas": 6}, "raw signals"),
        ("cad", {"ap_positions": None}, "ap_positions or adjacency"),
        ("genie", {}, "needs the truth"),
    ],
)
def test_a_detector_names_what_it_lacks(name, missing, message, scene):
    with pytest.raises(InputError, match=message):
        make(name, neighbors=3)(remade(scene.observation, **missing))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": torch.full((5, 10, 6), torch.nan)}, "y holds NaN"),
        ({"pilots": torch.ones(9, 60)}, "pilot_length = 10"),
        ({"pilots": torch.zeros(10, 60)}, "column of zeros"),
        ({"noise_power": 0}, "noise_power must be above 0"),
        ({"noise_power": [1, 2]}, "each of 5 APs"),
        ({"noise_power": 1e-20}, "same linear units"),
        ({"gains": -torch.ones(5, 60)}, "not dB"),
        ({"gains": torch.ones(60, 5)}, "gains has shape"),
        ({"serving_ap": torch.full((60,), 5)}, "one of the 5 APs"),
        ({"adjacency": torch.ones(4, 4)}, "adjacency has shape"),
    ],
)
def test_bad_observations_name_the_cause(changes, message, scene):
    with pytest.raises(InputError, match=message):
        remade(scene.observation, **changes)


def test_nan_inside_a_detector_is_reported_as_divergence(scene):
    class Broken(cadtorch.Detector):
        def detect(self, observation, links):
            scores = torch.ones(observation.scenes, observation.aps, observation.devices)
            scores[1, 0, 0] = torch.nan
            yield cadtorch.Estimate(scores)

    result = Broken()(scene.observation)
    assert result.diverged.tolist() == [False, True, False, False]
    assert result.ap_scores.isfinite().all()


def test_work_past_the_memory_limit_is_refused(scene, monkeypatch):
    with pytest.raises(InputError, match=r"would need about [\d,.]+ GB"):
        cadtorch.scenarios.urban(devices=10**10)
    monkeypatch.setenv("CADTORCH_MEMORY_GB", "0.00001")
    with pytest.raises(InputError, match="CAD on one scene would need"):
        cadtorch.CAD()(scene.observation)
