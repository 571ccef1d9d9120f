"""Activity detection with each link's spatial covariance, by expectation propagation."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from cadtorch.core.correlation import Modes
from cadtorch.core.errors import InputError, check_count, check_number
from cadtorch.core.pytree import pytree
from cadtorch.functional.gaussian import whitener
from cadtorch.likelihood.whitened import power
from cadtorch.network.inbox import Inbox
from cadtorch.network.links import Links
from cadtorch.nn.coding import SURE
from cadtorch.nn.graph import PlainGraph
from cadtorch.operators import Operator, Pilots, as_operator
from cadtorch.operators.dense import for_iterations

_FIRST_RATE = 0.1
_LARGEST_VARIANCE = (9.0, 1000.0)
"""v is at most the link's gain, held within these multiples of τ. A device in doubt would have an infinite one."""
_DEVIATIONS = 2.0
"""ε and the crowding of a direction are the least that the signals allow, within so many standard errors."""
_LEAST_DISTRUST = 1e-5
"""Rounding moves about this share of a channel's power out of its directions."""
_LEAST_LOG_ODDS = -25.0
"""Smaller probabilities would lead to denormal numbers, which are slow."""
_SURE_PROBABILITY = 0.9
_TINY = 1e-30

PerLink = Float[Tensor, "scenes aps devices"]
PerMode = Float[Tensor, "scenes aps rank+1 devices"]
Vectors = Complex[Tensor, "scenes aps antennas devices"]


@pytree("round", "learns_rate")
@dataclass(frozen=True, eq=False)
class SpatialState:
    """What the APs hold between two layers. Channels and powers are in the units of y per unit pilot."""

    y: Complex[Tensor, "scenes aps samples antennas"]
    pilots: Operator
    noise_power: Float[Tensor, "scenes aps"]
    modes: Modes
    """The stated covariances."""
    gains: Float[Tensor, "*scenes aps devices"]
    rate: Float[Tensor, "scenes aps #devices"]
    """The prior probability of being active."""
    learns_rate: bool
    mean: Vectors
    """μ. The other devices see each link as a Gaussian with this mean, and the next variance at every antenna."""
    variance: PerLink
    """v."""
    distrust: Float[Tensor, "scenes aps"]
    """ε. Each AP works with (1 - ε) R + ε g I."""
    evidence: PerLink
    """The log-likelihood ratio of activity, with what the neighbours said."""
    probability: PerLink
    relayed: PerLink
    """What each AP will add to its next message, to pass on what it has heard."""
    sighting: "Sighting | None" = None
    shrink: PerMode | None = None
    """The factors that turn the sighting into the posterior mean."""
    inbox: Inbox | None = None
    round: int = 0

    @property
    def channels(self) -> Complex[Tensor, "scenes aps devices antennas"]:
        """The posterior mean of each link's channel, which is near 0 for a silent device."""
        if self.sighting is None or self.shrink is None:
            return self.mean.mT
        return self.sighting.filtered(self.shrink, self.modes).mT

    @property
    def staleness(self) -> Float[Tensor, "scenes aps"]:
        """The share of the active devices' power that `distrust` moves to other directions.

        Only devices that are sure count toward it, since under an overload ε also takes up the approximation's error.
        """
        if self.sighting is None:
            return self.distrust
        gains = self.gains[..., None, :]
        weight = self.probability[..., None, :] / (gains + self.sighting.noise)
        moved = _per_antenna((self.modes.counts * (self.modes.powers - gains)).relu(), self.modes)
        sure = self.probability[..., None, :] > _SURE_PROBABILITY
        return self.distrust * (weight * sure * moved).sum((-1, -2)) / ((weight * gains).sum((-1, -2)) + _TINY)


