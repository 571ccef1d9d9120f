"""The cases that ranks run with shared APs, and that one process runs whole."""

from functools import cache, partial

import numpy as np
import torch

import cadtorch
from cadtorch import CAD, CADBayes, CADPaper, Fronthaul, MLDiffusion, MLLocal, Unrolled, UnrolledNet, scenarios

SIZES = {"aps": 9, "devices": 40, "active": 8, "pilot_length": 8, "antennas": 4, "radius_m": 900.0}
OWNERS = {2: [0, 1, 0, 0, 1, 0, 0, 1, 0], 3: [2, 0, 0, 2, 0, 0, 1, 0, 2]}
"""Uneven and interleaved, down to a rank with one AP."""


def own_aps(rank, size):
    return np.flatnonzero(np.array(OWNERS[size]) == rank)


@cache
def given(bare=False, association=False, ring=False, covariance=False, unknown_noise=False, **changes):
    """The whole network, with a noise power of its own at each AP."""
    scene = scenarios.urban(**SIZES | changes).sample(3, start=4).observation
    known = {} if bare else {"serving_ap": scene.serving_ap} if association else {"gains": scene.gains}
    known |= {"channel_covariance": scene.channel_covariance.cdouble()} if "rician_k_db" in changes else {}
    signal = {"covariance": scene.y @ scene.y.mH / 4, "antennas": 4} if covariance else {"y": scene.y}
    links = {"adjacency": np.roll(np.eye(9), 1, 1)} if ring else {"ap_positions": scene.ap_positions}
    noise, allowed = "auto" if unknown_noise else np.linspace(0.8, 1.3, 9), scene.allowances.stated()
    whole = cadtorch.Observation(
        pilots=scene.pilots, noise_power=noise, first_scene=4, **signal | known | links | allowed
    )
    return whole.to(precision=torch.float64)


def own_part(whole, aps):
    """As a user would make it, from this rank's arrays alone."""
    arrays = {
        name: value[:, aps]
        for name in ("y", "covariance", "gains", "channel_covariance")
        if (value := getattr(whole, name)) is not None
    }
    noise = "auto" if whole.noise_power is None else whole.noise_power[aps]
    arrays |= {"noise_power": noise, "antennas": whole.antennas[aps], "pilots": whole.pilots}
    arrays |= {} if whole.ap_positions is None else {"ap_positions": whole.ap_positions[aps]}
    own = cadtorch.Observation(**arrays | {"first_scene": 4} | whole.allowances.stated())
    serving = whole.serving_ap if whole.gains is None else None
    return cadtorch.share_aps(own.to(precision=torch.float64), aps, adjacency=whole.adjacency, serving_ap=serving)


class Gossip(cadtorch.Detector):
    """A user's own, through `links` alone."""

    topology = "decentralised"

    def detect(self, observation, links):
        likelihood, inbox = cadtorch.Likelihood(observation), None
        a, q = likelihood(likelihood.start())
        scores = q / a
        links.plan(3)
        for t in range(3):
            inbox = links.exchange(t, scores, inbox)
            scores = scores + 0.1 * inbox.total(inbox.table)
            yield cadtorch.Estimate(scores, fronthaul_bytes=(t + 1) * links.bytes_per_round())


class Peeker(Gossip):
    def detect(self, observation, links):
        for estimate in super().detect(observation, links):
            yield estimate._replace(ap_scores=estimate.ap_scores + estimate.ap_scores.amax(1, keepdim=True))


class OwnThreshold(Gossip):
    def auto_threshold(self, readout):
        return readout.estimate.ap_scores.mean((1, 2))


class Learner(Gossip):
    def detect(self, observation, links):
        weight = torch.ones((), requires_grad=True)
        return (each._replace(ap_scores=weight * each.ap_scores) for each in super().detect(observation, links))


