"""Seeded scene generators."""

from cadtorch._core.scene import Scene
from cadtorch.scenarios.presets import (
    flat,
    measured,
    near_far,
    paper,
    prach,
    single_cell,
    transformer_cell,
    umi,
    urban,
    wraparound,
)
from cadtorch.scenarios.scenario import Scenario

__all__ = [
    "Scenario",
    "Scene",
    "flat",
    "measured",
    "near_far",
    "paper",
    "prach",
    "single_cell",
    "transformer_cell",
    "umi",
    "urban",
    "wraparound",
]