class Sighting(NamedTuple):
    """Each device's channel as its AP sees it once all other devices are taken out: r = h + white noise of power τ."""

    channel: Vectors
    along: Complex[Tensor, "scenes aps rank devices"]
    """r along each direction of the link's covariance."""
    energy: PerMode
    """The power of r along each of those, and in all other directions together."""
    noises: PerMode
    """The power of the noise in one of each of those: τ, and more in a crowded direction."""

    @classmethod
    def of(cls, state: SpatialState) -> "Sighting":
        """With Σ = σ²I + S diag(v) Sᴴ and a = sᴴ Σ⁻¹ s: r = μ + sᴴ Σ⁻¹ (Y - S μ) / a, and τ = 1/a - v."""
        pilots, real = state.pilots, state.variance.dtype
        white = whitener(state.variance, pilots, state.noise_power)
        level = pilots.quadratic_forms(white.mH @ white).clamp_min(_TINY).reciprocal()
        residual = white @ (state.y - pilots.apply(state.mean.mT)).to(white.dtype)
        filtered = white.mH @ residual
        matched = pilots.adjoint(filtered.to(state.y.dtype)).mT
        channel = state.mean.addcmul(matched, level.to(matched.dtype)[..., None, :])
        noise = (level - state.variance).maximum(torch.finfo(real).eps * level).to(real)
        directions = state.modes.directions.unbind(-3)  # one at a time keeps the working set small
        along = torch.cat([channel[..., :0, :], *((u.conj() * channel).sum(-2, keepdim=True) for u in directions)], -2)
        energy = power(along)
        rest = (_energy(channel) - energy.sum(-2, keepdim=True)).relu()
        noises = noise[..., None, :] * _crowding(residual.to(channel.dtype), directions, rest)
        return cls(channel, along, torch.cat([energy, rest], -2), noises)

    @property
    def noise(self) -> Float[Tensor, "scenes aps 1 devices"]:
        """τ."""
        return self.noises[..., -1:, :]

    def evidence(self, powers: PerMode, counts: Tensor) -> PerLink:
        """ln CN(r; 0, R + τI) - ln CN(r; 0, τI), where R has these powers along the directions."""
        snr = powers / self.noises
        return (self.energy / self.noises * (snr / (1 + snr)) - counts * snr.log1p()).sum(-2)

    def filtered(self, factors: PerMode, modes: Modes) -> Vectors:
        """r, with its part along each direction multiplied by that direction's factor."""
        others = factors[..., -1:, :]
        result = others.to(self.along.dtype) * self.channel
        beyond = ((factors[..., :-1, :] - others) * self.along)[..., None, :]
        for direction, amount in zip(modes.directions.unbind(-3), beyond.unbind(-3), strict=True):
            result = result.addcmul(direction, amount)
        return result


