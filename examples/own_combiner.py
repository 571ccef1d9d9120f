"""Put your own combiner and step size into the CAD iteration, and learn them. The argument sets the steps."""

import sys

import torch
from torch import nn

import cadtorch


class Attentive(cadtorch.CAD):
    """Shares the weight among the neighbours by a softmax of their distances, and lets the step size drift."""

    def __init__(self, **options):
        super().__init__(**options)
        self.sharpness = nn.Parameter(torch.tensor(1.0))
        self.log_steps = nn.Parameter(torch.zeros(self.iterations))

    def decide(self, t, now, around, memory):
        usual, memory = super().decide(t, now, around, memory)
        weights = around.inbox.heard * (-self.sharpness * around.distance).exp()  # [scenes, aps, neighbours]
        combiner = weights / weights.sum(-1, keepdim=True).clamp_min(1e-9)
        return usual._replace(combiner=combiner, step_size=usual.step_size * self.log_steps[t].exp()), memory


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    scenario, attentive = cadtorch.scenarios.urban(), Attentive(iterations=5)
    optimizer = torch.optim.Adam(attentive.parameters(), lr=0.03)
    for scene in cadtorch.training.SceneDataset(scenario, steps):
        optimizer.zero_grad()
        cadtorch.detection_loss(attentive, scene).backward()
        optimizer.step()

    detectors = {"CAD": cadtorch.CAD(iterations=5), "Untrained": Attentive(iterations=5), "Trained": attentive}
    results = cadtorch.compare(detectors, scenario, scenes=min(steps, 64))
    print(results)
    results.plot(y="roc").savefig("own_combiner.png")
