"""Detect activity in arrays of your own. Here NumPy stands in for a measurement: python own_tensors.py [scenes]"""

import sys

import numpy as np

import cadtorch

scenes = int(sys.argv[1]) if len(sys.argv) > 1 else 64
aps, antennas, devices, pilot_length, noise_power = 4, 8, 200, 20, 1e-13  # watts
random = np.random.default_rng(0)


def complex_normal(*shape):
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / np.sqrt(2)


pilots = np.exp(2j * np.pi * random.random((pilot_length, devices)))
active = random.random((scenes, devices)) < 0.1
gains = noise_power * 10 ** random.uniform(-2, 1, (aps, devices))
channels = np.sqrt(gains * active[:, None])[..., None] * complex_normal(scenes, aps, devices, antennas)
y = pilots @ channels + np.sqrt(noise_power) * complex_normal(scenes, aps, pilot_length, antennas)

observation = cadtorch.Observation(y, pilots, noise_power, ap_positions=[[0, 0], [0, 300], [300, 0], [300, 300]])
result = cadtorch.CAD()(observation)
print("Found in the first scene:", result.detected[0].nonzero()[:, 0].tolist())

# Where the truth is known, detectors can be compared on the same scenes.
print(cadtorch.compare([cadtorch.CAD(), cadtorch.MLLocal()], cadtorch.Scene(observation, active)))
