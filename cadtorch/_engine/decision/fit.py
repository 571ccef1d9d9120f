"""Whether the model fits a capture, with no labels.

Under the right model a detector puts its power on real pilots, and under a wrong one on decoys as well. The contrast
is the mean power on real pilots over that on decoys. Its level depends on the scenes, so models are compared on the
same ones. Each AP is taken alone, so that a few of them can stand for the network.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float

from cadtorch._core.assumptions import SWITCHES
from cadtorch._core.errors import InputError
from cadtorch._core.observation import Observation
from cadtorch._engine.decision.decoys import NoDecoysError, decoy_count, with_decoys
from cadtorch._engine.decision.false_alarm import Detect, Read, spread_over
from cadtorch._engine.decision.models import Model, advice, causes, quantiser_bits, under, work
from cadtorch._engine.decision.noise_floor import noise_excess_db
from cadtorch._engine.decision.threshold import anything_heard
from cadtorch.operators import as_operator

BUDGET = 1.5e9
"""In the units of `work`: a few seconds of one CPU core. Large scenes get what it takes to try each cause once."""
_MOST_PILOT_ENTRIES = 2**22
"""Of larger pilots, a random part of the devices is checked."""
_FIRST_ROUND = 0.45
"""The share of the budget for trying each cause alone."""
_SET_UP = 4
"""What a run costs before its first signal, in signals: pairs of a scene and an AP."""
_MOST_SCENES, _FEWEST_SCENES, _MOST_SIGNALS, _FEWEST_DECOYS = 32, 4, 64, 40
_MOST_SETS = 3
"""Of decoys. A sample too small to use up the budget is run with several."""
_ALLOWED_DECOY_POWER = 0.1
"""Added to the decoys' power before models are compared. Less does no harm, and varies wildly."""
_CLEARLY, _DEVIATIONS = 1.2, 3.0
"""A model is clearly better if it lowers that sum by this factor, and by this many standard errors."""
_PROMISING = 1.08
"""A cause that lowers it by this factor is tried with a second one."""
_LEAST_CONTRAST, _AMPLE_CONTRAST = 1.2, 1.6
"""Between these, a contrast beats guessing only if it does so by as many standard errors."""
_NOISE_SHARE = 0.01
"""Of the received power. It stands for an unknown noise in every model, since one too low does little harm."""
_MOST_CONTRAST, _NOISE_EXCESS_DB = 1000.0, 1.0
_OF_DEVICES = ("gains", "correlation", "serving_ap", "candidates", "prior")
"""The side knowledge in an observation."""


@dataclass(frozen=True)
class Fit:
    """What the check of fit found."""

    warnings: tuple[str, ...] = ()
    """Plain sentences that name the cure; none if the model fits."""
    contrast: float | None = None
    """The mean power found on real pilots over that on decoys: 1 for a guess, and at most 1,000."""
    notes: tuple[str, ...] = ()
    """What was left out for its cost."""
    false_alarm: float | None = None
    """The estimated false-alarm rate of the detector, if one was given."""
    model: Model = field(default_factory=dict)
    """What fits clearly better, as arguments of `Observation.allowing`."""
    false_share: float | None = None
    """The estimated share of the detector's detections that is false, if it has any."""


class _Finding(NamedTuple):
    model: Model
    decoy_powers: Float[np.ndarray, " decoys"]
    """Over the mean power on real pilots."""

    @property
    def contrast(self) -> float:
        return 1 / max(float(self.decoy_powers.mean()), 1 / _MOST_CONTRAST)

    @property
    def cost(self) -> Float[np.ndarray, " decoys"]:
        return self.decoy_powers + _ALLOWED_DECOY_POWER

    def gain(self, other: "_Finding") -> float:
        return float(other.cost.mean() / self.cost.mean())

    def beats(self, other: "_Finding") -> bool:
        paired = self.cost / self.cost.mean() - other.cost / other.cost.mean()
        error = paired.std(ddof=1) / math.sqrt(len(paired))
        return math.log(self.gain(other)) > max(math.log(_CLEARLY), _DEVIATIONS * error)

    def beats_guessing(self) -> bool:
        error = self.decoy_powers.std(ddof=1) / math.sqrt(len(self.decoy_powers))
        certain = 1 - self.decoy_powers.mean() > _DEVIATIONS * error
        return self.contrast > (_LEAST_CONTRAST if certain else _AMPLE_CONTRAST)


