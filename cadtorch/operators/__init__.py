"""What a set of signatures can do, whatever its structure: one protocol, `Operator`, and its kinds."""

from torch import Tensor

from cadtorch._core.dft import DFTPilots
from cadtorch._core.guards import plain
from cadtorch.operators.base import Operator
from cadtorch.operators.dense import Dense
from cadtorch.operators.dft import DFT
from cadtorch.operators.faded import Faded
from cadtorch.operators.ramped import Ramped
from cadtorch.operators.shifted import Shifted
from cadtorch.operators.stacked import Stacked

__all__ = ["DFT", "Dense", "Faded", "Operator", "Ramped", "Shifted", "Stacked", "as_operator"]

Pilots = Tensor | DFTPilots | Operator


def as_operator(pilots: Pilots) -> Operator:
    """The operator of a matrix [L, N], of one matrix for each scene [scenes, L, N], or of `DFTPilots`."""
    if isinstance(pilots, Operator):
        return pilots
    return DFT(pilots) if isinstance(pilots, DFTPilots) else Dense(plain(pilots))
