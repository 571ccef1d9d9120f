"""What a detector returns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import torch
from jaxtyping import Bool, Complex, Float, Int, Real
from torch import Tensor


class Estimate(NamedTuple):
    """What the APs hold after one iteration."""

    ap_scores: Float[Tensor, "scenes aps devices"]
    """Higher is more likely active."""
    gamma: Float[Tensor, "scenes aps devices"] | None = None
    fronthaul_bytes: Int[Tensor, " scenes"] | int = 0
    """Sent so far in each scene."""
    diverged: Bool[Tensor, " scenes"] | None = None
    channels: Complex[Tensor, "scenes aps devices antennas"] | None = None
    logits: Float[Tensor, "scenes aps devices"] | None = None
    """The log-odds of being active, which training fits."""
    serving_logits: Float[Tensor, "scenes aps devices"] | None = None
    """The log-odds if this AP is the device's serving AP. The read-out puts them in place where that is known."""
    shares: Float[Tensor, "scenes aps signatures devices"] | None = None
    """How each device's power is spread over its signatures, up to a factor, where the observation has allowances."""
    blind_logits: Float[Tensor, "scenes aps devices"] | None = None
    """The log-odds if this AP is the one that finds the most power, for the read-out with no association."""
    delay: Float[Tensor, "scenes aps devices"] | None = None
    """In place of `shares`: how many symbols late each device is."""
    cycles: Float[Tensor, "scenes aps devices"] | None = None
    """With `delay`: the cycles through which each device's pilot is turned over its length."""
    soft_symbols: Complex[Tensor, "scenes #aps devices data_symbols"] | None = None
    """From a detector that decodes the data: each symbol's estimate, times its precision."""
    precisions: Float[Tensor, "scenes #aps devices #data_symbols"] | None = None
    """One over the error variance of those estimates."""
    situation: Float[Tensor, "scenes aps features"] | None = None
    """What each AP knows of the scene as a whole, for a detector that calibrates its probabilities by that."""
    staleness: Float[Tensor, "scenes aps"] | None = None
    """As in `Result`."""
    likelihood: Any = None
    """The `Likelihood` of the observation, if the detector has built it. The decision then needs no second one."""


@dataclass(frozen=True)
class Result:
    """What a detector found in a batch of scenes. `detected` is `scores` above `threshold`, less `doubted`."""

    scores: Float[Tensor, "scenes devices"]
    """The serving AP's score where the association is known, otherwise a fusion of `ap_scores`."""
    ap_scores: Float[Tensor, "scenes aps devices"]
    """Each AP's own score for each device."""
    gamma: Float[Tensor, "scenes aps devices"] | None
    """γ, each device's estimated SNR per symbol at each AP."""
    threshold: Float[Tensor, " scenes"]
    """A threshold on `scores`, found without labels."""
    diverged: Bool[Tensor, " scenes"]
    """Scenes whose scores cannot be trusted. They are finite all the same."""
    fronthaul_bytes: Int[Tensor, " scenes"]
    """Sent over all links."""
    iterations: Int[Tensor, " scenes"]
    """Those that each scene took."""
    alive: Bool[Tensor, "scenes aps"]
    """False for APs that were down."""
    ap: Int[Tensor, "scenes devices"]
    """The AP whose score each device got."""
    channels: Complex[Tensor, "scenes aps devices antennas"] | None = None
    """Estimates of √g h, in the units of y per unit pilot, from the AMP family and `CADSpatial`."""
    history: Float[Tensor, "scenes iterations devices"] | None = None
    """`scores` after each iteration, when asked for."""
    blind_scores: Float[Tensor, "scenes devices"] | None = None
    """`scores` as they are read out with no association."""
    blind_threshold: Float[Tensor, " scenes"] | None = None
    """`threshold` for those."""
    read_at: str = "strongest_ap"
    """Whose scores `scores` holds: `serving_ap`, `strongest_ap` or `central`."""
    warnings: tuple[str, ...] = ()
    """What a user should know before trusting this result, in plain sentences."""
    delay: Real[Tensor, "scenes aps devices"] | None = None
    """With `max_delay`, how many symbols late each device is at each AP; a whole number unless there is a `rolloff`.
    Like the next two, it means something only for a detected device, at an AP that hears it."""
    delay_s: Float[Tensor, "scenes aps devices"] | None = None
    """With `max_delay_s`, the delay of each device's strongest path to each AP, in seconds."""
    cfo: Float[Tensor, "scenes devices"] | None = None
    """With `max_cfo`, each device's frequency offset, in cycles over the pilot."""
    evidence: Float[Tensor, "scenes devices"] | None = None
    """-ln of the chance that a silent device would explain as much of the signal, where the decision rests on that."""
    doubted: Bool[Tensor, "scenes devices"] | None = None
    """Devices above `threshold` that are not declared, since their `evidence` is too weak."""
    is_light: Bool[Tensor, " scenes"] | None = None
    """Scenes in which so few devices are active that the chances behind `evidence` hold."""
    blind_detected: Bool[Tensor, "scenes devices"] | None = None
    """`detected` as it is with no association."""
    symbols: Complex[Tensor, "scenes devices data_symbols"] | None = None
    """With `data_symbols`, the posterior mean of each symbol, if the device is active."""
    soft_bits: Float[Tensor, "scenes devices bits"] | None = None
    """With `data_symbols`, ln P(0) / P(1) of each bit, if the device is active."""
    estimates: tuple[Estimate, ...] = ()
    """What every iteration yielded, in the call that a loss makes."""
    probabilities: Float[Tensor, "scenes devices"] | None = None
    """That each device is active, if the scores are probabilities. They keep the order of the scores."""
    blind_probabilities: Float[Tensor, "scenes devices"] | None = None
    """The same from `blind_scores`."""
    staleness: Float[Tensor, "scenes aps"] | None = None
    """From `CADSpatial`: at least this share of the channels' power does not follow `channel_covariance`."""

    @property
    def detected(self) -> Bool[Tensor, "scenes devices"]:
        """The devices that are taken to be active."""
        above = self.scores > self.threshold[:, None]
        return above if self.doubted is None else above & ~self.doubted

    def select(self, scenes: Tensor | slice) -> Self:
        """Some of its scenes."""
        return replace(self, **{name: value[scenes] for name, value in vars(self).items() if isinstance(value, Tensor)})  # type: ignore[arg-type]

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        columns = {field.name: [getattr(part, field.name) for part in parts] for field in fields(cls)}
        if parts[0].history is not None:  # chunks that stopped early repeat their last scores
            steps = torch.arange(max(each.shape[1] for each in columns["history"]), device=parts[0].scores.device)
            columns["history"] = [each[:, steps.clamp_max(each.shape[1] - 1)] for each in columns["history"]]
        joined: dict[str, Any] = {
            name: torch.cat(each) if isinstance(each[0], Tensor) else each[0] for name, each in columns.items()
        }
        joined["warnings"] = tuple(dict.fromkeys(warning for each in columns["warnings"] for warning in each))
        return cls(**joined)
