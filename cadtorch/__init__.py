"""Cooperative activity detection in cell-free wireless networks.

The public interface is what this module and its `scenarios`, `unsourced` and `io` list in `__all__`.
"""

from cadtorch import scenarios, unsourced
from cadtorch.detectors import (
    CAD,
    NNLS,
    OAMP,
    AMPCell,
    AMPCentral,
    AMPFusion,
    CADBayes,
    CADCentral,
    CADPaper,
    Detector,
    Genie,
    MLCell,
    MLCentral,
    MLLocal,
    Unrolled,
    UnrolledNet,
    UnrolledPaper,
    load_detector,
)
from cadtorch.errors import InputError
from cadtorch.evaluation.metrics import error_rates
from cadtorch.network.fronthaul import Fronthaul
from cadtorch.observation import Observation
from cadtorch.result import Estimate, Result

__version__ = "0.1.0"

__all__ = [
    "CAD",
    "NNLS",
    "OAMP",
    "AMPCell",
    "AMPCentral",
    "AMPFusion",
    "CADBayes",
    "CADCentral",
    "CADPaper",
    "Detector",
    "Estimate",
    "Fronthaul",
    "Genie",
    "InputError",
    "MLCell",
    "MLCentral",
    "MLLocal",
    "Observation",
    "Result",
    "Unrolled",
    "UnrolledNet",
    "UnrolledPaper",
    "error_rates",
    "load_detector",
    "scenarios",
    "unsourced",
]