class SpatialLayer(nn.Module):
    """One round of detection with each link's covariance R = E[h hᴴ].

    Each AP takes all other devices out of its signal, and asks how much likelier what remains is with the device than
    without. It adds its neighbours' answers to its own, and then estimates every channel again. Each AP also finds how
    much power does not follow the stated covariances, and trusts them less by that share.

    The layer is learnable, and starts at the values of `CADSpatial`. It checks shapes but reads no value.

        state = layer.init(y, pilots, noise_power, channel_covariance)
        state = layer(state, adjacency)
        state.evidence, state.probability, state.channels

    Args:
        rank: how many directions of each covariance are kept. The others share the remaining power equally.
        damping: the share of the way that the channels' means and variances move.
        relay: the share of its neighbourhood's mean evidence that an AP passes on in place of its own, so that evidence
            travels further than one hop. It changes nothing where all APs hear each other.
    """

    def __init__(self, rank: int = 4, damping: float = 0.5, relay: float = 0.8) -> None:
        super().__init__()
        check_count("rank", rank, 0)
        check_number("damping", damping, 0, 1, above=True)
        check_number("relay", relay, 0, 1)
        self.rank, self.damping, self.relay = rank, damping, relay
        self.log_factors = nn.Parameter(torch.zeros(6))
        """On the damping, the relay, the evidence, the odds of activity, v, and ε."""

    def init(
        self, y: Tensor, pilots: Pilots, noise_power: Any, channel_covariance: Tensor, prior: Any = None
    ) -> SpatialState:
        """The state before the first layer. Any layer of a stack can make it.

        Args:
            y: [scenes, aps, L, M], complex.
            pilots: [L, N], [scenes, L, N], or an operator.
            noise_power: σ², a number, [aps] or [scenes, aps].
            channel_covariance: [aps, N, M, M] or [scenes, aps, N, M, M], in the units of σ² per unit pilot power.
            prior: the probability of activity, which broadcasts against [scenes, aps, N]. By default it is estimated.
        """
        links = (*y.shape[-3:-2], pilots.shape[-1], *y.shape[-1:] * 2)
        if y.ndim < 3 or not y.is_complex() or channel_covariance.shape[-4:] != links:
            raise InputError(
                "y must be complex and [scenes, aps, L, M], and channel_covariance [aps, N, M, M]. With "
                f"{pilots.shape[-1]} pilots, they are {list(y.shape)} and {list(channel_covariance.shape)}."
            )
        antennas = y.real.new_full(links[:1], y.shape[-1])
        return self.start(y, pilots, noise_power, Modes.of(channel_covariance.to(y.dtype), antennas, self.rank), prior)

    @staticmethod
    def start(y: Tensor, pilots: Pilots, noise_power: Any, modes: Modes, prior: Any = None) -> SpatialState:
        """The same from covariances that are factored already."""
        zeros = y.real.new_zeros(*y.shape[:-2], pilots.shape[-1])
        rate = zeros[..., :1] + (_FIRST_RATE if prior is None else torch.as_tensor(prior).to(zeros))
        mean = y.new_zeros(*y.shape[:-2], y.shape[-1], pilots.shape[-1])
        gains = _per_antenna(modes.counts * modes.powers, modes)[..., 0, :]
        return SpatialState(
            y=y,
            pilots=for_iterations(as_operator(pilots)),
            noise_power=zeros[..., 0] + torch.as_tensor(noise_power, dtype=zeros.dtype, device=y.device),
            modes=modes,
            gains=gains,
            rate=rate,
            learns_rate=prior is None,
            mean=mean,
            variance=rate * gains + zeros,
            distrust=zeros[..., 0],
            evidence=zeros,
            probability=zeros + rate,
            relayed=zeros,
        )

    def forward(self, state: SpatialState, adjacency: Tensor | Links | None = None) -> SpatialState:
        """`adjacency` is as for `CADLayer`. Evidence spreads best if every link runs both ways."""
        step, relay, weight, odds, spread, doubt = self.log_factors.exp().to(state.variance)
        step, relay = (self.damping * step).clamp_max(1), (self.relay * relay).clamp_max(1)
        modes, gains, seen = state.modes, state.gains[..., None, :], Sighting.of(state)
        distrust = (doubt * state.distrust).clamp(_LEAST_DISTRUST, 1)[..., None, None]
        to_white = gains - modes.powers
        powers = modes.powers + distrust * to_white

        evidence, relayed, inbox = _pooled(seen.evidence(powers, modes.counts), state, adjacency)
        probability = (weight * evidence + odds.log() + state.rate.logit()).clamp_min(_LEAST_LOG_ODDS).sigmoid()

        # The posterior mean is p R (R + τI)⁻¹ r. c is the variance around it, along each direction.
        wiener, chance = powers / (powers + seen.noises), probability[..., None, :]
        shrink = chance * wiener
        c = shrink * (modes.counts * seen.noises + (1 - chance) * wiener * seen.energy)

        # Take out what r itself said, so that the next round does not count it twice: 1/v = 1/c - 1/τ.
        most = (gains / seen.noise).clamp(*_LARGEST_VARIANCE)
        largest_share = most / (1 + most)
        share = _per_antenna(c / seen.noises, modes).minimum(largest_share)
        change = _minus(seen.filtered((shrink - share) / (1 - share), modes), state.mean)
        variance = spread * _per_antenna(c, modes).minimum(largest_share * seen.noise) / (1 - share)
        # A mean that moves only part of the way is off by the rest. Without that variance, large arrays diverge.
        variance = variance + (1 - step) * _per_antenna(_energy(change), modes)

        shift = _distrust_step(seen, modes.counts, powers, to_white, probability)
        return replace(
            state,
            rate=_rate(probability) if state.learns_rate else state.rate,
            mean=torch.view_as_complex(torch.view_as_real(state.mean).addcmul(torch.view_as_real(change), step)),
            variance=state.variance.lerp(variance[..., 0, :], step),
            distrust=(state.distrust + step * shift).clamp(0, 1),
            evidence=evidence,
            probability=probability,
            sighting=seen,
            shrink=shrink,
            relayed=relay * relayed,
            inbox=inbox,
            round=state.round + 1,
        )

    def extra_repr(self) -> str:
        return f"rank={self.rank}, damping={self.damping}, relay={self.relay}"


