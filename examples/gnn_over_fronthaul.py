"""A small GNN whose messages cross the fronthaul, where their bytes are counted. The argument sets the steps."""

import sys

import torch
from torch import nn

import cadtorch


class Gossip(cadtorch.Detector):
    def __init__(self, width: int = 4, **options):
        super().__init__(**options)
        self.local, self.exchange = cadtorch.nn.CADLayer(), cadtorch.nn.GraphExchange("mean")
        self.say = nn.Sequential(nn.Linear(1, width), nn.Tanh())
        self.head = nn.Sequential(nn.Linear(2 * width, 16), nn.Tanh(), nn.Linear(16, 1))

    def detect(self, observation, links):
        state = self.local.start(cadtorch.Likelihood(observation))
        for _ in range(6):
            state = self.local(state)  # each AP alone
        message = self.say(state.snr.log()[..., None] / 4)  # [scenes, aps, devices, width]
        logits = self.head(torch.cat([message, self.exchange(message, links)], -1))[..., 0]
        yield cadtorch.Estimate(logits.sigmoid(), gamma=state.snr, logits=logits)


steps = int(sys.argv[1]) if len(sys.argv) > 1 else 300
torch.manual_seed(0)
scenario, gossip = cadtorch.scenarios.urban(), Gossip()
optimizer = torch.optim.Adam(gossip.parameters(), lr=0.02)
for scene in cadtorch.training.SceneDataset(scenario, steps):
    optimizer.zero_grad()
    cadtorch.detection_loss(gossip, scene).backward()
    optimizer.step()

results = cadtorch.compare({"Alone": cadtorch.MLLocal(), "Gossip": gossip}, scenario, scenes=min(steps, 64))
print(results)
results.plot(y="roc").savefig("gnn_over_fronthaul.png")
