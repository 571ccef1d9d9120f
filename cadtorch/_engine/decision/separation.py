"""How well the scores tell active devices from silent ones, estimated from decoys and with no labels.

Let F₀ and F₁ be the distributions of the silent and the active devices' scores, and F = (1 - π) F₀ + π F₁ that of all
devices. Decoys are a sample of F₀. The AER is 1 - (F₀ - F₁), and F₀ - F = π (F₀ - F₁). So the best threshold is where
the devices outnumber the decoys most, whatever π is.

With few active devices, the counts at low thresholds are too noisy to find that place. So they are smoothed by the
binormal ROC: on some scale, silent scores are N(0, 1) and active ones N(μ, 1). Only the order of the scores enters,
and the curves of a grid of π and μ are averaged, each weighted by its likelihood.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp, ndtr, softmax

_SHIFTS = np.geomspace(0.5, 12, 20)
"""μ, from a detector that nearly guesses to one that makes no errors."""
_RATES, _MOST_RATE = 100, 0.7
"""The grid of π."""
_LEVELS = np.linspace(7, -5, 97)
"""The points of each ROC, on the scale on which silent scores are N(0, 1)."""
_DECOY_CUTS, _DEVICE_CUTS = 70, 40
_ODD_DECOY = 1e-3
"""The least chance that a score is a decoy's, so that one decoy among the active devices rules out no curve."""


def _spread_from_top(ordered: np.ndarray, count: int) -> np.ndarray:
    """The highest of these sorted values, and ever fewer of the lower ones, down to the lowest."""
    return ordered[-np.geomspace(1, len(ordered), count).round().astype(int)]


def _false_alarm_rates(above: Float[np.ndarray, " cuts"], active: np.ndarray, shift: float) -> np.ndarray:
    """[rates, cuts]: the rate at which the share `above` of all scores passes, if the share `active` has this shift."""
    silent, sent = (np.r_[0, ndtr(mean - _LEVELS), 1] for mean in (0, shift))
    return np.stack([np.interp(above, silent + share * (sent - silent), silent) for share in active])


class Separation(NamedTuple):
    """What to expect of a list of the devices with the highest scores, for lists of several lengths."""

    declared: Int[np.ndarray, " cuts"]
    """The lengths, from 0."""
    aer: Float[np.ndarray, " cuts"]
    false: Float[np.ndarray, " cuts"]
    """How many devices of each list are silent."""
    support: float
    """ln of the Bayes factor against all devices being silent."""

    @classmethod
    def of(cls, devices: np.ndarray, decoys: np.ndarray) -> Self:
        """From the scores of one run with decoys."""
        devices, decoys = np.sort(devices, None), np.sort(decoys, None)
        n, m, clear = len(devices), len(decoys), devices[devices > decoys[-1]]
        cuts = [_spread_from_top(decoys, _DECOY_CUTS), _spread_from_top(devices, _DEVICE_CUTS), clear[:1]]
        levels = np.unique(np.concatenate(cuts))[::-1]
        declared, passing = n - np.searchsorted(devices, levels), m - np.searchsorted(decoys, levels)
        above, decoy_share = (declared + passing) / (n + m), m / (n + m)

        rates = np.geomspace(max(len(clear) / 2, 2) / n, _MOST_RATE, _RATES)[:, None]
        active = rates * (1 - decoy_share)
        false_alarm = np.stack([_false_alarm_rates(above, active, shift) for shift in _SHIFTS])
        found = (above - (1 - active) * false_alarm) / active

        # Between two cuts, each score is a decoy's with this chance.
        chance = decoy_share * np.diff(false_alarm, prepend=0) / np.diff(above, prepend=0)
        chance = chance.clip(_ODD_DECOY, 1 - _ODD_DECOY)
        fit = np.log(chance) @ np.diff(passing, prepend=0) + np.log1p(-chance) @ np.diff(declared, prepend=0)
        if_all_silent = m * np.log(decoy_share) + n * np.log1p(-decoy_share)
        weights = softmax(fit)
        return cls(
            declared=np.r_[0, declared],
            aer=np.r_[1, np.tensordot(weights, 1 - found + false_alarm)],
            false=np.r_[0, np.tensordot(weights, n * (1 - rates) * false_alarm)],
            support=float(logsumexp(fit) - np.log(fit.size) - if_all_silent),
        )
