"""Unsourced random access: the tree code over an activity detector, and the coded scheme."""

from cadtorch.unsourced.coded.receiver import CodedReceiver, CodedResult
from cadtorch.unsourced.coded.scenario import CodedScenario
from cadtorch.unsourced.coded.scheme import CodedScheme
from cadtorch.unsourced.frames import Frames
from cadtorch.unsourced.tree.code import TreeCode
from cadtorch.unsourced.tree.receiver import Decoded, Receiver
from cadtorch.unsourced.tree.scenario import UnsourcedScenario

__all__ = [
    "CodedReceiver",
    "CodedResult",
    "CodedScenario",
    "CodedScheme",
    "Decoded",
    "Frames",
    "Receiver",
    "TreeCode",
    "UnsourcedScenario",
]
