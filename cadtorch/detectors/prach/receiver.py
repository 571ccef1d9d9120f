"""The pursuit in PRACH occasions: correlate, fit and cancel the channel at the highest peak, and correlate again.

A row is one AP in one occasion. Its looks are its antennas, for each run of symbols that was added up. A row leaves the
batch once nothing is left in it, so an empty one costs one correlation, and one with a single preamble two.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from cadtorch._engine.pursuit.significance import of_best, surprise, trials_along
from cadtorch._engine.signal.sequences.prach import CELL_PREAMBLES
from cadtorch.detectors.prach.zones import Zones

_MOST_ROUNDS = 48
_TAP_COST = 2.0
"""A tap is fitted if it explains this many times the noise, as in Akaike's criterion."""
_LEAST_NOISE = 1e-7
"""As a share of the received power. It stands for rounding, where the signal has no noise."""


class Heard(NamedTuple):
    """What each row holds of each preamble."""

    surprise: Float[Tensor, "rows preambles"]
    """-ln of the chance that noise shows as much anywhere in the preamble's zone."""
    delay: Float[Tensor, "rows preambles"]
    """In lags."""
    snr: Float[Tensor, "rows preambles"]
    """On one subcarrier of one look."""
    noise: Float[Tensor, "rows looks"]
    """Its power on one subcarrier."""


class Channel(NamedTuple):
    """A path with its echoes, one in each row."""

    root: Int[Tensor, " rows"]
    lag: Float[Tensor, " rows"]
    taps: Complex[Tensor, "rows looks taps"]
    """The amplitudes of the columns of `Zones.basis`; 0 beyond the `fitted` ones."""
    fitted: Int[Tensor, " rows"]


def _energy(values: Tensor) -> Tensor:
    """Σ |values|² over the last axis."""
    return torch.linalg.vector_norm(torch.view_as_real(values), dim=(-2, -1)).square()


class Noise:
    """What is left of the signals, and how often it would reach each height of the correlation by chance.

    A height is |sᴴ y|² over the noise power, for a column s of unit norm, added up over the looks.
    """

    def __init__(self, left: Complex[Tensor, "rows looks length"], least: Tensor, dimensions: Tensor) -> None:
        self.dimensions = dimensions[:, None]
        products = left.conj() @ left.mT
        self.power = (products.diagonal(0, 1, 2).real + least) / self.dimensions

        # Looks that share an interferer count as fewer. A shifted gamma law matches the heights' first three moments.
        scale = (self.power * self.dimensions).rsqrt()
        correlation = products * scale[:, None] * scale[..., None]
        first = correlation.diagonal(0, 1, 2).real.sum(1, keepdim=True).clamp_min(1)
        second = _energy(correlation).sum(1, keepdim=True).clamp_min(1)
        third = (correlation @ correlation * correlation.conj()).real.sum((1, 2))[:, None].clamp_min(1)
        self.mean, self._scale = first, third / second
        self._looks = second / self._scale**2

    def surprise(self, height: Float[Tensor, "rows peaks"], lags: float) -> Float[Tensor, "rows peaks"]:
        """Of the highest point among so many lags. As the noise is measured in the same signal, its law is a beta."""
        total = self.dimensions * (self._looks + 1) / 2
        share = (((height - self.mean) / self._scale + self._looks) / total).clamp(0, 1 - 1e-6)
        height = -(total - (self._looks + 1) / 2) * (-share).log1p()
        return of_best(surprise(height, self._looks), trials_along(lags, height, self._looks)).float()


