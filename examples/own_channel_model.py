"""A factory hall with your own positions, path loss and fading.

Each function is called once for each scene, with a NumPy generator that is seeded for that scene.
"""

import numpy as np

import cadtorch

ANTENNAS = 8
AISLES_M = np.array([-30.0, -10.0, 10.0, 30.0])


def along_aisles(devices, generator):
    """[devices, 2], in metres."""
    return np.stack([generator.uniform(-60, 60, devices), generator.choice(AISLES_M, devices)], axis=1)


def through_a_wall(geometry, generator):
    """[aps, devices], in dB. A wall at x = 0 takes 15 dB from the links that cross it."""
    crosses = np.outer(geometry.ap_positions[:, 0], geometry.device_positions[:, 0]) < 0
    return 22 * np.log10(geometry.distance_m / 20) + 15 * crosses


def nakagami(geometry, generator):
    """[aps, devices, antennas], with a mean power of 1."""
    shape = (*geometry.distance_m.shape, ANTENNAS)
    return np.sqrt(generator.gamma(3, 1 / 3, shape)) * np.exp(2j * np.pi * generator.random(shape))


hall = cadtorch.scenarios.urban(
    ap_positions=[(x, y) for x in (-45, -15, 15, 45) for y in (-20, 20)],
    devices=200,
    active=40,
    antennas=ANTENNAS,
    min_distance_m=2.0,
    shadowing_db=4.0,
    device_positions=along_aisles,
    path_loss=through_a_wall,
    fading=nakagami,
)
scene = hall.sample(32, seed=0)
for name, detector in {"cad": cadtorch.CAD(), "cad, each AP alone": cadtorch.CAD(neighbors=1)}.items():
    rates = cadtorch.error_rates(detector(scene.observation), scene.active)
    print(f"{name}: AER {rates['aer_best']:.4f}")
