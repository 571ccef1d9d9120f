"""An unknown noise power, found at each AP before detection starts.

A fit of the devices that stand out leaves a white floor: the noise, and all devices too faint to be told from it.
Under a light load, that is the noise. Under a heavy one it is only a bound. Detectors lose little by a noise power that
is far too low, and much by one that is too high, so they then get a small share of the floor.
"""

import dataclasses
import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from cadtorch.core.observation import Observation
from cadtorch.core.precision import full_precision
from cadtorch.likelihood.grid import Grid
from cadtorch.likelihood.kernel import Likelihood
from cadtorch.likelihood.whitened import power

_MOST_SCENES, _MOST_VALUES = 8, 2**22
"""The fit takes this many of the quietest scenes, or fewer if it would hold more powers and covariances than that."""
_ITERATIONS, _MOMENTUM, _LONGEST_MOVE = 30, 0.6, 3.0
_LEAST_SHARE = 1e-7
"""Of the received power, the lowest floor that is looked for."""
_MARGIN, _FIRST_MARGIN = 2.9, 0.7
"""A device stands out where q/a passes 1 + margin (1/√M + 1/M), as about one silent device in a thousand does."""
_FAR_OUT = 2.0
"""Where no device passes that bar this many times over, those that were fitted are noise too."""
_LIGHT_LOAD, _WHITE_SCATTER = 0.7, 1.0
"""The floor is the noise if devices take less than this share of the dimensions, and q/a scatters no more than this
many times as much as in white noise."""
_FEW_IN_DOUBT = 0.07
"""Of the dimensions. If devices that barely stand out take more, many others lie just below them, in the floor."""
_NOT_WHITE = 3.0
"""Standard deviations by which a signal's eigenvalues spread more than those of noise."""
_MANY_ANTENNAS = 8
"""With fewer, a few fitted devices explain any signal, and what they leave of a crowd scatters as noise does."""
_SHARE_OF_FLOOR, _SHARE_OF_RECEIVED = 1 / 16, 1 / 100
"""Under a heavy load, the noise is taken as the less of these. The second holds where no device stands out."""
_LOAD_SPREAD = math.log(10 ** (1.5 / 10))
"""A heavy load alone spreads the APs' floors by about 1.5 dB. A wider spread is put down to noise."""
_UNTOLD = (
    "noise_power=auto cannot tell the noise from the load, since many faint devices look like noise. Powers are not "
    "SNRs, and an automatic or fixed threshold may be off: set false_alarm. If the devices are no stronger than the "
    "noise, their ranking suffers too. State noise_power if you know it."
)
_ALL_NOISE = (
    "noise_power=auto finds nothing but noise in the quietest scenes. A crowd in which no device stands out looks the "
    "same, and would be missed. State noise_power if you know it."
)


class Noise(NamedTuple):
    observation: Observation
    """With a noise power to work with."""
    warnings: tuple[str, ...] = ()


def with_white_columns(observation: Observation) -> Observation:
    """One more column for each sample. Given one power between them, they are white noise."""
    length, pilots, candidates = observation.samples, observation.pilots, observation.candidates
    white = math.sqrt(length) * torch.eye(length, dtype=pilots.dtype, device=pilots.device)
    return observation.replace(
        pilots=torch.cat([pilots, white.expand(*pilots.shape[:-1], length)], -1),
        candidates=None if candidates is None else pad(candidates, (0, length), value=True),
    )


def _is_white(root: Complex[Tensor, "scenes aps samples rank"], antennas: Tensor) -> Bool[Tensor, ""]:
    """John's test of sphericity, pooled over scenes and APs. It does not depend on their powers."""
    samples, gram = root.shape[-2], root.mH @ root
    spread = power(gram).sum((-1, -2)) / power(root).sum((-1, -2)).square()
    excess = (spread - (samples + antennas) / (samples * antennas + 1)) * samples * antennas / math.sqrt(2)
    return excess.nansum() <= _NOT_WHITE * excess.isfinite().sum().sqrt()  # an AP that is down gives NaN


