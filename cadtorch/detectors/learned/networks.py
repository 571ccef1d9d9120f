"""The weights of `UnrolledNet` that all its layers share.

Every network acts on one device at one AP, on one link, or on one AP's means over its devices. So no weight depends on
the sizes or the graph. Inputs and outputs are only ever added at the end of their list, where a weight of zero leaves
the result as it was: that is how an older file keeps its scores.
"""

import math
from functools import partial

import torch
from jaxtyping import Float
from torch import Tensor, nn

HIDDEN = 8
"""Values per device that one layer hands to the next."""
SENT = 2
"""Channels that an AP sends beside ln γ."""
SUMMARY = 8
"""Learned values whose means over the devices describe an AP."""
CONTROLS, LATE_CONTROLS, RELAY_CONTROLS = 9, 1, 3
"""Outputs per device: before the hidden values, after them, and those that need the relay."""
OUTPUTS = CONTROLS + HIDDEN + LATE_CONTROLS + RELAY_CONTROLS
OWN, HEARD, RELAYED = 10, 7, 4
"""Inputs per device: from the AP's own signal, from its neighbours, and from the relay."""
SIZES, CONDITIONS, SURROUNDINGS = 8, 6, 7
"""Inputs per AP: two groups that it knows alone, and one about its neighbours and fronthaul."""
POOLED = SIZES + SUMMARY + SURROUNDINGS + CONDITIONS
"""All that an AP knows as a whole, from which its context is made."""
_SIDE, _LINK, _LINK_WIDTH = 3, 4, 8
_LEAST_MATRIX_SIDE = 7
_ADDED = (
    "networks.own_gates_out.weight",
    "networks.gates_out.weight",
    "networks.shift_out.weight",
    "per_layer.gate_biases",
)
_GROWN = (*(f"networks.{name}.weight" for name in ("sizes", "link", "pool", "heard", "out")), "per_layer.output_biases")
"""The tensors that files of the first release lack, and those that are smaller there."""


class Dense(nn.Module):
    """The weights of a linear map over channels."""

    def __init__(self, inputs: int, outputs: int, gain: float = 1.0, *, generator: torch.Generator) -> None:
        super().__init__()
        normal = torch.randn(outputs, inputs, generator=generator, device=generator.device)
        self.weight = nn.Parameter(normal.to(torch.get_default_device()) * gain / math.sqrt(inputs))

    def matrix(self, like: Tensor) -> Float[Tensor, "1 1 outputs inputs"]:
        """As `dense` takes it, in the precision of `like`."""
        return self.weight.to(like)[None, None]


class Networks(nn.Module):
    """Whatever touches the step starts at zero, so that the untrained detector is `CAD`."""

    def __init__(self, width: int, generator: torch.Generator) -> None:
        super().__init__()
        layer = partial(Dense, generator=generator)  # the global generator is shared between threads
        self.own = layer(OWN + HIDDEN, width)
        self.side = layer(_SIDE, width, 0.0)
        self.sizes = layer(SIZES + CONDITIONS, width, 0.5)
        self.send = layer(width, SENT + SUMMARY, 0.7)
        self.link = layer(_LINK, _LINK_WIDTH)
        self.link_out = layer(_LINK_WIDTH, 2, 0.0)
        self.link_bias = nn.Parameter(torch.zeros(_LINK_WIDTH))
        self.pool = layer(POOLED, width)
        self.pool_out = layer(width, width, 0.3)
        self.mix = layer(width, width)
        self.heard = layer(HEARD + RELAYED, width)
        self.deep = layer(width, width, 1.4)
        self.out = layer(width, OUTPUTS, 0.5)
        self.own_gates_out = layer(SIZES + CONDITIONS, OWN + HIDDEN, 0.0)
        self.gates_out = layer(width, sum(gate_sizes(width)), 0.0)
        self.shift_out = layer(width, OUTPUTS, 0.0)
        with torch.no_grad():
            self.out.weight[:CONTROLS] = 0
            self.out.weight[CONTROLS + HIDDEN :] = 0

    def hidden_matrices(self) -> list[nn.Parameter]:
        """Those wide enough for Muon, which evens out the directions of a matrix's update."""
        layers = (self.own, self.sizes, self.send, self.pool, self.mix, self.heard, self.deep)
        return [layer.weight for layer in layers if layer.weight.shape[1] >= _LEAST_MATRIX_SIDE]


def gate_sizes(width: int) -> list[int]:
    """An AP's context scales the sum over its neighbours, and the inputs of `heard`, `mix`, `deep` and `out`."""
    return [1, HEARD + RELAYED, width, width, width]


def upgraded(stored: dict[str, Tensor], own: dict[str, Tensor]) -> dict[str, Tensor]:
    """The tensors of a file of the first release, with zeros for all that `own` has gained. Others stay as they are."""
    if stored.keys() & _ADDED:
        return stored
    tensors = stored | {name: torch.zeros_like(own[name]) for name in _ADDED}
    for name in stored.keys() & _GROWN:
        rows, columns = (max(0, new - old) for new, old in zip(own[name].shape, stored[name].shape, strict=False))
        tensors[name] = nn.functional.pad(stored[name], (0, columns, 0, rows))
    return tensors
