"""The heterogeneous transformer of Li, Chen, Wang, Yang, Ai and Wu, at each AP alone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from jaxtyping import Complex
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, scaled_dot_product_attention

from cadtorch._core.errors import InputError, check_count
from cadtorch._core.guards import plain
from cadtorch._core.linalg import power
from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._core.scene import Scene
from cadtorch._engine.decision.readout import Readout
from cadtorch._engine.likelihood.kernel import covariance_root
from cadtorch._engine.network.links import Links
from cadtorch._engine.runtime.combinations import ON_PILOTS
from cadtorch._engine.runtime.iteration import ESTIMATES
from cadtorch.detectors.base import Detector
from cadtorch.detectors.registry import register
from cadtorch.detectors.weights import SHIPPED, read_weights
from cadtorch.operators.base import aligned

_LARGEST_LOGIT = 10.0
_SIZES = ("layers", "width", "heads", "lifted", "whitened")
_FIRST_ATTENTION = 0.6
"""The scale of queries and keys at which a device starts by giving itself about a tenth of its attention."""
_STEPS, _STEEPNESS, _WEIGHT = (-1.0, 0.0, 2.0), 4.0, 3.0
"""A whitened pilot's token also holds the logarithm of its power, and soft steps in that, with this weight."""


class _Isometry(nn.LazyLinear):
    """It starts by keeping the inner products of its inputs."""

    def reset_parameters(self) -> None:
        super().reset_parameters()
        if self.in_features and not self.has_uninitialized_params():
            nn.init.orthogonal_(self.weight)


def _whitened_tokens(pilots: Complex[Tensor, "*batch samples devices"], root: Tensor) -> Tensor:
    """Each whitened pilot's direction u uᴴ as real numbers, and its power, which alone is Capon's detector."""
    length = pilots.shape[-2]
    white, root = torch.eye(length, device=pilots.device), root.to(torch.complex128)
    factor = torch.linalg.cholesky_ex(root @ root.mH + white).L
    whitened = torch.linalg.solve_triangular(factor, pilots.to(root.dtype), upper=False).mT.to(pilots.dtype)
    energy = power(whitened).sum(-1, keepdim=True).clamp_min(1e-20)
    unit = whitened * (length / energy).sqrt()
    outer = (unit[..., None] * unit[..., None, :].conj() - white).flatten(-2)
    levels = [energy.log(), *((_STEEPNESS * energy.log() + step).tanh() for step in _STEPS)]
    return torch.cat([outer.real + outer.imag, _WEIGHT * torch.cat(levels, -1)], -1)


class TwoKinds(nn.Module):
    """One module for the devices' tokens, and another for the signal's, which comes last."""

    def __init__(self, devices: nn.Module, signal: nn.Module) -> None:
        super().__init__()
        self.devices, self.signal = devices, signal

    def forward(self, tokens: Tensor) -> Tensor:
        return torch.cat([self.devices(tokens[:, :-1]), self.signal(tokens[:, -1:])], 1)


