"""Unsourced random access: a common codebook, the tree code, and the receiver."""

from cadtorch.unsourced.tree.code import TreeCode
from cadtorch.unsourced.tree.receiver import Decoded, Receiver
from cadtorch.unsourced.tree.scenario import Frames, UnsourcedScenario

__all__ = ["Decoded", "Frames", "Receiver", "TreeCode", "UnsourcedScenario"]