class Receiver:
    """Finds the preambles in rows of subcarriers.

    Args:
        offset: the largest frequency offset, in subcarriers.
        prefix: the cyclic prefix, in lags.
        run: the symbols that were added up in a look.
    """

    def __init__(self, zones: Zones, offset: float, prefix: float, run: int) -> None:
        self.zones, self.offset, self.prefix = zones, offset, prefix
        self._offset_ghost = (offset / (1 - offset)) ** 2
        self._late_ghost = max(self._offset_ghost, (math.pi * run) ** -2)
        """A preamble that is later than the prefix misses the start of its first symbol, which makes ghosts too."""

    def _fitted(self, left: Tensor, root: Tensor, lag: Tensor, least: Tensor, old: Channel | None = None) -> Channel:
        """Fit as many taps as stand out of the noise and lie in the zone, and take them out of `left`, in place."""
        zones = self.zones
        path = zones.path(root, lag)[:, None]
        change = (left * path.conj()) @ zones.basis.conj()
        taps = change if old is None else change + old.taps
        rest = (_energy(left) - _energy(change)).relu() + least
        noise = rest / (zones.length - taps.shape[-1])
        gain = (taps.abs().square() / noise[..., None] - _TAP_COST).sum(1).cumsum(1)
        room = zones.width - zones.early - zones.owner(root, lag)[1]
        count = 1 + gain.masked_fill(zones.tap_reach > room[:, None], -math.inf).argmax(1)
        taps = taps * (torch.arange(taps.shape[-1], device=left.device) < count[:, None, None])
        left.addcmul_((taps if old is None else taps - old.taps) @ zones.basis.T, path, value=-1)
        return Channel(root, lag, taps, count)

    def _ghost_level(self, channel: Channel, profile: Tensor, noise: Noise) -> Float[Tensor, " rows"]:
        """The power of a channel's first ghosts, over that of the noise.

        The largest offset bounds it. Ghosts come in pairs, so the weaker one of a pair in `profile` bounds it too.
        """
        zones, strength = self.zones, (_energy(channel.taps) / noise.power).sum(1)
        probes = (zones.ghost_probes[channel.root] + zones.point(channel.lag)[:, None, None]) % zones.points
        seen = profile.flatten(1).gather(1, (channel.root[:, None, None] * zones.points + probes).flatten(1))
        seen = (seen.view_as(probes).amax(2).amin(1) - noise.mean[:, 0]).relu()
        order = zones.probed_orders[channel.root]
        seen = seen * (order * (order + self.offset) / (order - self.offset)) ** 2  # of the pair's stronger one
        is_late = zones.owner(channel.root, channel.lag)[1] > self.prefix
        level = torch.where(is_late, self._late_ghost * strength, seen.minimum(self._offset_ghost * strength))
        return level / noise.mean[:, 0]

    def _scan(self, left: Tensor, noise: Noise, channels: list[Channel]) -> tuple[Tensor, Tensor]:
        """The heights at all lags, [rows, roots, points], with the channels' ghosts counted as noise.

        It also returns the factor by which ghosts raise the noise at each channel, [rows, channels].
        """
        zones, profile = self.zones, self.zones.correlate(left, noise.power)
        at_channels = profile.new_ones(len(profile), len(channels))
        if not channels:
            return profile, at_channels
        rows = torch.arange(len(profile), device=profile.device)
        roots, lags = (torch.stack([getattr(each, name) for each in channels], 1) for name in ("root", "lag"))
        levels = torch.stack([self._ghost_level(each, profile, noise) for each in channels], 1)
        for root, lag, level in zip(roots.T, lags.T, levels.T, strict=True):
            factor = zones.ghosts(root, lag).mul_(level[:, None]).add_(1)
            profile[rows, root] /= factor
            at_channels *= torch.where(roots == root[:, None], factor.gather(1, zones.point(lags)), 1)

        # Ghosts also leak into the other roots, and less evenly than noise does. So that share of it counts twice.
        leaked = (2 * levels / zones.probed_orders[roots]).sum(1, keepdim=True) / zones.length
        everywhere = 1 + leaked.clamp_max(1)
        return profile.div_(everywhere[..., None]), at_channels * everywhere

    def _of_channels(self, channels: list[Channel], noise: Noise, ghosts: Tensor) -> tuple[Tensor, ...]:
        """Surprise, delay and SNR of each preamble, from its fitted channels. Without one, its surprise is -1."""
        zones = self.zones
        root, lag, taps, count = (torch.stack(each, 1) for each in zip(*channels, strict=True))
        preamble, delay = zones.owner(root, lag)
        powers = taps.abs().square() / noise.power[:, None, :, None]
        direct, dimensions = powers[..., 0] / ghosts[..., None], noise.dimensions[..., None]
        nats = noise.surprise(((dimensions + 1) * direct / (dimensions + direct)).sum(-1), zones.width)
        snr = (powers.sum((2, 3)) / noise.mean - count).relu() / zones.length

        blank = nats.new_full((len(nats), CELL_PREAMBLES + 1), -1)
        is_strongest = snr == blank.scatter_reduce(1, preamble, snr, "amax").gather(1, preamble)
        by_preamble = (
            blank.scatter_reduce(1, preamble, nats, "amax"),
            blank.scatter(1, torch.where(is_strongest, preamble, CELL_PREAMBLES), delay),
            torch.zeros_like(blank).scatter_add(1, preamble, snr),
        )
        return tuple(each[:, :CELL_PREAMBLES] for each in by_preamble)

    def _of_zones(self, profile: Tensor, noise: Noise) -> tuple[Tensor, ...]:
        """The same from the highest point of each zone."""
        height, delay = self.zones.zone_tops(profile)
        return noise.surprise(height, self.zones.width), delay, (height / noise.mean - 1).relu() / self.zones.length

    def listen(self, signals: Complex[Tensor, "rows looks length"], trial_chance: float, faint: bool) -> Heard:
        """Between rounds, one value is read from the device: which rows go on.

        Args:
            trial_chance: peaks that noise reaches with this chance are cancelled on trial. A preamble that others hid
                may then stand out.
            faint: whether to report the preambles that are too faint for that too. APs can add up their evidence.
        """
        zones, left, channels = self.zones, signals, list[Channel]()
        rows = torch.arange(len(left), device=left.device)
        least = _LEAST_NOISE * _energy(left) + torch.finfo(torch.float32).tiny ** 0.5
        findings = left.real.new_zeros(3, len(left), CELL_PREAMBLES)
        powers = torch.empty_like(least)
        while True:
            dimensions = zones.length - sum((each.fitted for each in channels), torch.zeros_like(rows))
            noise = Noise(left, least, dimensions.clamp_min(zones.length // 8))
            profile, ghosts = self._scan(left, noise, channels)
            root = profile.amax(2).argmax(1)
            point = profile[torch.arange(len(rows), device=rows.device), root].max(1).indices
            height, lag = zones.top(profile, root[:, None], point[:, None])
            goes_on = noise.surprise(height, zones.length * len(zones.roots))[:, 0] > -math.log(trial_chance)
            goes_on &= (dimensions > zones.length // 4) & (len(channels) < _MOST_ROUNDS)

            found = torch.stack(self._of_zones(profile, noise)) if faint else findings[:, rows]
            if channels:
                fitted = torch.stack(self._of_channels(channels, noise, ghosts))
                found = torch.where(fitted[0] >= 0, fitted, found)
            findings[:, rows], powers[rows] = found, noise.power

            kept = goes_on.nonzero()[:, 0]
            if not len(kept):
                return Heard._make([*findings, powers])
            rows, left, least = rows[kept], left.index_select(0, kept), least[kept]
            earlier = [Channel(*(field[kept] for field in each)) for each in channels]
            channels = [self._fitted(left, root[kept], lag[kept, 0], least)]
            if earlier:  # each was fitted while the later ones disturbed it
                channels = [self._fitted(left, old.root, old.lag, least, old) for old in earlier + channels]
