"""Activity detection with each link's spatial covariance, by expectation propagation."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from cadtorch._core.correlation import Modes
from cadtorch._core.errors import InputError, check_count, check_number
from cadtorch._core.fusion import Compilable, compiling, fused
from cadtorch._core.pytree import pytree
from cadtorch._engine.network.inbox import Inbox
from cadtorch._engine.network.links import Links
from cadtorch.nn.coding import SURE
from cadtorch.nn.graph import exchange_on
from cadtorch.nn.sighting import DEVIATIONS, PerLink, PerMode, Sighting, Signal, Vectors, energy_of, from_planes, planes
from cadtorch.operators import Pilots

_FIRST_RATE = 0.1
_LARGEST_VARIANCE = (9.0, 1000.0)
"""v is at most the link's gain, held within these multiples of τ. A device in doubt would have an infinite one."""
_LEAST_DISTRUST = 1e-5
"""Rounding moves about this share of a channel's power out of its directions."""
_LEAST_LOG_ODDS = -25.0
"""Smaller probabilities would lead to denormal numbers, which are slow."""
_SURE_PROBABILITY = 0.9
_TINY = 1e-30


@pytree("round", "learns_rate")
@dataclass(frozen=True, eq=False)
class SpatialState:
    """What the APs hold between two layers. Channels and powers are in the units of y per unit pilot."""

    signal: Signal
    modes: Modes
    """The stated covariances, with their directions as planes."""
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
    sighting: Sighting | None = None
    shrink: PerMode | None = None
    """The factors that turn the sighting into the posterior mean."""
    inbox: Inbox | None = None
    round: int = 0

    @property
    def channels(self) -> Complex[Tensor, "scenes aps devices antennas"]:
        """The posterior mean of each link's channel, which is near 0 for a silent device."""
        if self.sighting is None or self.shrink is None:
            return from_planes(self.mean).mT
        return from_planes(self.sighting.filtered(self.shrink, self.modes)).mT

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


class SpatialLayer(Compilable):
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
        mean = zeros.new_zeros(*y.shape[:-2], 2, y.shape[-1], pilots.shape[-1])
        gains = _per_antenna(modes.counts * modes.powers, modes)[..., 0, :]
        noise_power = zeros[..., 0] + torch.as_tensor(noise_power, dtype=zeros.dtype, device=y.device)
        return SpatialState(
            signal=Signal.of(y, pilots, noise_power),
            modes=modes._replace(directions=planes(modes.directions)),
            gains=gains,
            rate=rate,
            learns_rate=prior is None,
            mean=mean,
            variance=rate * gains + zeros,
            distrust=torch.zeros_like(noise_power),
            evidence=zeros,
            probability=zeros + rate,
            relayed=zeros,
        )

    def forward(self, state: SpatialState, adjacency: Tensor | Links | None = None) -> SpatialState:
        """`adjacency` is as for `CADLayer`. Evidence spreads best if every link runs both ways."""
        with compiling(self.compile_options):
            step, relay, *others = self.log_factors.exp().to(state.variance)
            factors = _Factors((self.damping * step).clamp_max(1), (self.relay * relay).clamp_max(1), *others)
            seen, own, message = _look(state, factors.doubt)
            inbox = exchange_on(adjacency, own).exchange_channels(state.round, message, state.inbox)
            renewed = _update(state, seen, own, message, inbox, factors)
        return replace(state, **renewed, sighting=seen, inbox=inbox, round=state.round + 1)

    def extra_repr(self) -> str:
        return f"rank={self.rank}, damping={self.damping}, relay={self.relay}"


class _Factors(NamedTuple):
    """A layer's learned numbers, in the order of `log_factors`."""

    step: Tensor
    relay: Tensor
    weight: Tensor
    odds: Tensor
    spread: Tensor
    doubt: Tensor


def _trusted_powers(state: SpatialState, doubt: Tensor) -> PerMode:
    """Those of (1 - ε) R + ε g I."""
    distrust = (doubt * state.distrust).clamp(_LEAST_DISTRUST, 1)[..., None, None]
    return state.modes.powers + distrust * (state.gains[..., None, :] - state.modes.powers)


