"""The spread of any figure, from how it differs between halves of the scenes: balanced repeated replication.

It serves where a figure is no plain mean, as when its threshold is found on the same scenes. Detectors that share
their scenes share the halves, so the difference of their contrasts gives the spread of a paired difference.
"""

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int
from scipy import special

from cadtorch._tools.evaluation.intervals import gamma_interval

GROUPS = 16
"""Scene i is in group i mod this."""
_FIRST_HALVES = scipy.linalg.hadamard(GROUPS)[1:] > 0
HALVES = np.concatenate([_FIRST_HALVES, ~_FIRST_HALVES])
"""[halves, groups]: first halves, and then the rest of each."""


def contrasts_of(values: Float[np.ndarray, " halves"], scenes: Int[np.ndarray, " groups"]) -> np.ndarray:
    """From the figure on each of `HALVES`: numbers whose mean square estimates its variance on all scenes."""
    (first, second), (first_size, second_size) = values.reshape(2, -1), (HALVES @ scenes).reshape(2, -1)
    scaled = (first - second) * np.sqrt(first_size * second_size) / scenes.sum()
    return scaled[first_size * second_size > 0]


def _variance(contrasts: np.ndarray) -> float:
    return float(np.square(contrasts).mean()) if len(contrasts) else 0.0


def rate_interval(rate: float, contrasts: np.ndarray, trials: int, scenes: int) -> list[float]:
    """The variance is never less than that of a share of `trials` independent ones."""
    variance = max(_variance(contrasts), rate * (1 - rate) / trials)
    low, high = gamma_interval(rate, variance, 1 / trials, min(scenes, GROUPS))
    return [low, min(high, 1.0)]


def difference_interval(difference: float, contrasts: np.ndarray, trials: int, scenes: int) -> list[float] | None:
    """Student's interval, never narrower than one more error would make it. One scene gives none."""
    if not len(contrasts):
        return None
    reach = float(special.stdtrit(min(scenes, GROUPS) - 1, 0.975)) * (_variance(contrasts) + trials**-2) ** 0.5
    return [difference - reach, difference + reach]
