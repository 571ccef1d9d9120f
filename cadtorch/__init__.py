"""Cooperative activity detection in cell-free wireless networks.

The public interface is what this module lists in `__all__`, and what the modules among those list in theirs.
"""

from cadtorch import functional, io, nn, operators, scenarios, training, unsourced
from cadtorch._core.dft import DFTPilots
from cadtorch._core.errors import InputError
from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate, Result
from cadtorch._core.scene import Scene
from cadtorch._engine.decision.best_threshold import decide
from cadtorch._engine.decision.channels import estimate_channels
from cadtorch._engine.decision.false_alarm import false_alarm_threshold
from cadtorch._engine.likelihood import Likelihood
from cadtorch._engine.network.fronthaul import Fronthaul
from cadtorch._engine.network.sharing import share_aps
from cadtorch._engine.signal.sequences import waveforms
from cadtorch._tools.evaluation.fit import check_fit
from cadtorch._tools.evaluation.metrics import error_rates
from cadtorch._tools.report.comparison import compare
from cadtorch._tools.report.results import Results
from cadtorch.detectors import (
    ALISTA,
    CAD,
    CLMP,
    GNN,
    LAMP,
    LISTA,
    MSBL,
    NNLS,
    OAMP,
    SOMP,
    AMPCell,
    AMPCentral,
    AMPFusion,
    CADBayes,
    CADCentral,
    CADJoint,
    CADPaper,
    CADSpatial,
    Correlator,
    Detector,
    Genie,
    Joint,
    MLCell,
    MLCentral,
    MLDiffusion,
    MLHuber,
    MLLocal,
    Pursuit,
    Transformer,
    Unrolled,
    UnrolledNet,
    UnrolledPaper,
    load_detector,
    save_detector,
)
from cadtorch.detectors.gains.covariances import CovarianceLearner
from cadtorch.detectors.gains.learner import GainLearner, learn_gains
from cadtorch.detectors.prach.cell import PrachCell, Preambles
from cadtorch.detectors.search.arrivals import Arrivals
from cadtorch.detectors.search.search import search
from cadtorch.detectors.stream import Stream
from cadtorch.training.losses import detection_loss

__version__ = "0.4.0"

__all__ = [
    "ALISTA",
    "CAD",
    "CLMP",
    "GNN",
    "LAMP",
    "LISTA",
    "MSBL",
    "NNLS",
    "OAMP",
    "SOMP",
    "AMPCell",
    "AMPCentral",
    "AMPFusion",
    "Arrivals",
    "CADBayes",
    "CADCentral",
    "CADJoint",
    "CADPaper",
    "CADSpatial",
    "Correlator",
    "CovarianceLearner",
    "DFTPilots",
    "Detector",
    "Estimate",
    "Fronthaul",
    "GainLearner",
    "Genie",
    "InputError",
    "Joint",
    "Likelihood",
    "MLCell",
    "MLCentral",
    "MLDiffusion",
    "MLHuber",
    "MLLocal",
    "Observation",
    "PrachCell",
    "Preambles",
    "Pursuit",
    "Result",
    "Results",
    "Scene",
    "Stream",
    "Transformer",
    "Unrolled",
    "UnrolledNet",
    "UnrolledPaper",
    "check_fit",
    "compare",
    "decide",
    "detection_loss",
    "error_rates",
    "estimate_channels",
    "false_alarm_threshold",
    "functional",
    "io",
    "learn_gains",
    "load_detector",
    "nn",
    "operators",
    "save_detector",
    "scenarios",
    "search",
    "share_aps",
    "training",
    "unsourced",
    "waveforms",
]
