"""Unroll CAD from five layers, and train it in a plain PyTorch loop. The argument sets the steps."""

import sys

import torch
from torch import nn

import cadtorch

STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 150
scenario = cadtorch.scenarios.urban(aps=7, devices=200, active=40, pilot_length=14, radius_m=1000.0)
layers = nn.ModuleList(cadtorch.nn.CADLayer() for _ in range(5))
adjacency = 1 - torch.eye(7)


def logits(scene):
    """Each device's log SNR, summed over the APs."""
    seen = scene.observation
    state = layers[0].init(seen.y, seen.pilots, seen.noise_power)
    for layer in layers:
        state = layer(state, adjacency)
    return state.snr.sum(1).log()


test = scenario.sample(64)
print("Before:", cadtorch.error_rates(logits(test), test.active)["aer_best"])
optimizer = torch.optim.Adam(layers.parameters(), lr=0.03)
for step in range(STEPS):
    scene = scenario.sample(4, start=4 * step, stream="train")
    optimizer.zero_grad()
    nn.functional.binary_cross_entropy_with_logits(logits(scene), scene.active.float()).backward()
    optimizer.step()
print("After:", cadtorch.error_rates(logits(test), test.active)["aer_best"])
