"""Learn the pilots: gradients pass from the loss through the detector and the simulator to the pilot matrix.

python examples/learn_pilots.py [STEPS]
"""

import sys

import torch

import cadtorch

STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 300
TEST_SCENES = max(8, 2 * STEPS)
LENGTH, DEVICES = 8, 64


def network(pilots):
    """The scenario scales every pilot to the same energy, so louder pilots gain nothing."""
    sizes = {"devices": DEVICES, "pilot_length": LENGTH, "active": 16, "aps": 3, "radius_m": 700.0}
    return cadtorch.scenarios.urban(pilots=pilots, **sizes)


detector = cadtorch.CAD(iterations=10)
start = torch.randn(LENGTH, DEVICES, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
pilots = start.clone().requires_grad_()
optimizer = torch.optim.Adam([pilots], lr=0.05)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
for step in range(STEPS):
    scene = network(pilots).sample(32, start=32 * step, stream="train")
    optimizer.zero_grad()
    cadtorch.detection_loss(detector, scene).backward()
    optimizer.step()
    schedule.step()

rivals = {"Gaussian": start, "Unit modulus": "unit_modulus", "Zadoff-Chu": "zadoff_chu", "Learned": pilots.detach()}
for name, each in rivals.items():
    scene = network(each).sample(TEST_SCENES)
    rates = cadtorch.error_rates(detector(scene.observation), scene.active)
    print(f"{name} pilots: AER {rates['aer_best']:.4f}")
