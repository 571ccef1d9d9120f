"""95 % intervals that treat the scene as the sampling unit, since the errors of one scene are not independent."""

import numpy as np
from scipy import special


def gamma_interval(rate: float, variance: float, weight: float, scenes: int) -> tuple[float, float]:
    """Fay and Feuer's interval for a weighted sum of counts, where one more error would add `weight` to the rate.

    It stays valid with few errors or none. The variance is widened as Student's t would widen it.
    """
    if scenes > 1:
        variance *= (special.stdtrit(scenes - 1, 0.975) / special.ndtri(0.975)) ** 2

    def quantile(mean: float, spread: float, level: float) -> float:
        return float(special.gammaincinv(mean**2 / spread, level) * spread / mean)

    low = quantile(rate, variance, 0.025) if rate > 0 and variance > 0 else rate
    return min(low, rate), max(rate, quantile(rate + weight, variance + weight**2, 0.975))


def sum_of_rates(
    totals: np.ndarray, products: np.ndarray, scenes: int, pairs: list[tuple[int, int]], copies: float = 1
) -> tuple[float, tuple[float, float]]:
    """The sum of totals[errors] / totals[trials] over `pairs`, and its interval.

    `totals` and `products` are the sums over scenes of a vector of counts and of its outer product. The variance is
    that between scenes, but never less than independent trials would give. `copies` counts may be of one same trial.
    """
    rate, least_variance, weight = 0.0, 0.0, 0.0
    gradient = np.zeros(len(totals))
    for errors, trials in pairs:
        if totals[trials] > 0:
            share = float(totals[errors] / totals[trials])
            rate, weight = rate + share, max(weight, copies / totals[trials])
            least_variance += copies * share * (1 - share) / totals[trials]
            gradient[errors] += 1 / totals[trials]
            gradient[trials] -= share / totals[trials]
    if weight == 0:
        return 0.0, (0.0, float(len(pairs)))
    variance = float(gradient @ products @ gradient) * scenes / max(scenes - 1, 1)
    low, high = gamma_interval(rate, max(variance, least_variance), weight, scenes)
    return rate, (low, min(high, float(len(pairs))))