def _per_antenna(energies: PerMode, modes: Modes) -> Float[Tensor, "*scenes aps 1 devices"]:
    return energies.sum(-2, keepdim=True) / modes.counts.sum(-2, keepdim=True)


def _energy(vectors: Vectors) -> Float[Tensor, "scenes aps 1 devices"]:
    parts = torch.view_as_real(vectors).square().sum(-3, keepdim=True)
    return parts[..., 0] + parts[..., 1]


def _crowding(residual: Tensor, directions: tuple[Tensor, ...], like: Tensor) -> PerMode:
    """By what factor the noise along each direction passes τ. `residual` is what the means leave of Y, whitened.

    One variance for all antennas understates the noise where many devices lie in like directions, and a large array
    would then swing. The residual has a power of 1 in every direction if it does not.
    """
    samples, mirrored = residual.shape[-2], residual.conj().resolve_conj()
    excess = (_energy(mirrored @ each) / samples - _DEVIATIONS / samples**0.5 for each in directions)
    return torch.cat([*excess, torch.ones_like(like)], -2).clamp_min(1)


def _minus(first: Vectors, second: Vectors) -> Vectors:
    """Several times as fast as the complex operator."""
    return torch.view_as_complex(torch.view_as_real(first) - torch.view_as_real(second))


def _pooled(own: PerLink, state: SpatialState, adjacency: Tensor | Links | None) -> tuple[PerLink, PerLink, Inbox]:
    """The neighbourhood's evidence; how far its mean lies from the AP's own; and the inbox.

    Relaying that difference moves evidence outward and keeps its total, so that none is counted twice.
    """
    links = adjacency if isinstance(adjacency, Links) else PlainGraph(adjacency, own)
    clipped = own.clamp(-SURE, SURE)
    message = clipped + state.relayed
    inbox = links.exchange_channels(state.round, message, state.inbox)
    total = message + inbox.total(inbox.table)
    return total + (own - clipped), total / (1 + inbox.heard.sum(-1, keepdim=True)) - clipped, inbox


def _distrust_step(seen: Sighting, counts: Tensor, powers: PerMode, slope: PerMode, probability: PerLink) -> Tensor:
    """Fisher scoring of ε on the active devices, less a margin for chance. `slope` is how the powers grow with ε."""
    expected, weight = powers + seen.noises, probability[..., None, :]
    slope = slope / expected
    score = (weight * slope * (seen.energy / expected - counts)).sum((-1, -2))
    information = 1 + (weight * counts * slope.square()).sum((-1, -2))  # 1 is that of knowing only 0 ≤ ε ≤ 1
    return (score - _DEVIATIONS * information.sqrt()) / information


def _rate(probability: PerLink) -> Float[Tensor, "scenes aps 1"]:
    """A step of expectation-maximisation, which never reaches 0 or 1."""
    return (probability.sum(-1, keepdim=True) + 0.5) / (probability.shape[-1] + 1)