class _Search:
    """Tries models on one sample, for as long as the budget lasts."""

    def __init__(self, detect: Detect, sample: Observation, sets: int, budget: float, fixed: Collection[str]) -> None:
        self.detect, self.devices, self.left, self.fixed = detect, sample.devices, budget, fixed
        count = max(decoy_count(self.devices), min(self.devices, _FEWEST_DECOYS), 2)
        self.sample, self._decoyed = sample, [with_decoys(sample, count, index, roughly=True) for index in range(sets)]
        self.tried: dict[frozenset[tuple[str, object]], _Finding | None] = {}

    def measure(self, model: Model) -> _Finding | None:
        """None if too little of the budget is left."""
        key = frozenset(model.items())
        if key not in self.tried:
            self.tried[key] = self._run(model)
        return self.tried[key]

    def _run(self, model: Model) -> _Finding | None:
        observations = [under(each, model) for each in self._decoyed]
        cost = sum(work(each) * (each.scenes * each.aps + _SET_UP) for each in observations)
        if cost > self.left:
            return None
        self.left -= cost
        try:
            return _Finding(model, np.concatenate([self._decoy_powers(each) for each in observations]))
        except InputError:  # it needs more memory than there is
            return None

    def _decoy_powers(self, observation: Observation) -> Float[np.ndarray, " decoys"]:
        gamma = self.detect(observation).gamma
        assert gamma is not None
        power = gamma.double()
        shares = (power / power.sum(-1, keepdim=True)).nan_to_num(1 / power.shape[-1]).mean((0, 1)).cpu().numpy()
        return shares[self.devices :] / shares[: self.devices].mean()

    def widened(self, best: _Finding) -> _Finding:
        """With each of its causes made wider for as long as that gains."""
        for widths in causes(under(self.sample, best.model), self.fixed):
            for change in widths if widths and widths[0].keys() <= best.model.keys() - {"conjugate"} else []:
                if not (wider := self.measure(best.model | change)) or wider.contrast <= best.contrast:
                    break
                best = wider
        return best

    def best_beyond(self, base: _Finding) -> _Finding:
        """The best of `base` and its extensions by one cause. Each gets its two narrowest models, cheapest first."""
        changes = (change for widths in causes(under(self.sample, base.model), self.fixed) for change in widths[:2])
        models = [base.model | change for change in changes if not change.keys() & base.model.keys()]
        models.sort(key=lambda model: work(under(self.sample, model)))
        return self.widened(max([base, *filter(None, map(self.measure, models))], key=lambda each: each.contrast))

    def best(self, given: _Finding) -> _Finding:
        """The model with up to two more causes, if that is clearly better than the given one."""
        first = self.best_beyond(given)
        second = self.best_beyond(first) if first.gain(given) > _PROMISING else first
        if first.beats(given) and not second.beats(first):
            return first
        if second.beats(given):
            return second
        if given.beats_guessing():
            return given
        hiding = [
            {key: True} for key in SWITCHES if key not in self.fixed and not getattr(self.sample.assumptions, key)
        ]
        for base in filter(None, map(self.measure, hiding)):  # these can hide a second cause altogether
            if (second := self.best_beyond(base)).beats(given) and second.beats_guessing():
                return second
        return given


def _joined(parts: list[Observation]) -> Observation:
    """Single scenes as one batch, without side knowledge."""
    hidden = (*_OF_DEVICES, "ap_positions", "adjacency", "link_weights", "present")
    return Observation.join([part.replace(**dict.fromkeys(hidden)) for part in parts])


