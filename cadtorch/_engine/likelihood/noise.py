"""An unknown noise power, found at each AP in each scene before detection starts.

A fit of the devices that stand out leaves a white floor: the noise, and all devices too faint to be told from it.
Under a light load, that is the noise. Under a heavy one it is only a bound. Detectors lose little by a noise power that
is far too low, and much by one that is too high, so they then get a small share of the floor.

Each scene is judged alone, so its result does not depend on the scenes that share its batch.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from cadtorch._core.linalg import power
from cadtorch._core.observation import Observation
from cadtorch._core.precision import full_precision
from cadtorch._engine.likelihood.columns import Columns
from cadtorch._engine.likelihood.kernel import Root
from cadtorch._engine.signal import SignalModel

_MOST_VALUES = 2**21
"""The fit takes as many scenes at a time as have this many powers and covariance entries."""
_ITERATIONS, _MOMENTUM, _LONGEST_MOVE = 30, 0.6, 3.0
_LEAST_SHARE = 1e-7
"""Of the received power, the lowest floor that is looked for."""
_MARGIN, _FIRST_MARGIN = 2.9, 0.7
"""A device stands out where q/a passes 1 + margin (1/√M + 1/M), as about one silent device in a thousand does."""
_FAR_OUT = 2.0
"""Where no device passes that bar this many times over, those that were fitted are noise too."""
_FEW_STANDING = 0.15
"""Of the pilot's dimensions, the most devices that are taken out before the test for white noise."""

# These tell a light load, whose floor is the noise, from a crowd. They were chosen on set-ups drawn at random.
_NOT_WHITE, _HARDLY_IN_DOUBT = 3.0, 0.03
"""Where no device stands out clearly, the signal must be white to within so many standard deviations. Or else devices
that barely stand out must take less than this share of the dimensions, as a single weak one does."""
_FEW_IN_DOUBT = 0.05
"""That share where some devices stand out clearly. If it were larger, many others would lie hidden in the floor."""
_MANY_ANTENNAS, _NEARLY_EMPTY = 8, 0.15
"""With fewer antennas a few fitted devices explain any crowd, so all devices must take less than this share."""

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
    "noise_power=auto finds little or nothing but noise in some scenes. A crowd in which no device stands out looks "
    "the same, and would be missed. State noise_power if you know it."
)


class Noise(NamedTuple):
    observation: Observation
    """With a noise power to work with."""
    warnings: tuple[str, ...] = ()


class _Fit(NamedTuple):
    floor: Float[Tensor, "scenes aps"]
    """The white power that the fitted devices leave."""
    light: Bool[Tensor, " scenes"]
    """Whether the load is so light that the floor is the noise."""
    empty: Bool[Tensor, " scenes"]
    """Whether most APs hear no device clearly, so that a crowd could pass for the noise."""


def _across_aps(values: Float[Tensor, "scenes aps"], observation: Observation) -> Float[Tensor, "scenes network_aps"]:
    """The values at all of the network's APs, with NaN for an AP that received nothing."""
    return observation.shard.joined(torch.where(observation.received_power() > 0, values.double(), torch.nan))


def _without(root: Root, standing: Int[Tensor, "scenes columns"], observation: Observation) -> tuple[Root, Tensor]:
    """The signal less the few columns that stand out at the most APs, and the dimensions that are left.

    A device that one AP hears clearly would otherwise count against white noise at the APs that hear it faintly.
    """
    samples, operator = (
        observation.samples,
        SignalModel.of(observation).operator(observation.compact_pilots, root.device),
    )
    most = min(max(1, int(_FEW_STANDING * samples)), standing.shape[1])
    aps, indices = standing.topk(most)
    is_used = (aps > 0).to(root.real)
    basis = torch.linalg.qr(operator.columns(indices, root.dtype)).Q * is_used[:, None]
    return root - basis[:, None] @ (basis.mH[:, None] @ root), samples - is_used.sum(1, keepdim=True)


def _excess_spread(gram: Tensor, samples: Tensor | int, antennas: Tensor) -> Float[Tensor, "scenes aps"]:
    """John's test of sphericity, which is near N(0, 1) in white noise of any power. `gram` is Y Yᴴ or Yᴴ Y."""
    spread = power(gram).sum((-1, -2)) / gram.diagonal(0, -1, -2).real.sum(-1).square()
    return (spread - (samples + antennas) / (samples * antennas + 1)) * samples * antennas / math.sqrt(2)


def colour(observation: Observation) -> Float[Tensor, "scenes aps"]:
    """By how many standard deviations each signal's eigenvalues spread more than white noise's; NaN if it is zero."""
    signal = observation.covariance if observation.y is None else observation.y
    assert signal is not None
    signal = signal.to(torch.complex128)
    gram = signal if observation.y is None else signal.mH @ signal
    return _excess_spread(gram, signal.shape[2], observation.antennas)