class Block(nn.Module):
    """Attention over all tokens, and a feed-forward network on each."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.project = TwoKinds(*(nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width)) for _ in range(2)))
        self.merge = TwoKinds(nn.Linear(width, width), nn.Linear(width, width))
        self.feed = TwoKinds(
            *(
                nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.ReLU(), nn.Linear(4 * width, width))
                for _ in range(2)
            )
        )

    @torch.no_grad()
    def attend_to_like_pilots(self) -> None:
        """Start the devices with equal queries and keys."""
        weight = self.project.get_parameter("devices.1.weight")
        width = weight.shape[1]
        weight[: 2 * width] = nn.init.orthogonal_(torch.empty(width, width), _FIRST_ATTENTION).repeat(2, 1)

    def forward(self, tokens: Tensor) -> Tensor:
        query, key, value = self.project(tokens).unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        tokens = tokens + self.merge(scaled_dot_product_attention(query, key, value).transpose(1, 2).flatten(2))
        return tokens + self.feed(tokens)


@register("transformer", "Transformer", learned=True)
@dataclass(eq=False, kw_only=True, repr=False)
class Transformer(Detector):
    """A token for each pilot, scaled by its gain, and one for the sample covariance. Scores are log-likelihood ratios.

    Its weights suit any pilots and any number of devices, but only the pilot length that it was trained on. It has
    layer norms where the paper has batch norms, so that a scene's result does not depend on its batch.

    Args:
        layers: blocks of attention.
        width: of each token.
        heads: of the attention.
        lifted: a pilot's token is made of s sᴴ, which has no arbitrary phase. With false it is made of s, as in the
            paper, and training takes far longer to start.
        whitened: the pilots are first whitened by the sample covariance, and training uses Muon. The paper does
            neither, but without them the model stays at a matched filter for as long as a CPU can train it.
        pretrained: take the shipped model for the paper's set-up, with its sizes.
    """

    layers: int = 5
    width: int = 128
    heads: int = 8
    lifted: bool = True
    whitened: bool = False
    pretrained: bool = False

    knows = "gains"
    traits = (ON_PILOTS,)

    def __post_init__(self) -> None:
        super().__post_init__()
        shipped = read_weights(SHIPPED / "transformer.safetensors") if self.pretrained else None
        for name, value in {name: shipped.settings[name] for name in _SIZES}.items() if shipped else ():
            if getattr(self, name) not in (value, getattr(Transformer, name)):
                raise InputError(f"The shipped transformer has {name}={value}. Leave out detector.{name}.")
            setattr(self, name, value)
        if self.whitened and not self.lifted:
            raise InputError("detector.whitened makes lifted tokens, so it does not go with detector.lifted=false.")
        for name in ("layers", "width", "heads"):
            check_count(f"detector.{name}", getattr(self, name))
        if self.width % self.heads:
            raise InputError(
                f"detector.width is {self.width}, but it must be a multiple of detector.heads = {self.heads}."
            )
        self.of_pilot = (_Isometry if self.whitened else nn.LazyLinear)(self.width)
        self.of_signal = nn.LazyLinear(self.width)
        blocks = [Block(self.width, self.heads) for _ in range(self.layers)]
        for block in blocks if self.whitened else ():
            block.attend_to_like_pilots()
        self.blocks = nn.Sequential(*blocks, nn.LayerNorm(self.width))
        self.context = nn.MultiheadAttention(self.width, self.heads, batch_first=True)
        self.out = nn.Linear(self.width, self.width, bias=False)
        if shipped:
            self.load_weights(shipped, "the shipped transformer")

    def parameter_groups(self) -> dict[str, list[nn.Parameter]]:
        hidden = {each for each in self.blocks.parameters() if self.whitened and each.ndim == 2}
        return {
            "adam": [each for each in self.parameters() if each not in hidden],
            "muon": [each for each in self.parameters() if each in hidden],
        }

    def floats_per_ap(self, observation: Observation, slots: int) -> int:
        return 16 * self.width * observation.devices * self.layers

    def detect(self, observation: Observation, links: Links) -> Iterator[Estimate]:
        gains, length = observation.gains, observation.pilot_length
        assert gains is not None
        if not nn.parameter.is_lazy(weight := self.of_signal.weight) and weight.shape[1] != 2 * length**2:
            raise InputError(
                f"This transformer is for pilots of length {math.isqrt(weight.shape[1] // 2)}, not {length}."
            )
        received = observation.received_snr().clamp_min(1).to(gains)[..., None]
        pilots = aligned(plain(observation.pilots), gains.shape[:2])
        root, white = covariance_root(observation).to(pilots.dtype), torch.eye(length, device=gains.device)
        covariance = (root @ root.mH / received[..., None] - white).flatten(2)[:, :, None]
        if self.whitened:
            devices = _whitened_tokens(pilots * gains.sqrt()[..., None, :], root)
        else:
            amplitude = (length * gains / received).sqrt().asinh()[..., None]
            devices = pilots.mT * amplitude
            if self.lifted:
                outer = devices[..., None] * devices[..., None, :].conj()
                devices = (outer - amplitude[..., None] ** 2 * white).flatten(3)
            devices = torch.view_as_real(devices).flatten(-2)
        signal = torch.view_as_real(covariance).flatten(-2)
        devices, signal = (each.flatten(0, 1).to(self.out.weight) for each in (devices, signal))
        tokens = self.blocks(torch.cat([self.of_pilot(devices), self.of_signal(signal)], 1))
        context = tokens[:, -1:] + self.context(tokens[:, -1:], tokens, tokens, need_weights=False)[0]
        products = (self.out(context) * tokens[:, :-1]).sum(-1) / math.sqrt(self.width)
        yield Estimate(_LARGEST_LOGIT * (products / _LARGEST_LOGIT).tanh().view_as(gains).to(gains))

    def auto_threshold(self, readout: Readout) -> Tensor:
        return torch.zeros_like(readout.scores[:, 0])

    def loss(self, scene: Scene) -> Tensor:
        """The cross-entropy, with active and silent devices weighted equally in all."""
        assert scene.active is not None
        scores = self(scene.observation, ESTIMATES).scores
        active = scene.active.to(scores)
        rate = active.mean().clamp(1e-3, 1 - 1e-3)
        return binary_cross_entropy_with_logits(scores, active, active / rate + (1 - active) / (1 - rate)) / 2
