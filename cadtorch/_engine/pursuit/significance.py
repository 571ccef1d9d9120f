"""How often noise alone gives a peak of some height, anywhere in a search.

At one point, the height is a sum of M unit exponentials, one for each look. Over continuous delays and offsets, the
expected number of peaks above a height follows from the Euler characteristic of a χ² field (Worsley, "Local maxima
and the expected Euler characteristic of excursion sets of χ², F and t fields").
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy
import torch
from scipy.special import gammainccinv, log_ndtr
from torch import Tensor

_CURVATURE = (2 * math.pi) ** 2 / 12
"""The variance of the angular frequency of a flat spectrum, per squared resolution cell."""
_LEAST_CHANCE = 1e-280


@dataclass(frozen=True)
class Extent:
    """The size of a search: `waveforms` separate fields, each spanning so many resolution cells along each axis."""

    waveforms: float
    delays: float = 0.0
    offsets: float = 0.0
    drifts: float = 0.0
    coupling: float = 0.0
    """The correlation of time and frequency in a waveform. At ±1, as in a chirp, an offset is only another delay."""

    def trials(self, height: float, looks: float) -> float:
        """As many independent points would pass `height` as often as the search does."""
        density = math.sqrt(_CURVATURE / math.pi * max(height - looks + 1, 0) ** 2 / max(height, 1))
        delays, offsets = self.delays * density, self.offsets * density
        plane = 1 + delays + offsets + delays * offsets * math.sqrt(1 - self.coupling**2)
        return self.waveforms * plane * (1 + self.drifts * density)

    def threshold(self, looks: float, false_peaks: float) -> float:
        """The height above which noise has `false_peaks` peaks on average."""
        height = looks
        for _ in range(6):
            height = float(gammainccinv(looks, min(false_peaks / self.trials(height, looks), 0.5)))
        return height


def log_tail(height: float, weights: np.ndarray) -> float:
    """ln P(Σ w_i E_i > height) for unit exponentials E_i, by Lugannani and Rice's saddlepoint formula."""
    if height <= weights.sum() + 0.1 * np.linalg.norm(weights):
        return math.log(0.5)
    height, weights = height / weights.max(), weights / weights.max()
    tilt = scipy.optimize.brentq(lambda t: (weights / (1 - t * weights)).sum() - height, 0, 1 - 0.5 / height)
    root = math.sqrt(2 * (tilt * height + np.log1p(-tilt * weights).sum()))
    score = tilt * float(np.linalg.norm(weights / (1 - tilt * weights)))
    return float(log_ndtr(-root - math.log(score / root) / root))


def surprise(height: Tensor, looks: Tensor) -> Tensor:
    """-ln P(a sum of `looks` unit exponentials passes `height`), in nats. Under noise it is a unit exponential."""
    height, looks = height.double().clamp_min(0), looks.double()
    chance = torch.special.gammaincc(looks, height)
    far_tail = height - (looks - 1) * height.log() + looks.lgamma() + (-(looks - 1) / height).log1p()
    return torch.where(chance > _LEAST_CHANCE, -chance.log(), far_tail)


def of_best(nats: Tensor, trials: Tensor | float) -> Tensor:
    """The surprise of the best of so many independent trials, from that of this one alone."""
    chance = (-nats).exp()
    any_of_them = -(trials * (-chance).log1p()).expm1()
    return torch.where(chance > _LEAST_CHANCE, -any_of_them.log(), nats - (trials + 0 * nats).log())


def trials_along(cells: float, height: Tensor, looks: Tensor) -> Tensor:
    """As many independent points would pass `height` as often as a continuous axis of so many resolution cells."""
    return (
        1 + cells * math.sqrt(_CURVATURE / math.pi) * (height - looks + 1).clamp_min(1) / height.maximum(looks).sqrt()
    )
