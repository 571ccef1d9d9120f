"""Set-ups drawn at random, on which decision rules are judged. Tune on one seed, and report on another."""

import math
from dataclasses import replace
from typing import Any

import torch

from cadtorch._core.scene import Scene
from cadtorch.scenarios import Scenario
from cadtorch.scenarios.mixture import Dice

SCENES = 24
_LEAST_SENT = 100
"""Active devices in all scenes of a set-up. With fewer, one miss moves the AER by more than the targets allow."""
_MOST_SCENES = 64
_PILOTS = {
    "gaussian": 4,
    "qpsk": 1,
    "unit_modulus": 1,
    "dft": 1,
    "hadamard": 1,
    "zadoff_chu": 1,
    "gold": 1,
}
_EFFECTS = {
    "none": 10,
    "delay": 1,
    "offset": 1,
    "rician": 1,
    "correlation": 1,
    "adc": 1,
    "noise": 1,
    "strangers": 2,
}


def _gains(dice: Dice) -> dict[str, Any]:
    laws: dict[str, dict[str, Any]] = {
        "equal": {"gain_law": "equal"},
        "uniform": {"gain_law": "uniform", "spread_db": dice.between(5, 25)},
        "power_control": {"power_control": dice.between(0.7, 1)},
        "near_far": {"power_control": dice.between(0, 0.5)},
    }
    return laws[dice.pick(dict.fromkeys(laws, 1))]


def _effect(name: str, dice: Dice) -> dict[str, Any]:
    effects: dict[str, dict[str, Any]] = {
        "delay": {"max_delay": dice.count(1, 2)},
        "offset": {"max_cfo": dice.size(0.15, 0.5)},
        "rician": {"rician_k_db": dice.between(-3, 10)},
        "correlation": {"angular_spread_deg": dice.size(10, 40)},
        "adc": {"adc_bits": dice.count(2, 4)},
        "noise": {"noise_error_db": dice.between(-3, 3)},
    }
    return effects.get(name, {})


def random_scenario(dice: Dice, effect: str = "none") -> Scenario:
    """1 to 12 APs with 2 to 24 antennas, at -10 to 20 dB, from one active device to overload."""
    aps, devices, length, antennas = dice.count(1, 12), dice.count(100, 400), dice.count(10, 28), dice.count(2, 24)
    overload = min(2 * length * math.sqrt(antennas), devices / 3)
    return Scenario(
        aps=aps,
        layout=dice.pick({"hexagonal": 1, "random": 1}),
        radius_m=400 * math.sqrt(aps) * dice.size(0.7, 1.2),
        devices=devices,
        active=round((dice.size if dice.chance(0.6) else dice.between)(1, overload)),
        pilot_length=length,
        antennas=antennas,
        snr_db=dice.between(-10, 20),
        pilots=dice.pick(_PILOTS),
        **_gains(dice),
        **_effect(effect, dice),
    )


def with_strangers(scene: Scene, scenario: Scenario, count: int, seed: int) -> Scene:
    """The same scenes, in which `count` more transmitters send pilots that the receiver does not know."""
    others = replace(scenario, pilots="gaussian", active=count, snr_db=scenario.snr_db + 40)
    signal = others.sample(len(scene), seed + 1).observation.y
    assert signal is not None and scene.observation.y is not None
    return replace(scene, observation=scene.observation.replace(y=scene.observation.y + signal / 100))


def random_scenes(seed: int, index: int, *, nobody: bool = False) -> tuple[Scenario, Scene]:
    """One set-up with its scenes. Half of the set-ups keep no serving APs, and so are read out blind."""
    dice = Dice(seed, index, "set-up")
    effect = dice.pick(_EFFECTS)
    scenario, scene_seed = random_scenario(dice, effect), int(dice.random.integers(2**30))
    count = min(max(SCENES, _LEAST_SENT // (scenario.active or 1)), _MOST_SCENES)
    scenario = replace(scenario, active=0) if nobody else scenario
    with torch.no_grad():
        scene = scenario.sample(count, scene_seed)
    observation = scene.observation.allowing(angular_spread_deg=0)
    scene = replace(scene, observation=observation.replace(serving_ap=None) if dice.chance(0.5) else observation)
    if effect == "strangers" and not nobody:
        scene = with_strangers(scene, scenario, dice.count(2, 15), scene_seed)
    return scenario, scene
