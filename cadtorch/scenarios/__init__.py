"""Seeded scene generators."""

from cadtorch.scenarios.presets import flat, measured, near_far, paper, single_cell, urban, wraparound
from cadtorch.scenarios.scenario import Scenario, Scene

__all__ = ["Scenario", "Scene", "flat", "measured", "near_far", "paper", "single_cell", "urban", "wraparound"]
