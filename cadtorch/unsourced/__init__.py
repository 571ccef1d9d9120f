"""Unsourced random access: a common codebook, the tree code, and the receiver."""

from cadtorch.unsourced.receiver import Decoded, Receiver
from cadtorch.unsourced.scenario import Frames, UnsourcedScenario
from cadtorch.unsourced.tree_code import TreeCode

__all__ = ["Decoded", "Frames", "Receiver", "TreeCode", "UnsourcedScenario"]