DETECTORS = {
    "cad": partial(CAD, iterations=6),
    "cad_paper": partial(CADPaper, iterations=6, gradient_probability=0.7),
    "cad_bayes": partial(CADBayes, iterations=6),
    "ml_diffusion": partial(MLDiffusion, iterations=3, rounds=2),
    "ml_local": partial(MLLocal, iterations=3, consensus_rounds=2),
    "unrolled": partial(Unrolled, iterations=4),
    "unrolled_net": partial(UnrolledNet, iterations=4),
    "own": Gossip,
}
FAULTS = {
    "perfect": Fronthaul(),
    "faulty": Fronthaul(link_loss=0.3, delay=1, dead_aps=2, bits=4, keep=0.5),
    "budget": Fronthaul(budget_kb=3, link_loss=0.2, delay=1, dead_aps=[6]),
}
CASES = {
    f"{name}, {state}": (partial(detector, fronthaul=fronthaul), {})
    for name, detector in DETECTORS.items()
    for state, fronthaul in FAULTS.items()
} | {
    f"{name}, {effect}": (DETECTORS[name], changes)
    for name in ("cad", "cad_bayes", "unrolled_net")
    for effect, changes in {"delays": {"max_delay": 2}, "offsets": {"max_cfo": 0.4}}.items()
}
CASES |= {
    "cad, blind": (partial(CAD, iterations=4, consensus_rounds=2, fronthaul=Fronthaul(dead_aps=[6])), {"bare": True}),
    "cad, budget with no loss": (partial(CAD, iterations=6, fronthaul=Fronthaul(budget_kb=3)), {}),
    "cad, one-way ring": (DETECTORS["cad"], {"ring": True, "covariance": True}),
    "cad, in chunks": (partial(CAD, iterations=3, memory_mb=0.2, fronthaul=FAULTS["faulty"]), {}),
    "cad, unknown noise": (partial(CAD, iterations=3), {"bare": True, "unknown_noise": True, "active": 1}),
    "cad, noise alone": (partial(CAD, iterations=3), {"active": 0}),
    "cad, directions and tones": (partial(CAD, iterations=2), {"angular_spread_deg": 10, "tone_db": 3}),
    "cad, diverging": (partial(CADPaper, iterations=4, step_size=50.0), {}),
    "unrolled_net, blind": (DETECTORS["unrolled_net"], {"bare": True}),
    "unrolled_net, gains": (partial(UnrolledNet, iterations=3, knows="gains"), {}),
    "unrolled_net, relay": (lambda: UnrolledNet(iterations=2, rounds=2, pretrained=False).requires_grad_(False), {}),
    "unrolled_net, handed over": (
        partial(UnrolledNet, iterations=2, knows="association", fronthaul=Fronthaul(dead_aps=3)),
        {"association": True},
    ),
    "ml_cell": (partial(cadtorch.MLCell, iterations=1), {"association": True}),
    "amp_cell": (partial(cadtorch.AMPCell, iterations=3), {}),
    "cad_spatial": (partial(cadtorch.CADSpatial, iterations=4, rank=1), {"rician_k_db": 3.0}),
    "cad, Doppler": (partial(CAD, iterations=3), {"max_doppler": 0.5}),
    "nnls": (partial(cadtorch.NNLS, iterations=3), {}),
}

SCENARIOS = {
    name: SIZES | changes
    for name, changes in {
        "urban": {},
        "equal, on a torus": {"gain_law": "equal", "layout": "random", "wrap_m": 900.0, "rician_k_db": 3.0},
        "uniform, static": {"gain_law": "uniform", "static": True, "active": None, "activity": 0.2},
        "late": {"max_delay": 2, "max_cfo": 0.3, "tone_db": 3.0, "angular_spread_deg": 10.0, "power_control": 0.5},
        "subcarriers": {"subcarrier_spacing_hz": 1e5, "max_delay_s": 1e-6, "adc_bits": 3, "pilots": "dft"},
        "fading": {"max_doppler": 0.5, "rician_k_db": 3.0, "wavelength_m": 50.0},
        "given": {"ap_positions": np.arange(18.0).reshape(9, 2) ** 2, "fading": np.exp(1j * np.eye(4))},
    }.items()
}


def _shared_urban(**changes):
    return lambda *_: scenarios.urban(**SIZES | changes).sample(1, share_aps=True)


def _alone(**changes):
    whole = given()
    return cadtorch.Observation(**{"y": whole.y[:, :1], "pilots": whole.pilots, "noise_power": 1.0} | changes)


REFUSED = {
    "CADCentral is central": lambda shared, _: cadtorch.CADCentral()(shared),
    "MLCentral is central": lambda shared, _: cadtorch.MLCentral()(shared),
    "detector.tolerance": lambda shared, _: CAD(tolerance=0.01)(shared),
    "Peeker gives scores that depend on APs that no link reaches": lambda shared, _: Peeker()(shared),
    "same auto_threshold": lambda shared, _: OwnThreshold()(shared),
    "Gradients do not cross ranks": lambda shared, _: Learner()(shared),
    "Learning gains": lambda shared, _: cadtorch.learn_gains(shared),
    "check_fit": lambda shared, _: cadtorch.check_fit(shared),
    "detection_loss": lambda shared, _: cadtorch.detection_loss(CAD(), cadtorch.Scene(shared, torch.ones(3, 40))),
    "not been shared yet": lambda shared, _: cadtorch.share_aps(shared),
    "same pilots": lambda _, rank: cadtorch.share_aps(_alone(pilots=given().pilots.roll(rank, 1))),
    "same first_scene": lambda _, rank: cadtorch.share_aps(_alone(first_scene=rank)),
    "same serving_ap": lambda _, rank: cadtorch.share_aps(_alone(), serving_ap=torch.full((40,), rank)),
    "must name each of the APs": lambda *_: cadtorch.share_aps(_alone(), [0]),
    "in rising order": lambda *_: cadtorch.share_aps(_alone(), slice(1)),
    "Give them to share_aps": lambda *_: cadtorch.share_aps(_alone(serving_ap=torch.zeros(40))),
    "an AP for each": _shared_urban(aps=1),
    "scenario.gains_db": _shared_urban(gains_db=np.zeros((40, 9))),
    "scenario.path_loss": _shared_urban(path_loss=lambda geometry, _: geometry.distance_m / 100),
}

COMMAND = [
    *(f"scenario.{key}={value}" for key, value in SIZES.items()),
    *("detectors=[cad,amp_cell]", "detector.iterations=4", "fronthaul.link_loss=0.2", "fronthaul.dead_aps=1"),
    *("errors=5", "batch_size=4", "calibration_scenes=4", "precision=float64"),
]