@fused
def _look(state: SpatialState, doubt: Tensor) -> tuple[Sighting, PerLink, PerLink]:
    """Each AP's sighting, its own evidence, and its message."""
    seen = Sighting.of(state.signal, state.modes, state.mean, state.variance)
    own = seen.evidence(_trusted_powers(state, doubt), state.modes.counts)
    return seen, own, own.clamp(-SURE, SURE) + state.relayed


@fused
def _update(
    state: SpatialState, seen: Sighting, own: PerLink, message: PerLink, inbox: Inbox, factors: _Factors
) -> dict[str, Any]:
    """The fields of the state that a round renews, once the neighbours' messages are in."""
    modes, gains, step = state.modes, state.gains[..., None, :], factors.step
    powers, clipped = _trusted_powers(state, factors.doubt), own.clamp(-SURE, SURE)

    # An AP relays how far its neighbourhood's mean lies from its own evidence. That keeps the total, so that no
    # evidence is counted twice.
    total = message + inbox.total(inbox.table)
    evidence, relayed = total + (own - clipped), total / (1 + inbox.heard.sum(-1, keepdim=True)) - clipped
    log_odds = factors.weight * evidence + factors.odds.log() + state.rate.logit()
    probability = log_odds.clamp_min(_LEAST_LOG_ODDS).sigmoid()

    # The posterior mean is p R (R + τI)⁻¹ r. c is the variance around it, along each direction.
    wiener, chance = powers / (powers + seen.noises), probability[..., None, :]
    shrink = chance * wiener
    c = shrink * (modes.counts * seen.noises + (1 - chance) * wiener * seen.energy)

    # Take out what r itself said, so that the next round does not count it twice: 1/v = 1/c - 1/τ.
    most = (gains / seen.noise).clamp(*_LARGEST_VARIANCE)
    largest_share = most / (1 + most)
    share = _per_antenna(c / seen.noises, modes).minimum(largest_share)
    change = seen.filtered((shrink - share) / (1 - share), modes) - state.mean
    variance = factors.spread * _per_antenna(c, modes).minimum(largest_share * seen.noise) / (1 - share)
    # A mean that moves only part of the way is off by the rest. Without that variance, large arrays diverge.
    variance = variance + (1 - step) * _per_antenna(energy_of(change), modes)

    shift = _distrust_step(seen, modes.counts, powers, gains - modes.powers, probability)
    return {
        "mean": state.mean.addcmul(change, step),
        "variance": state.variance.lerp(variance[..., 0, :], step),
        "distrust": (state.distrust + step * shift).clamp(0, 1),
        "rate": _rate(probability) if state.learns_rate else state.rate,
        "evidence": evidence,
        "probability": probability,
        "shrink": shrink,
        "relayed": factors.relay * relayed,
    }


def _per_antenna(energies: PerMode, modes: Modes) -> Float[Tensor, "*scenes aps 1 devices"]:
    return energies.sum(-2, keepdim=True) / modes.counts.sum(-2, keepdim=True)


def _distrust_step(seen: Sighting, counts: Tensor, powers: PerMode, slope: PerMode, probability: PerLink) -> Tensor:
    """Fisher scoring of ε on the active devices, less a margin for chance. `slope` is how the powers grow with ε."""
    expected, weight = powers + seen.noises, probability[..., None, :]
    slope = slope / expected
    score = (weight * slope * (seen.energy / expected - counts)).sum((-1, -2))
    information = 1 + (weight * counts * slope.square()).sum((-1, -2))  # 1 is that of knowing only 0 ≤ ε ≤ 1
    return (score - DEVIATIONS * information.sqrt()) / information


def _rate(probability: PerLink) -> Float[Tensor, "scenes aps 1"]:
    """A step of expectation-maximisation, which never reaches 0 or 1."""
    return (probability.sum(-1, keepdim=True) + 0.5) / (probability.shape[-1] + 1)
