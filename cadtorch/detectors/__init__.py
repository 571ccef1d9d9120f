"""The detectors. Importing a detector's module here is what makes its `@register` take effect."""

# ruff: noqa: F401

from cadtorch.detectors.base import Detector
from cadtorch.detectors.baselines.amp import AMPCell, AMPCentral, AMPFusion
from cadtorch.detectors.baselines.genie import Genie
from cadtorch.detectors.baselines.huber import MLHuber
from cadtorch.detectors.baselines.ml import MLCell, MLLocal
from cadtorch.detectors.baselines.ml_central import MLCentral
from cadtorch.detectors.baselines.ml_diffusion import MLDiffusion
from cadtorch.detectors.baselines.msbl import MSBL
from cadtorch.detectors.baselines.nnls import NNLS
from cadtorch.detectors.baselines.oamp import OAMP
from cadtorch.detectors.baselines.pursuit import CLMP, SOMP, Correlator, Pursuit
from cadtorch.detectors.cad.bayes import CADBayes
from cadtorch.detectors.cad.solver import CAD, CADCentral, CADPaper
from cadtorch.detectors.cad.spatial import CADSpatial
from cadtorch.detectors.joint import CADJoint, Joint
from cadtorch.detectors.learned.gnn import GNN
from cadtorch.detectors.learned.lista import ALISTA, LAMP, LISTA
from cadtorch.detectors.learned.transformer import Transformer
from cadtorch.detectors.learned.unrolled import Unrolled, UnrolledPaper
from cadtorch.detectors.learned.unrolled_net import UnrolledNet
from cadtorch.detectors.registry import DETECTORS
from cadtorch.detectors.saving import load_detector, save_detector

__all__ = ["DETECTORS", "Detector", "load_detector", "save_detector"]
