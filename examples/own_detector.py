"""Train a detector of your own in a plain loop, reload it, and compare it with CAD. The argument sets the steps."""

import sys

import torch
from torch import nn

import cadtorch


class Mine(cadtorch.Detector):
    def __init__(self, width: int = 8, **options):  # options: neighbors, fronthaul and the like
        super().__init__(**options)
        self.head = nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 1))

    def detect(self, observation, links):
        likelihood = cadtorch.Likelihood(observation)
        gamma = likelihood.start()
        a, q = likelihood(gamma)
        logits = self.head(torch.stack([gamma.log(), (q / a).log()], -1))[..., 0]
        yield cadtorch.Estimate(logits.sigmoid(), logits=logits)


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    torch.manual_seed(0)
    scenario, mine = cadtorch.scenarios.urban(), Mine(width=16)
    optimizer = torch.optim.Adam(mine.parameters(), lr=0.03)
    for scene in cadtorch.training.SceneDataset(scenario, steps):
        optimizer.zero_grad()
        cadtorch.detection_loss(mine, scene).backward()
        optimizer.step()

    cadtorch.save_detector(mine, "mine.safetensors")
    loaded = cadtorch.load_detector("mine.safetensors", Mine)
    observation = scenario.sample(1).observation
    assert torch.equal(loaded(observation).scores, mine(observation).scores)
    print(cadtorch.compare({"CAD": cadtorch.CAD(), "Mine": loaded}, scenario, scenes=min(steps, 64)))
