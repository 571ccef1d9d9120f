"""Modules on plain tensors. They need no `Observation`, and the built-in detectors are made of them."""

from cadtorch.nn.forms import Situation, StepParameters
from cadtorch.nn.graph import GraphExchange
from cadtorch.nn.joint import JointLayer, JointState
from cadtorch.nn.layer import CADLayer
from cadtorch.nn.rules import LearnedRule, Neighborhood, Rule
from cadtorch.nn.sparse import AMPLayer, ISTALayer
from cadtorch.nn.spatial import SpatialLayer, SpatialState
from cadtorch.nn.state import CADState

__all__ = [
    "AMPLayer",
    "CADLayer",
    "CADState",
    "GraphExchange",
    "ISTALayer",
    "JointLayer",
    "JointState",
    "LearnedRule",
    "Neighborhood",
    "Rule",
    "Situation",
    "SpatialLayer",
    "SpatialState",
    "StepParameters",
]
