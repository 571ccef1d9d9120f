"""The scores of each detector away from its defaults. Run in a release's tree, it prints that release's record."""

import json

import torch

import cadtorch
from cadtorch.detectors import DETECTORS

SIZES = {"aps": 4, "devices": 24, "active": 5, "pilot_length": 8, "antennas": 4, "radius_m": 700.0}
EFFECTS = {
    "plain": {},
    "delay": {"max_delay": 2},
    "cfo": {"max_cfo": 0.5},
    "tone": {"tone_db": 20.0},
    "spread": {"angular_spread_deg": 10.0},
    "dft": {"pilots": "dft"},
}
FAULTS = {
    "loss": {"link_loss": 0.3},
    "late": {"delay": 1},
    "dead": {"dead_aps": 1},
    "bits": {"bits": 6},
    "budget": {"budget_kb": 2.0},
}
COOPERATIVE = ("cad", "cad_bayes", "ml_diffusion", "unrolled", "unrolled_net")
OPTIONS = {
    "adaptive": ("cad", {"step": "adaptive"}),
    "random": ("cad", {"gradient_probability": 0.5, "random_neighbor": True}),
    "consensus": ("cad", {"consensus_rounds": 2}),
    "gains": ("unrolled_net", {"knows": "gains"}),
    "association": ("unrolled_net", {"knows": "association"}),
    "skipping": ("unrolled_net", {"gradient_probability": 0.5}),
}


def cases():
    """For each name, the detector's name, its arguments and the scenario's."""
    found = {label: (name, options, {}) for label, (name, options) in OPTIONS.items()}
    for name in (*COOPERATIVE, "cad_central", "ml_local", "ml_cell", "ml_central"):
        found |= {f"{name} {label}": (name, {}, effect) for label, effect in EFFECTS.items()}
    for name in COOPERATIVE:
        for label, fault in FAULTS.items():
            found[f"{name} {label}"] = (name, {"fronthaul": cadtorch.Fronthaul(**fault)}, {})
    return found


def outcome(case):
    """The scores of one scene, and then the bytes sent."""
    name, options, effect = cases()[case]
    observation = cadtorch.scenarios.urban(**SIZES, **effect).sample(1, 7).observation.to(precision=torch.float64)
    result = DETECTORS[name](iterations=10, neighbors=3, **options)(observation)
    return [float(f"{each:.6g}") for each in result.scores[0].tolist()] + [int(result.fronthaul_bytes[0])]


if __name__ == "__main__":
    print("{\n" + ",\n".join(f" {json.dumps(case)}: {json.dumps(outcome(case))}" for case in cases()) + "\n}")
