"""What training minimises."""

import inspect
import warnings
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from cadtorch._core.errors import InputError
from cadtorch._core.fusion import compiling, fused
from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate
from cadtorch._core.scene import Scene
from cadtorch._engine.decision.readout import deciding_ap
from cadtorch._engine.likelihood.statistics import interference
from cadtorch._engine.network.graph import at, hand_over
from cadtorch._engine.runtime.iteration import ESTIMATES
from cadtorch._engine.runtime.wrappers import bare
from cadtorch.detectors.base import Detector

_FROZEN = (
    "This loss has no gradient, since the detector's weights are frozen, as loaded weights always are. Call "
    "requires_grad_() on the detector to train them."
)
_STRONGEST_AP, _EVERY_AP, _POWER = 0.15, 0.1, 0.5
_EARLY_LAYERS = 0.5
"""The weight of all earlier layers together, beside 1 for the last."""
_LEAST_AER = 0.02
"""Added before the logarithm that keeps hard scenarios from drowning easy ones."""
_THRESHOLDS, _SHARPNESS = 33, 3


def _entropies(target: Tensor, logits: Tensor) -> Tensor:
    """The mean over the devices."""
    return (logits * (1 - target) - logsigmoid(logits)).mean(-1)


def cross_entropy(
    layers: Estimate, active: Bool[Tensor, "scenes devices"], serving: Tensor | None, alive: Tensor, blind: float
) -> Float[Tensor, " layers"]:
    """Unweighted, so that scores are probabilities: at the serving AP, the one that finds most power, and all.

    `layers` has all iterations on a first axis. `blind` weighs the second term, if there is a first.
    """
    logits = layers.logits
    assert logits is not None
    target = active.to(logits.dtype)[:, None]

    def read(head: Tensor | None, ap: Tensor) -> Tensor:
        return _entropies(target, (logits if head is None else head).gather(2, ap)).mean((1, 2))

    merit = (logits if layers.gamma is None else layers.gamma).detach()
    strongest = read(layers.blind_logits, torch.where(alive[..., None], merit, -torch.inf).max(2, keepdim=True).indices)
    own = strongest
    if serving is not None:
        own = read(layers.serving_logits, serving[:, None].expand(len(logits), -1, -1, -1))
    return own + blind * strongest + _EVERY_AP * (_entropies(target, logits) * alive).mean((1, 2))


def _mismatches(true_gamma: Tensor, gamma: Float[Tensor, "layers scenes aps devices"], pilot_length: int) -> Tensor:
    """The KL divergence that one device's wrong power causes in Σ, made linear in the log ratio past e². Its minimum
    is near the posterior mean, which is the power that the other devices' statistics need."""
    resolution = interference(true_gamma, pilot_length)[..., None] / pilot_length
    gap = ((true_gamma + resolution) / (gamma.clamp_min(0) + resolution)).log()
    tame = gap.clamp_max(2)
    return (tame.exp() * (1 + gap - tame) - gap - 1).mean((1, 2, 3))


def smooth_aer(
    levels: Float[Tensor, "scenes devices"], thresholds: Tensor, active: Bool[Tensor, "scenes devices"]
) -> Tensor:
    """A smooth stand-in for the least AER over these thresholds."""
    margins = _SHARPNESS * (levels.flatten() - thresholds[:, None])
    signed = torch.where(active.flatten(), -margins, margins)
    weights = torch.where(active.flatten(), 1 / active.sum().clamp_min(1), 1 / (~active).sum().clamp_min(1))
    return (softplus(signed).log1p() * weights).sum(1).amin()


def _ranking_loss(estimate: Estimate, active: Tensor, ap: Int[Tensor, "scenes devices"]) -> Tensor:
    """For scores with no fixed scale, whose threshold must be searched."""
    scores = at(estimate.ap_scores, ap)
    if estimate.ap_scores is estimate.gamma:  # powers: in logarithms, around those of the active devices
        scores = scores.clamp_min(0)
        centre = ((scores.detach() + 1e-3).log() * active).sum() / active.sum().clamp_min(1)
        levels, thresholds = (scores + 1e-6).log() - centre, torch.linspace(-7, 1, _THRESHOLDS, device=scores.device)
    else:  # any numbers: their tails are tamed, and their spread is fixed, so that mere growth gains nothing
        levels = (scores / (scores.abs().mean() + 1e-12)).asinh()
        levels = 2 * (levels - levels.mean()) / (levels.var(correction=0) + 1e-6).sqrt()
        thresholds = torch.linspace(-6, 6, _THRESHOLDS, device=scores.device)
    return (smooth_aer(levels, thresholds, active) + _LEAST_AER).log()