def _is_white(root: Root, samples: Tensor, observation: Observation) -> Bool[Tensor, " scenes"]:
    """At the median AP."""
    excess = _across_aps(_excess_spread(root.mH @ root, samples, observation.antennas), observation)
    return excess.nanmedian(1).values <= _NOT_WHITE * excess.isfinite().sum(1).rsqrt()


def _next_move(move: Tensor, ascent: Tensor) -> Tensor:
    return (ascent + _MOMENTUM * move).clamp(-_LONGEST_MOVE, _LONGEST_MOVE)


def _fit(observation: Observation) -> _Fit:
    """Fit white noise, and the columns that stand out of it. The floor is in units of the observation's noise power."""
    columns, samples = Columns(observation, white=True), observation.samples
    count, received = columns.model.columns, columns.power.clamp_min(1)
    antennas = observation.antennas.to(received)[:, None]
    margin = (_MARGIN * (antennas.rsqrt() + 1 / antennas)).log1p()
    level, floor = (received / (2 * count)).log().expand(-1, -1, count), (received / 2).log()
    move, floor_move = torch.zeros_like(level), torch.zeros_like(floor)
    for t in range(_ITERATIONS):
        statistics = columns.kernel(torch.cat([level.exp(), (floor.exp() / samples).expand(-1, -1, samples)], -1))
        (a, white_a), (q, white_q) = (each.split([count, samples], -1) for each in statistics)
        share = (level.exp() * a).clamp_max(1)
        # The margin starts lower, so that no strong device is lost at once, and it fades for those that are sure.
        penalty = min(1, _FIRST_MARGIN + t / _ITERATIONS) * margin * (1 - share).square()
        move = _next_move(move, (q / a).log() - penalty)
        floor_move = _next_move(floor_move, (white_q.sum(-1) / white_a.sum(-1)).log()[..., None])
        level, floor = (level + move).clamp_min(math.log(_LEAST_SHARE)), (floor + floor_move).clamp_min(0)

    white = 1 + floor.exp()
    bar = _FAR_OUT * margin.exp() * (received / white).clamp_max(_FAR_OUT)
    standing = ~(q / a < bar * (1 - share)) & (observation.received_power() > 0)[..., None]
    silent = ~standing.any(-1)
    rest = _without(columns.kernel.root, observation.shard.total(standing.sum(1)), observation)
    load, in_doubt, usual_antennas = (
        _across_aps(each, observation).nanmedian(1).values
        for each in (share.sum(-1) / samples, (share * (1 - share)).sum(-1) / samples, antennas.T)
    )
    empty = _across_aps(silent, observation).nanmean(1) > 0.5
    light = torch.where(
        empty,
        _is_white(*rest, observation) | (in_doubt < _HARDLY_IN_DOUBT),
        (in_doubt < _FEW_IN_DOUBT) & ((usual_antennas >= _MANY_ANTENNAS) | (load < _NEARLY_EMPTY)),
    )
    return _Fit(torch.where(light[:, None] & silent, received[..., 0], white[..., 0]), light, empty)


def _under_load(floor: Tensor, observation: Observation) -> Float[Tensor, "scenes aps"]:
    """A small share of the floor, drawn toward the APs' mean as far as a load alone would explain their spread."""
    level = (_SHARE_OF_FLOOR * floor).minimum(_SHARE_OF_RECEIVED * observation.received_power()).log()
    everywhere = _across_aps(level, observation)
    mean = everywhere.nanmean(1, keepdim=True)
    variance = (everywhere - mean).square().nanmean(1, keepdim=True)
    return level.lerp(mean, _LOAD_SPREAD**2 / variance.clamp_min(_LOAD_SPREAD**2)).exp()


@full_precision
def with_noise(observation: Observation) -> Noise:
    """The observation with its noise power estimated, if that was asked for."""
    if observation.noise_power is not None:
        return Noise(observation)
    values = observation.network_aps * (SignalModel.of(observation).columns + observation.samples**2)
    size = max(1, _MOST_VALUES // values)
    with torch.no_grad():
        received = observation.received_power()
        unit = torch.where(received > 0, _LEAST_SHARE * received, 1.0)
        scaled = observation.replace(noise_power=unit, is_normalized=False)
        fits = [_fit(scaled[start : start + size]) for start in range(0, observation.scenes, size)]
        floor, light, empty = (torch.cat(each) for each in zip(*fits, strict=True))
        floor = unit * floor
        noise = torch.where(light[:, None] | (received == 0), floor, _under_load(floor, observation))
    found = scaled.replace(noise_power=noise, floor=floor / noise)
    if light.is_meta:
        return Noise(found)
    return Noise(found, (_UNTOLD,) * bool((~light).any()) + (_ALL_NOISE,) * bool((light & empty).any()))
