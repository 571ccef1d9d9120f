"""Replace CAD's sparsity term with a proximal step of your own. The argument sets the scenes."""

import sys

import torch

import cadtorch

scene = cadtorch.scenarios.single_cell().sample(int(sys.argv[1]) if len(sys.argv) > 1 else 32)
seen = scene.observation


def keep_the_strongest(gamma, state):
    """From the tenth iteration on, halve every power but the 100 largest at each AP."""
    if state.round < 10:
        return gamma
    return torch.where(gamma >= gamma.topk(100).values[..., -1:], gamma, gamma / 2)


layers = {"Built-in": cadtorch.nn.CADLayer(), "Own prox": cadtorch.nn.CADLayer(prox=keep_the_strongest)}
for name, layer in layers.items():
    with torch.no_grad():
        state = layer.init(seen.y, seen.pilots, seen.noise_power)
        for _ in range(20):
            state = layer(state)
    print(f"{name}: AER {cadtorch.error_rates(state.gamma[:, 0], scene.active)['aer_best']:.4f}")
