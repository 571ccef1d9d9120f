"""The automatic threshold for a run of many scenes: the one with the least AER, as decoys estimate it."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch

from cadtorch._core.dft import DFTPilots
from cadtorch._core.observation import Observation
from cadtorch._core.result import Result
from cadtorch._engine.decision.decoys import NoDecoysError, decoy_count, run_with_decoys
from cadtorch._engine.decision.false_alarm import Detect, reader_of
from cadtorch._engine.decision.separation import Separation
from cadtorch._engine.likelihood.noise import colour

ENOUGH_SCENES = 16
"""On fewer, each scene's own evidence decides as well as decoys do."""
_WANTED_SCORES = 40_000
"""The devices of all scenes in a run's sample. More would hardly move the threshold."""
_AS_GOOD = 0.004
"""Thresholds whose estimated AER is this near the least count as equally good."""
_NOT_WHITE = 3.5
"""Standard deviations of `colour` beyond which the signals are not noise alone."""
_SUPPORT_IF_WHITE, _SUPPORT_OTHERWISE = 5.0, -1.0
"""The least `Separation.support` for which some devices are taken to be active. White signals call for much more."""
_MOST_PILOT_ENTRIES = 2**22
"""DFT pilots beyond this size are not turned into a matrix, which decoys would need."""


def sample_size(scenes: int, devices: int) -> int:
    """How many of a run's scenes set its threshold."""
    return min(scenes, max(ENOUGH_SCENES, math.ceil(_WANTED_SCORES / devices)))


def takes_decoys(detector: object, scenes: int) -> bool:
    """Whether decoys set this detector's automatic threshold on so many scenes."""
    is_exempt = getattr(detector, "knows", None) == "truth" or getattr(detector, "keeps_own_threshold", False)
    return scenes >= ENOUGH_SCENES and not is_exempt


def _in_widest_gap(scores: np.ndarray, separation: Separation) -> float | None:
    """Of the thresholds that are as good as the best, the one with the most room to the scores on either side."""
    values, counts = np.unique(scores, return_counts=True)
    if len(values) < 2:
        return None
    aer = np.interp(scores.size - counts.cumsum()[:-1], separation.declared, separation.aer)
    below = np.where(aer <= aer.min() + _AS_GOOD, np.diff(values), 0).argmax()
    return float(values[below : below + 2].mean())


@torch.no_grad()
def best_threshold(detect: Detect, parts: Iterable[tuple[Observation, Result]]) -> float | None:
    """From some scenes, each group with its plain result. None if no devices stand out from the decoys.

    Decoys take a little power from the devices. So they settle how many devices are declared, and the threshold is the
    plain score that declares as many.
    """
    plain, devices, decoys, colours = [], [], [], []
    for index, (observation, result) in enumerate(parts):
        count, pilots = observation.devices, observation.compact_pilots
        if isinstance(pilots, DFTPilots) and count * observation.pilot_length > _MOST_PILOT_ENTRIES:
            raise NoDecoysError("Decoys would turn these DFT pilots into a large matrix.")
        scores = run_with_decoys(detect, observation, decoy_count(count), index).scores
        plain.append(result.scores)
        devices.append(scores[:, :count])
        decoys.append(scores[:, count:])
        colours.append(observation.shard.joined(colour(observation)))
    alone, beside, silent, shown = (
        torch.cat(each).numpy(force=True).astype(float) for each in (plain, devices, decoys, colours)
    )
    separation = Separation.of(beside, silent)
    is_white = np.nansum(shown) < _NOT_WHITE * math.sqrt(shown.size)
    if separation.support < (_SUPPORT_IF_WHITE if is_white else _SUPPORT_OTHERWISE):
        return None
    return _in_widest_gap(alone, separation)


def without_decoys(error: NoDecoysError) -> str:
    """The warning for a run whose threshold decoys cannot set."""
    return f"{error} So each scene is decided alone, from its own evidence."


def decide(detector: Detect, observation: Observation) -> Result:
    """The detector's result, with one threshold for all scenes that is near the best for the AER. It needs no labels.

    The detector runs a second time, with decoy pilots that nobody sends. The threshold is where the devices outnumber
    the decoys most, and it also holds for more scenes like these. On fewer than 16 scenes, or if no devices stand out
    from the decoys, this is the plain result, in which each scene is decided from its own evidence.
    """
    reader_of(observation)
    result = detector(observation)
    if not takes_decoys(detector, observation.scenes):
        return result
    try:
        threshold = best_threshold(detector, [(observation, result)])
    except NoDecoysError as error:
        return replace(result, warnings=(*result.warnings, without_decoys(error)))
    if threshold is None:
        return result
    return replace(result, threshold=torch.full_like(result.threshold, threshold), doubted=None)
