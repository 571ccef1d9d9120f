"""Numbered lists between neighbours, against a plain loop."""

import itertools

import pytest
import torch

import cadtorch
from cadtorch._engine.network.graph import Graph
from cadtorch._engine.network.links import Links
from cadtorch._engine.network.lists import NONE, trade_lists

ADJACENCY = torch.tensor([[0, 0.5, 1], [0.25, 0, 0], [0, 0, 0]])


@pytest.mark.parametrize("bits", [None, 8])
def test_a_links_weight_scales_the_values_but_not_their_numbers(bits):
    seen = cadtorch.Observation(torch.ones(2, 3, 2, 1) * 1j, torch.ones(2, 9) * 1j, 1.0, adjacency=ADJACENCY)
    links = Links(Graph.from_adjacency(seen.adjacency), cadtorch.Fronthaul(bits=bits), seen)
    numbers = torch.tensor([[[7, 0], [8, NONE], [8, 3]], [[1, 2], [3, 4], [5, 6]]])
    values = torch.randn(2, 3, 2, 6, generator=torch.Generator().manual_seed(0))
    heard, _ = trade_lists(links, 0, numbers, values, exact=1)
    expected = torch.zeros(2, 3, 9, 6)
    for scene, receiver, sender, entry in itertools.product(range(2), range(3), range(3), range(2)):
        if (number := numbers[scene, sender, entry]) != NONE:
            expected[scene, receiver, number] += ADJACENCY[receiver, sender] * values[scene, sender, entry]
    every = torch.arange(9).expand(2, 3, 9)
    torch.testing.assert_close(heard.about(every), heard.about_all(9))
    torch.testing.assert_close(heard.about(every)[..., 0], expected[..., 0])
    torch.testing.assert_close(heard.about(every), expected, atol=0.02 if bits else 1e-6, rtol=0)
    assert torch.equal(heard.mention(every), expected[..., 0] != 0)
    assert links.counted().tolist() == [3 * 2 * (2 * 4 + (5 + 8 if bits else 5 * 4))] * 2