def _sample(parts: list[Observation], signals: int) -> Observation:
    """About `signals` pairs of a scene and an AP: scenes in which something was heard, and the APs that heard most."""
    parts = [part for part in parts if anything_heard(part)] or parts
    scenes = min(len(parts), signals, max(_FEWEST_SCENES, signals // parts[0].aps))
    sample = _joined([parts[start] for start, _ in spread_over(len(parts), scenes)])
    loudness = sample.received_power() if sample.noise_power is None else sample.received_snr()
    aps = loudness.mean(0).argsort(descending=True, stable=True)[: signals // scenes]
    signal = {name: each[:, aps] for name in ("y", "covariance") if (each := getattr(sample, name)) is not None}
    sample = sample.replace(**signal, antennas=sample.antennas[aps])
    if sample.noise_power is not None:
        return sample.replace(noise_power=sample.noise_power[..., aps])
    received = sample.received_power().mean(0)
    return sample.allowing(noise_power=_NOISE_SHARE * torch.where(received > 0, received, 1.0))


def _noise_warning(observation: Observation) -> str | None:
    if observation.noise_power is None:
        return None
    excess = noise_excess_db(observation)
    if excess.max() < _NOISE_EXCESS_DB:
        return None
    return (
        f"noise_power is too high, by {excess.max():.0f} dB or more: at {int((excess > 0).sum())} AP(s), part of the "
        "signal is quieter than such noise alone. Devices will be missed. Correct it, or set noise_power=auto."
    )


def _verdict(search: _Search, given: _Finding) -> Fit:
    best = search.best(given)
    if best is not given:
        warning = (
            "Another model fits the signal clearly better, and lifts the contrast between real and decoy pilots from "
            f"{given.contrast:.1f} to {best.contrast:.1f}: {advice(best.model)}."
        )
        return Fit((warning,), given.contrast, model=best.model)
    narrowest = (widths[0] for widths in causes(search.sample, search.fixed) if widths)
    untried = [list(model)[-1] for model in narrowest if not search.measure(model)]
    notes = (f"The check of fit did not try {', '.join(untried)}, which would take too much time or memory.",) * bool(
        untried
    )
    if given.beats_guessing():
        return Fit((), given.contrast, notes)
    warning = (
        "The detections are no better than decoy pilots under any model that was tried. Either no device is active, "
        "too many are, or these are not the pilots that were sent."
    )
    return Fit((warning,), given.contrast, notes)


def _affordable(observation: Observation) -> Observation:
    """With a random part of the devices, where all pilots would be too large a matrix. The others count as noise."""
    most = max(_MOST_PILOT_ENTRIES // observation.pilot_length, 1)
    if observation.devices <= most:
        return observation
    kept = torch.randperm(observation.devices, generator=torch.Generator().manual_seed(0))[:most]
    columns = as_operator(observation.compact_pilots).columns(
        kept.to(observation.device).expand(*observation.compact_pilots.shape[:-2], -1)
    )
    return observation.replace(pilots=columns, **dict.fromkeys(_OF_DEVICES))


@torch.no_grad()
def fit_of(detect: Detect, read_all: Read, scenes: int, fixed: Collection[str] = ()) -> Fit:
    """Check a few of `scenes` scenes. `detect` must give each AP's own estimate of the powers as its `gamma`.

    The assumptions named in `fixed` are left as they are.
    """

    def read(start: int, count: int) -> Observation:
        return _affordable(read_all(start, count).allowing(angular_spread_deg=0, stay=False, data_symbols=0))

    first = read(0, 1)
    round_ = work(first) + sum(work(under(first, model)) for widths in causes(first, fixed) for model in widths[:2])
    signals = int(np.clip(_FIRST_ROUND * BUDGET / round_ - _SET_UP, 1, _MOST_SIGNALS))
    parts = [read(*span) for span in spread_over(scenes, min(_MOST_SCENES, 4 * signals))]
    if warning := _noise_warning(_joined(parts)):
        return Fit((warning,))
    sample = _sample(parts, signals)
    sets = min(_MOST_SETS, (signals + _SET_UP) // (sample.scenes * sample.aps + _SET_UP))
    try:
        search = _Search(detect, sample, sets, max(BUDGET, (1 + _SET_UP) * round_ / _FIRST_ROUND), fixed)
    except NoDecoysError as error:
        return Fit(notes=(f"The check of fit was left out. {error}",))
    if (given := search.measure({})) is None:
        return Fit(notes=("The check of fit was left out, as it would need too much memory.",))
    fit = _verdict(search, given)
    if "adc_bits" not in fixed and (bits := quantiser_bits(_joined(parts))):
        warning = f"The signal has been through a coarse quantiser: set adc_bits={bits}."
        return replace(fit, warnings=(*fit.warnings, warning), model=fit.model | {"adc_bits": bits})
    return fit