def _fit(wide: Observation) -> tuple[Float[Tensor, " aps"], Bool[Tensor, ""], Bool[Tensor, ""]]:
    """Each AP's floor, which all scenes share; whether that is the noise; and whether most APs hear no device."""
    kernel, columns, samples = Likelihood(with_white_columns(wide)), wide.devices, wide.samples
    received, antennas = kernel.power.clamp_min(1), wide.antennas[:, None]
    margin = (_MARGIN * (antennas.rsqrt() + 1 / antennas)).log1p()
    level = (received / (2 * columns)).log().expand(-1, -1, columns)
    floor = (received.mean(0, keepdim=True) / 2).log()
    move, floor_move = torch.zeros_like(level), torch.zeros_like(floor)
    for t in range(_ITERATIONS):
        white = (floor.exp() / samples).expand(wide.scenes, -1, samples)
        statistics = kernel(torch.cat([level.exp(), white], -1))
        (a, white_a), (q, white_q) = (each.split([columns, samples], -1) for each in statistics)
        share = (level.exp() * a).clamp_max(1)
        # The margin starts lower, so that no strong device is lost at once, and it fades for those that are sure.
        penalty = min(1, _FIRST_MARGIN + t / _ITERATIONS) * margin * (1 - share).square()
        move = _next_move(move, (q / a).log() - penalty)
        floor_move = _next_move(floor_move, (white_q.sum((0, 2)) / white_a.sum((0, 2))).log()[:, None])
        level, floor = (level + move).clamp_min(math.log(_LEAST_SHARE)), (floor + floor_move).clamp_min(0)
    load, scatter = share.sum(-1).mean(0) / samples, (antennas * (q / a - 1).square()).mean((0, 2))
    white, everything = 1 + floor.exp(), received.mean(0, keepdim=True)
    in_doubt = (share * (1 - share)).sum(-1).mean(0) / samples
    bar = _FAR_OUT * margin.exp() * (everything / white).clamp_max(_FAR_OUT)
    silent = (q / a < bar * (1 - share)).all(2).all(0)
    empty = 2 * silent.sum() > wide.aps
    light = (load.median() < _LIGHT_LOAD) & (scatter.median() < _WHITE_SCATTER)
    light &= wide.antennas.median() >= _MANY_ANTENNAS
    light &= torch.where(empty, _is_white(kernel.root, wide.antennas), in_doubt.median() < _FEW_IN_DOUBT)
    return torch.where(light & silent, everything.flatten(), white.flatten()), light, empty


def _next_move(move: Tensor, ascent: Tensor) -> Tensor:
    return (ascent + _MOMENTUM * move).clamp(-_LONGEST_MOVE, _LONGEST_MOVE)


def _quietest(observation: Observation, count: int) -> Observation:
    """Scenes that hold nothing at all are gaps in a recording. The quietest of the others stands in for them."""
    power = observation.received_snr().sum(1)
    power, scenes = torch.where(power > 0, power, torch.inf).topk(count, largest=False)
    return observation.select(torch.where(power.isinf(), scenes[:1], scenes))


@full_precision
def with_noise(observation: Observation) -> Noise:
    """The observation with its noise power estimated, if that was asked for."""
    if not observation.allowances.unknown_noise:
        return Noise(observation)
    known = dataclasses.replace(observation.allowances, unknown_noise=False)
    grid = Grid.of(observation)
    values = observation.aps * (grid.size * observation.devices + observation.samples**2)
    with torch.no_grad():
        sample = _quietest(observation, min(max(1, _MOST_VALUES // values), _MOST_SCENES, observation.scenes))
        received = sample.received_power().mean(0)
        received = torch.where(received > 0, received, observation.noise_power)
        unit = _LEAST_SHARE * received
        sample = sample.replace(noise_power=unit, allowances=known.changed(angular_spread_deg=0), is_normalized=False)
        floor, light, empty = _fit(grid.widen(sample.normalized()))
        level = (_SHARE_OF_FLOOR * unit * floor).minimum(_SHARE_OF_RECEIVED * received).log()
        level = level.lerp(level.mean(), _LOAD_SPREAD**2 / level.var(correction=0).clamp_min(_LOAD_SPREAD**2))
        noise = torch.where(light, unit * floor, level.exp())
    found = observation.replace(noise_power=noise, floor=unit * floor / noise, allowances=known, is_normalized=False)
    if light.is_meta or (light and not empty):
        return Noise(found)
    return Noise(found, (_ALL_NOISE if light else _UNTOLD,))
