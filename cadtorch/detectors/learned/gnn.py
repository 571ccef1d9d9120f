"""A graph neural network over the fronthaul. Its nodes are the pairs of an AP and a device."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from cadtorch._core.errors import check_count
from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._engine.likelihood import Likelihood
from cadtorch._engine.network.links import Links
from cadtorch.detectors.base import Detector
from cadtorch.detectors.registry import register
from cadtorch.nn import GraphExchange

_FEATURES, _LONGEST_MOVE, _LEAST_LOG_POWER = 4, 4.0, -14.0


class GNNLayer(nn.Module):
    """Each node hears the mean over its AP's devices, and the same device at the neighbouring APs."""

    def __init__(self, width: int, message: int) -> None:
        super().__init__()
        self.encode, self.of_ap, self.send = (
            nn.Linear(_FEATURES, width),
            nn.Linear(width, width),
            nn.Linear(width, message),
        )
        self.exchange, self.hear = GraphExchange("mean"), nn.Linear(message, width)
        self.update = nn.Sequential(nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, width))
        self.out = nn.Linear(width, 2)
        nn.init.zeros_(self.out.weight)

    def forward(self, nodes: Tensor, features: Tensor, links: Links) -> Tensor:
        nodes = nodes + self.encode(features)
        heard = self.hear(self.exchange(self.send(nodes.relu()), links).to(nodes))
        return nodes + self.update(nodes + heard + self.of_ap(nodes.mean(-2, keepdim=True)))


@register("gnn", "GNN", learned=True)
@dataclass(eq=False, kw_only=True, repr=False)
class GNN(Detector):
    """Scores are probabilities. The weights depend on neither the sizes nor the graph.

    A node's input is its pilot's matched filter, after the signal is whitened by the last layer's powers.

    Args:
        iterations: the number of layers.
        width: values at each node.
        message: values that a node sends in each layer.
    """

    iterations: int = 8
    width: int = 24
    message: int = 6

    topology = "decentralised"
    gives_probabilities = takes_directions = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("detector.width", self.width)
        check_count("detector.message", self.message)
        self.layers = nn.ModuleList(GNNLayer(self.width, self.message) for _ in range(self.iterations))

    def floats_per_ap(self, observation: Observation, slots: int) -> int:
        return super().floats_per_ap(observation, slots) + observation.devices * (6 * self.width + slots * self.message)

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        likelihood = Likelihood(observation)
        links.plan(self.iterations)
        level, like = likelihood.start().log(), next(self.parameters())
        nodes = like.new_zeros(self.width)
        for layer in self.layers:
            a, q = likelihood(level.exp())
            ascent, log_a = (q / a).log(), a.log()
            features = torch.stack([2 * ascent, (level + log_a) / 2 + 1, (level.exp() * a).clamp_max(1), level / 4], -1)
            nodes = layer(nodes, features.to(like), links)
            move, logits = layer.out(nodes).to(level).unbind(-1)  # type: ignore[operator]
            level = level + ascent + _LONGEST_MOVE * (move / _LONGEST_MOVE).tanh()
            level = level.clamp_min(_LEAST_LOG_POWER).minimum(likelihood.ceiling().log())
            yield Estimate(logits.sigmoid(), level.exp(), logits=logits, shares=likelihood.shares)
