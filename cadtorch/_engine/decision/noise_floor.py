"""Whether a signal is quieter than its stated noise allows."""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch._core.draws import Draws
from cadtorch._core.observation import Observation

_QUIET_SHARE = 0.25
"""Of a signal's directions."""
_NOISE_ENTRIES, _NOISE_DRAWS = 2**20, (8, 200)
_DEVIATIONS = 5


def _quiet_level(covariance: Complex[Tensor, "*batch samples samples"], antennas: int) -> Float[Tensor, "*batch"]:
    """The logarithm of the mean power in the quietest of the directions that so many antennas can fill."""
    values = torch.linalg.eigvalsh(covariance)[..., -antennas:]
    quiet = values[..., : max(1, round(_QUIET_SHARE * values.shape[-1]))].mean(-1)
    rounding = torch.finfo(torch.float32).eps * values[..., -1]
    return quiet.maximum(rounding).log()


def noise_excess_db(observation: Observation) -> Float[Tensor, " aps"]:
    """By how much each AP's stated noise power is too high at the least; 0 where the signal does not show that.

    A signal can only add to the eigenvalues of the noise. So they are compared with those of noise alone.
    """
    observation = observation.to("cpu", torch.float64).normalized()
    y, samples = observation.y, observation.samples
    covariance = observation.covariance if y is None else y @ y.mH / observation.antennas[:, None, None]
    assert covariance is not None
    excess = torch.zeros(observation.aps, dtype=torch.float64)
    for antennas in observation.antennas.long().unique().tolist():
        fewest, most = _NOISE_DRAWS
        count = max(fewest, min(most, _NOISE_ENTRIES // (samples * antennas)))
        noise = Draws(0, "noise floor", count=count).complex_normal("y", samples, antennas).to(torch.complex128)
        alone, aps = _quiet_level(noise @ noise.mH / antennas, antennas), observation.antennas == antennas
        levels = _quiet_level(covariance[:, aps], antennas)
        heard = levels.isfinite()  # an AP that is down gives zeros
        scenes = heard.sum(0)
        margin = _DEVIATIONS * alone.std() * (1 / scenes + 1 / count).sqrt()
        excess[aps] = (alone.mean() - margin - levels.where(heard, 0).sum(0) / scenes).nan_to_num(0, 0, 0)
    return 10 * excess.clamp_min(0).exp().log10()
