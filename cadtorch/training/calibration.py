"""Fits `UnrolledNet`'s calibration after training: its layers run once on each scene, and what they find is kept."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from cadtorch._core.precision import full_precision
from cadtorch._core.scene import Scene
from cadtorch._engine.decision.readout import strongest_ap
from cadtorch.detectors import UnrolledNet
from cadtorch.detectors.learned.calibration import Calibration, Findings
from cadtorch.training.losses import serving_aps

_KEPT = 96
"""Devices drawn from each scene for each read-out."""
_LEAST_DOUBT = 0.02
_BATCH, _PASSES, _LEARNING_RATE, _WEIGHT_DECAY = 2048, 6, 0.004, 0.5
_EASY_SCENE = 0.05
"""Added to a scene's cross-entropy, by whose root its weight falls, so that hard scenes do not drown easy ones."""


class Samples(NamedTuple):
    """A row for each device as it was read out."""

    heads: Tensor
    of_device: Tensor
    of_ap: Tensor
    weight: Tensor
    """For each head; 0 for the one that was not read."""
    active: Tensor


def drawn_by_doubt(
    chance: Float[Tensor, "*scenes devices"], count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """`count` devices of each scene, and their weights. Those in doubt are drawn more often, and weigh less."""
    doubt = (chance * (1 - chance)).sqrt() + _LEAST_DOUBT
    kept = torch.multinomial(doubt.cpu(), count, replacement=True, generator=generator).to(chance.device)
    entropy = (torch.special.entr(chance) + torch.special.entr(1 - chance)).mean(-1, keepdim=True)
    return kept, doubt.mean(-1, keepdim=True) / doubt.gather(-1, kept) / (entropy + _EASY_SCENE).sqrt()


def _drawn(found: Findings, head: int, ap: Tensor, active: Tensor, generator: torch.Generator) -> Samples:
    """Of one scene, in which each device is read at `ap`."""
    devices = torch.arange(len(ap), device=ap.device)
    kept, importance = drawn_by_doubt(found.heads[ap, head, devices].sigmoid(), _KEPT, generator)
    weight = found.heads.new_zeros(_KEPT, found.heads.shape[1])
    weight[:, head] = importance
    rows, target = ap[kept], active[kept, None].to(weight).expand_as(weight)
    return Samples(found.heads[rows, :, kept], found.of_device[rows, :, kept], found.of_ap[rows, :, 0], weight, target)


@torch.no_grad()
def samples_of(detector: UnrolledNet, scene: Scene, generator: torch.Generator) -> list[Samples]:
    """From a batch of one labelled scene; none if the detector diverged."""
    assert scene.active is not None
    estimate, found = detector.findings(scene.observation)
    if not all(each.isfinite().all() for each in found):
        return []
    found = Findings(*(each[0] for each in found))
    alive = detector.fronthaul.alive(scene.observation)
    aps = (serving_aps(scene.observation, alive), strongest_ap(estimate, alive))
    return [_drawn(found, head, ap[0], scene.active[0], generator) for head, ap in enumerate(aps) if ap is not None]


@full_precision
def fitted(width: int, parts: Iterable[Samples], generator: torch.Generator) -> Calibration:
    """The calibration of least cross-entropy."""
    samples = Samples(*map(torch.cat, zip(*parts, strict=True)))
    count, calibration = len(samples.weight), Calibration(width, generator).to(samples.weight.device)
    batches = [each for _ in range(_PASSES) for each in torch.randperm(count, generator=generator).split(_BATCH)]
    optimizer = torch.optim.AdamW(calibration.parameters(), _LEARNING_RATE, weight_decay=_WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, len(batches))
    for batch in batches:
        *found, weight, active = (each[batch].T[None, None] for each in samples)
        optimizer.zero_grad()
        binary_cross_entropy_with_logits(calibration(Findings(*found)), active, weight).backward()
        optimizer.step()
        schedule.step()
    return calibration
