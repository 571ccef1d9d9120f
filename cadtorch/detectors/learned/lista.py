"""Unfolded sparse recovery of the channels, at each AP alone: LISTA, ALISTA and LAMP."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from cadtorch._core.guards import plain
from cadtorch._core.linalg import power
from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._core.scene import Scene
from cadtorch._engine.network.links import Links
from cadtorch._engine.runtime.combinations import ON_PILOTS
from cadtorch._engine.runtime.iteration import ESTIMATES
from cadtorch.detectors.base import Detector
from cadtorch.detectors.learned.tied import TiedMatrices
from cadtorch.detectors.registry import register
from cadtorch.nn import AMPLayer, ISTALayer

_CHANGE_SCALE = 0.05
"""Of the pilots' entries. Adam moves every weight alike, and a matrix must move less than a threshold."""
_EARLY_LAYERS = 0.3
_UNSET = 0.1
"""The threshold of a layer that has not run yet."""
_FIRST_THRESHOLD = 0.3
"""As a share of what the first step gives a typical row."""


@dataclass(eq=False, kw_only=True, repr=False)
class Recovery(Detector):
    """Scores are each row's power. Training minimises the channels' squared error, where the scenes hold them.

    Args:
        iterations: the number of layers.
    """

    iterations: int = 12

    needs_signals = True
    traits = (ON_PILOTS,)

    def problem(self, observation: Observation) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """y at a mean power of 1, the pilots at unit norm, rows of zeros, and the factor that makes rows channels."""
        y, length = observation.y, observation.pilot_length
        assert y is not None
        level = observation.received_snr().clamp_min(1).sqrt().to(observation.precision)[..., None, None]
        rows = y.new_zeros(*y.shape[:2], observation.devices, y.shape[-1])
        return y / level, plain(observation.pilots) / math.sqrt(length), rows, level / math.sqrt(length)

    def estimate(self, channels: Tensor, observation: Observation) -> Estimate:
        gamma = power(channels).sum(-1) / observation.antennas[:, None]
        return Estimate(gamma, gamma, channels=channels)

    def loss(self, scene: Scene) -> Any:
        """ln of the normalised squared error, mostly of the last layer. With no channels, `detection_loss` is used."""
        if scene.channels is None or scene.transmitters is None:
            return NotImplemented
        layers = torch.stack([each.channels for each in self(scene.observation, ESTIMATES).estimates])
        truth = torch.zeros_like(layers[0]).scatter(
            2, scene.transmitters[:, None, :, None].expand_as(scene.channels), scene.channels.to(layers.dtype)
        )
        truth = truth / scene.observation.unit_gain().sqrt()[..., None]
        errors = (power(layers - truth).sum((-1, -2)) / (1 + power(truth).sum((-1, -2)))).mean((1, 2)).log()
        return errors[-1] + _EARLY_LAYERS * errors.mean()


@register("alista", "ALISTA", learned=True)
@dataclass(eq=False, kw_only=True, repr=False)
class ALISTA(Recovery):
    """ALISTA for group sparsity, of Shi, Choi, Shi and Zhou. It learns only steps and thresholds, so any pilots do.

    Its matrix is the one of least coherence with the pilots.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self.layers = nn.ModuleList(ISTALayer(_UNSET) for _ in range(self.iterations))
        self._has_run = False

    @torch.no_grad()
    def _start_thresholds(self, matrix: Tensor) -> None:
        """The first call scales those that are untrained to the step, which is small if devices outnumber symbols.

        A threshold above every row would make all scores 0, and all gradients too.
        """
        start = (_FIRST_THRESHOLD * torch.linalg.vector_norm(matrix, dim=-2).mean()).log()
        for threshold in (layer.get_parameter("log_threshold") for layer in self.layers):
            threshold.copy_(torch.where(threshold == math.log(_UNSET), start.to(threshold), threshold))
        self._has_run = True

    def matrices(self, pilots: Tensor) -> list[Tensor]:
        length, devices = pilots.shape[-2:]
        loaded = pilots @ pilots.mH + 1e-4 * torch.eye(length, device=pilots.device)
        solved = torch.linalg.solve_ex(loaded, pilots).result
        return [
            solved * min(1, length / devices) / (pilots.conj() * solved).real.sum(-2, keepdim=True)
        ] * self.iterations

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        y, pilots, rows, unit = self.problem(observation)
        matrices = self.matrices(pilots)
        if not self._has_run:
            self._start_thresholds(matrices[0])
        for layer, matrix in zip(self.layers, matrices, strict=True):
            rows = layer(rows, y, pilots, matrix)
            yield self.estimate(rows * unit, observation)


@register("lista", "LISTA", learned=True)
@dataclass(eq=False, kw_only=True, repr=False)
class LISTA(ALISTA):
    """LISTA for group sparsity with coupled weights, of Shi, Choi, Shi and Zhou. Untrained, it is ISTA.

    Each layer also learns its matrix, so it is tied to the pilots that it was trained on.
    """

    tied_to_pilots = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.tied = TiedMatrices(self.iterations)

    def matrices(self, pilots: Tensor) -> list[Tensor]:
        changes = self.tied(pilots) * (_CHANGE_SCALE / math.sqrt(pilots.shape[-2]))
        return list((pilots + changes) / torch.linalg.eigvalsh((pilots @ pilots.mH).detach())[-1])


@register("lamp", "LAMP", learned=True)
@dataclass(eq=False, kw_only=True, repr=False)
class LAMP(Recovery):
    """LAMP of Borgerding, Schniter and Rangan, for several antennas. Untrained, it is AMP with no gains.

    Its layers share one learned matrix, so it is tied to the pilots that it was trained on.
    """

    iterations: int = 10

    tied_to_pilots = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.layers = nn.ModuleList(AMPLayer() for _ in range(self.iterations))
        self.tied = TiedMatrices(1)

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        y, pilots, rows, unit = self.problem(observation)
        matrix, residual = pilots + self.tied(pilots)[0] * (_CHANGE_SCALE / math.sqrt(observation.pilot_length)), y
        for layer in self.layers:
            rows, residual, _ = layer(rows, residual, y, pilots, matrix)
            yield self.estimate(rows * unit, observation)
