"""The likelihood with one free power on every column of the signal model, for solvers that fit those themselves."""

import math

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad

from cadtorch._core.linalg import power
from cadtorch._core.observation import Observation
from cadtorch._core.precision import full_precision
from cadtorch._core.result import Estimate
from cadtorch._engine.likelihood.fading import AnyKernel, FadingKernel
from cadtorch._engine.likelihood.fourier import as_dft
from cadtorch._engine.likelihood.kernel import Kernel, Root, covariance_root, is_followed
from cadtorch._engine.signal import SignalModel
from cadtorch.operators import Dense, Operator, Pilots, Stacked

_LEAST_EXCESS, _CEILING = 0.01, 4


def mean_power(root: Root) -> Float[Tensor, "*batch 1"]:
    """tr Σ̂ / L."""
    return power(root).sum(-1).mean(-1, keepdim=True)


def first_powers(received: Float[Tensor, "*batch 1"], count: int, candidates: Tensor | None) -> Tensor:
    """The received power above the noise, shared equally among `count` columns, or among the `candidates`."""
    excess = (received - 1).clamp_min(_LEAST_EXCESS)
    if candidates is None:
        return (excess / count).expand(*excess.shape[:-1], count)
    return excess * candidates / candidates.sum(-1, keepdim=True).clamp_min(1)


def ceiling_of(received: Tensor) -> Tensor:
    """A power that no estimate needs to pass."""
    return _CEILING * received.clamp_min(1)


def column_kernel(root: Root, model: SignalModel, observation: Observation, white: bool = False) -> AnyKernel:
    """The kernel on the model's columns, for a normalised observation. `white` adds a column for each sample."""

    def columns(pilots: Pilots) -> Operator:
        operator = model.operator(pilots, root.device)
        if not white:
            return operator
        return Stacked((operator, Dense(math.sqrt(model.samples) * torch.eye(model.samples, device=root.device))))

    model.require_room(observation)
    pilots = observation.compact_pilots
    dft = None if isinstance(pilots, Tensor) and is_followed(pilots) else as_dft(pilots)
    by_fft, noise = None if dft is None else columns(dft), None
    if observation.distortion is not None:
        noise = 1 + observation.distortion.repeat_interleave(root.shape[1] // observation.aps, 1)[..., None]
    kernel = Kernel(root, columns(pilots), observation.precision, by_fft, observation.gains, noise=noise)
    return FadingKernel.around(kernel, model)


class Columns:
    """Call its `kernel` with the powers [scenes, aps, columns] to get a and q. Antennas are taken as independent.

    Args:
        observation: with a known noise power.
        white: add a last column for each sample. Given one power between them, they are white noise.
    """

    @full_precision
    def __init__(self, observation: Observation, white: bool = False) -> None:
        observation = observation.normalized()
        self.model, self.white = SignalModel.of(observation), observation.samples * white
        self.kernel = column_kernel(covariance_root(observation), self.model, observation, white)
        self.power: Float[Tensor, "scenes aps 1"] = mean_power(self.kernel.root).to(observation.precision)
        """tr Σ̂ / L."""
        self.candidates: Bool[Tensor, "scenes aps columns"] | None = None
        if observation.candidates is not None:
            self.candidates = pad(self.model.per_column(observation.candidates, True), (0, self.white), value=True)

    def start(self) -> Float[Tensor, "scenes aps columns"]:
        return first_powers(self.power, self.model.columns + self.white, self.candidates)

    def ceiling(self) -> Float[Tensor, "scenes aps 1"]:
        return ceiling_of(self.power)

    def estimate(self, powers: Float[Tensor, "scenes aps columns"]) -> Estimate:
        """Each device's power, and its score. A link has one delay, so its score is the power at the strongest."""
        model, shares = self.model, self.model.per_device(powers)
        if model.columns == model.devices:
            return Estimate(shares[:, :, 0], shares[:, :, 0])
        by_delay = shares.unflatten(2, (model.delays, model.ramps)).sum(3)
        within_a_symbol = by_delay.unfold(2, model.delays_per_symbol, 1).sum(-1)
        return Estimate(within_a_symbol.amax(2), by_delay.sum(2), shares=shares)

    def tie_white(self, powers: Float[Tensor, "scenes aps columns"]) -> Float[Tensor, "scenes aps columns"]:
        """With the white columns at their mean."""
        if not self.white:
            return powers
        own, white = powers.split([self.model.columns, self.white], -1)
        return torch.cat([own, white.mean(-1, keepdim=True).expand_as(white)], -1)