@fused
def _layers_loss(
    estimates: list[Estimate],
    active: Bool[Tensor, "scenes devices"],
    serving: Tensor | None,
    alive: Tensor,
    gains: Tensor | None,
    pilot_length: int,
    is_blind: bool,
) -> Float[Tensor, ""]:
    """Over all iterations. The powers are judged too, if there are estimates of them and `gains` to judge them by."""
    layers = _stacked(estimates)
    blind = 1.0 if layers.blind_logits is not None and is_blind else _STRONGEST_AP
    losses = cross_entropy(layers, active, serving, alive, blind)
    if layers.gamma is not None and gains is not None:
        losses = losses + _POWER * _mismatches(gains * active[:, None] * alive[..., None], layers.gamma, pilot_length)
    ramp = torch.arange(1, len(losses), device=losses.device).square()
    return losses[-1] + _EARLY_LAYERS * (losses[:-1] * ramp).sum() / ramp.sum().clamp_min(1)


def _stacked(estimates: list[Estimate]) -> Estimate:
    """What all iterations have, along a first axis, so that each operator of the loss runs once."""
    fields: dict[str, Any] = {}
    for name in ("gamma", "logits", "serving_logits", "blind_logits"):
        values = [getattr(each, name) for each in estimates]
        fields[name] = None if any(value is None for value in values) else torch.stack(values)
    return Estimate(fields["logits"], **fields)


def _with_logits(estimate: Estimate, detector: Detector) -> Estimate:
    if estimate.logits is None and detector.gives_probabilities:
        return estimate._replace(logits=estimate.ap_scores.logit(1e-6))
    return estimate


def serving_aps(observation: Observation, alive: Tensor) -> Int[Tensor, "scenes devices"] | None:
    """Where each device is read out, if that is known."""
    if observation.aps == 1:
        return torch.zeros(observation.scenes, observation.devices, dtype=torch.long, device=observation.device)
    return hand_over(observation, alive).serving_ap


def detection_loss(detector: Detector, scene: Scene) -> Float[Tensor, ""]:
    """Run the detector on labelled scenes, and return a loss to call `backward` on.

    For a detector that yields `logits` it is the cross-entropy of every iteration, with a term that draws `gamma`
    toward the true power where both are there. For any other it is the logarithm of a smooth AER of the last
    iteration. Scores are read as on these scenes they would be in use: at the serving AP only if that is known.

    The detector is called as a module, so its hooks fire, and it may be wrapped in DDP or `torch.compile`.
    """
    if not isinstance(scene, Scene) or scene.active is None:
        raise InputError("The loss needs labelled scenes: a cadtorch.Scene(observation, active).")
    scene.observation.shard.refuse("detection_loss", "needs every AP")
    called, detector = detector, bare(detector)
    result = called(scene.observation, history=ESTIMATES)
    loss = _loss([_with_logits(each, detector) for each in result.estimates], detector, scene, result.alive)
    if not loss.requires_grad and torch.is_grad_enabled() and list(detector.parameters()):
        warnings.warn(_FROZEN, stacklevel=2)
    return loss


def _loss(estimates: list[Estimate], detector: Detector, scene: Scene, alive: Tensor) -> Float[Tensor, ""]:
    assert scene.active is not None
    observation, active = scene.observation, scene.active.to(scene.observation.device)
    serving = serving_aps(observation, alive)
    if estimates[-1].logits is None:
        return _ranking_loss(estimates[-1], active, deciding_ap(estimates[-1], serving, alive))
    gains = None
    if observation.gains is not None and observation.noise_power is not None:
        gains = (observation.gains / observation.unit_gain()).to(observation.precision)
    with_logits, is_blind = [each for each in estimates if each.logits is not None], detector.knows == "nothing"
    with compiling(detector.compile_options):
        return _layers_loss(with_logits, active, serving, alive, gains, observation.pilot_length, is_blind)


def loss_of(detector: Detector, scene: Scene) -> Float[Tensor, ""]:
    """That of the detector's own method `loss(scene)` if it has one, and otherwise `detection_loss`."""
    own = getattr(type(detector), "loss", None)  # of the class, as a layer may be called `self.loss` too
    loss = own(detector, scene) if inspect.isfunction(own) else NotImplemented
    loss = detection_loss(detector, scene) if loss is NotImplemented else loss
    if not isinstance(loss, Tensor) or loss.numel() != 1 or not loss.is_floating_point():
        found = f"{loss.dtype} of shape {list(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
        raise InputError(f"{type(detector).__name__}.loss must return a tensor of one real number, not {found}.")
    return loss.reshape(())


def is_frozen(detector: Detector) -> bool:
    """Whether no parameter is free to learn."""
    return not any(weight.requires_grad for weight in detector.parameters())


def check_learns(detector: Detector) -> None:
    """Raise if it is frozen."""
    if is_frozen(detector):
        why = "its parameters are frozen; requires_grad_() frees them"
        why = why if list(detector.parameters()) else "it has no parameters, such as those of an nn.Linear"
        raise InputError(f"{type(detector).__name__} has nothing to learn: {why}.")


def trainable_loss(detector: Detector, scene: Scene) -> Float[Tensor, ""]:
    """`loss_of`, if a gradient leads from it to the parameters."""
    loss = loss_of(detector, scene)
    if not loss.requires_grad:
        raise InputError(
            f"{type(detector).__name__} has nothing to learn: no gradient leads from its loss to its parameters. "
            "Does detect use them, with no detach or no_grad on the way?"
        )
    return loss
