"""Channels and symbols of all candidates at once, by bilinear approximate message passing.

The method is that of Parker, Schniter and Cevher, with one variance per link and one per word. The noise, with all
that is not yet explained, is measured on the residual at each AP. No waveform is built: since all of a device's symbols
share one spreading sequence, the data part is symbolsᵀ (sequence ⊗ channel).
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from cadtorch._engine.network.lists import NONE
from cadtorch.unsourced.coded.candidates import Candidates
from cadtorch.unsourced.coded.gains import GainLaw
from cadtorch.unsourced.coded.scheme import CodedScheme

_STEPS = 6
_DAMPING = 0.6
"""The share of the way to its new value that an estimate moves in a step."""
_LOG_ODDS = -5.0
"""The prior log-odds that a signature is in use."""
_MISFIT = 3.0
"""A candidate is false if its pilot makes the signal less likely by more than this, in the log."""
_NOISE_FLOOR = 1e-8
"""The least noise power, over the received power. It keeps the estimates finite for a signal without noise."""


def _energy(values: Tensor) -> Tensor:
    """Σ |value|² over the last axis."""
    return torch.view_as_real(values).flatten(-2).square().sum(-1)


class Beliefs(NamedTuple):
    """What a processor's own signal says of its candidates."""

    evidence: Float[Tensor, "processors slots"]
    """The log-likelihood ratio that the device is there."""
    llrs: Float[Tensor, "processors open_slots code_length"]


class _Waves(NamedTuple):
    pilots: Complex[Tensor, "processors slots pilot_length"]
    sequences: Complex[Tensor, "processors slots spreading"]


class _Residual(NamedTuple):
    """What the estimates leave of the signal, conjugated, and weighted at each AP by one over its power."""

    pilot: Complex[Tensor, "processors pilot_length all_antennas"]
    data: Complex[Tensor, "processors symbols spreading*all_antennas"]
    pilot_weight: Float[Tensor, "processors 1 aps"]
    data_weight: Float[Tensor, "processors 1 aps"]
    spread_channels: Complex[Tensor, "processors slots spreading*all_antennas"]
    """Each candidate's sequence ⊗ channel, as it was subtracted."""


class _Channels(NamedTuple):
    mean: Complex[Tensor, "processors slots aps antennas"]
    variance: Float[Tensor, "processors slots aps"]
    evidence: Float[Tensor, "processors slots"]


class _Part:
    """The pilot or the data part of the frame, with what the estimates leave of it."""

    def __init__(self, y: Complex[Tensor, "processors chips aps antennas"], alive: Tensor) -> None:
        self.y, self.alive = y.contiguous(), alive
        self.residual, self.echo = self.y, torch.zeros_like(self.y)

    def subtract(self, explained: Tensor) -> Float[Tensor, "processors 1 aps"]:
        """Renew the residual. Returns one over its power, and 0 for a dead AP."""
        self.residual = (self.y + self.echo).sub_(explained.view_as(self.y))
        squares = torch.view_as_real(self.residual).flatten(-2).square()
        power = squares.mean(1, keepdim=True).sum(-1) / self.y.shape[-1]
        return self.alive[:, None] / power.clamp_min(_NOISE_FLOOR)

    def scaled(self, factor: Float[Tensor, "processors 1 aps"]) -> Tensor:
        """The residual, times a factor for each AP."""
        return self.residual * factor[..., None].expand(-1, -1, -1, self.y.shape[-1]).to(self.y.dtype)

    def renew_echo(self, share: Float[Tensor, "processors 1 aps"]) -> None:
        """The estimates have absorbed this share of the residual, which the next residual gets back."""
        self.echo.mul_(1 - _DAMPING).add_(self.scaled(_DAMPING * share))


def _damped(old: Tensor, new: Tensor) -> Tensor:
    return (old * (1 - _DAMPING)).add_(new, alpha=_DAMPING)


class Estimator:
    """The state of one frame's estimation. It is told neither the noise power nor the gains.

    Args:
        y: [processors, channel_uses, aps, antennas], in any units.
        alive: [processors, aps].
    """

    def __init__(self, scheme: CodedScheme, y: Tensor, alive: Bool[Tensor, "processors aps"]) -> None:
        y = y * alive[:, None, :, None]
        level = torch.linalg.vector_norm(y.to(torch.complex128), dim=(1, 3)) / math.sqrt(y.shape[1] * y.shape[3])
        loudest = level.amax(1)
        self.y = (y / torch.where(loudest > 0, loudest, 1)[:, None, None, None]).to(y.dtype)
        self.scheme, self.gain_law = scheme, GainLaw(len(y), y.shape[-1], y.real)
        parts = self.y.split([scheme.pilot_length, scheme.channel_uses - scheme.pilot_length], 1)
        self.pilot, self.data = (_Part(part, level > 0) for part in parts)

    @property
    def bytes_per_slot(self) -> int:
        """The working set for one candidate at every processor."""
        scheme, chip = self.scheme, self.y[:, 0]
        values = len(chip) * (2 * scheme.pilot_length + 6 * scheme.code_length) + 4 * scheme.spreading * chip.numel()
        return values * chip.element_size()

    def refine(
        self, table: Candidates, advice: Float[Tensor, "processors open_slots code_length"], vouched: Tensor
    ) -> tuple[Candidates, Beliefs]:
        """A round of steps. All open candidates must stand in the first `open_slots` slots.

        Args:
            advice: the neighbours' LLRs.
            vouched: [processors, slots], the candidates that a neighbour hears.
        """
        signatures, dtype = self.scheme.signatures, self.y.dtype
        waves = _Waves(signatures.pilots(table.signature, dtype), signatures.sequences(table.signature, dtype))
        log_odds = torch.where(table.decoded | vouched, math.inf, _LOG_ODDS)
        log_odds = log_odds.masked_fill(table.signature == NONE, -math.inf)
        table = table._replace(symbols=table.symbols.clone(), symbol_echo=table.symbol_echo.clone())
        for _ in range(_STEPS):
            table, beliefs = self._step(table, waves, log_odds, advice)
        return table, beliefs

    def _subtract(self, table: Candidates, waves: _Waves) -> _Residual:
        spread_channels = (waves.sequences[..., None] * table.channels.flatten(2)[:, :, None]).flatten(2)
        pilot_weight = self.pilot.subtract(waves.pilots.mT @ table.channels.flatten(2))
        data_weight = self.data.subtract(table.symbols.mT @ spread_channels)
        pilot = self.pilot.scaled(pilot_weight).flatten(2)
        data = self.data.scaled(data_weight).view(len(self.y), table.symbols.shape[-1], -1)
        return _Residual(pilot.conj_physical_(), data.conj_physical_(), pilot_weight, data_weight, spread_channels)

    def _channels(self, table: Candidates, waves: _Waves, left: _Residual, log_odds: Tensor) -> _Channels:
        """Estimate the channels with a filter matched to each candidate's waveform, its own part being put back."""
        old, pilot_precision = table.channels, self.scheme.pilot_length * left.pilot_weight
        precision = pilot_precision + self.scheme.spreading * _energy(table.symbols)[..., None] * left.data_weight
        on_pilot = (waves.pilots @ left.pilot).view_as(old)
        on_data = (table.symbols @ left.data).unflatten(2, (self.scheme.spreading, -1))
        on_data = on_data.mul_(waves.sequences[..., None]).sum(2).view_as(old)
        output = (on_pilot + on_data).conj() + precision[..., None] * old - table.channel_echo
        energy = _energy(output)
        posterior = self.gain_law.posterior(energy, precision)

        # A false candidate can fit a loud device's data by copying its symbols. It cannot fit that device's pilot.
        pilot_fit = (2 * (on_pilot * old).real.sum(-1) + pilot_precision * _energy(old)).sum(-1)
        evidence = torch.where(pilot_fit < -_MISFIT, pilot_fit, posterior.evidence)
        presence = (evidence + log_odds).sigmoid()
        self.gain_law.learn(posterior, presence)

        shrinkage = presence[..., None] * posterior.shrinkage
        doubt = (presence[..., None] * posterior.shrinkage_square - shrinkage.square()).clamp_min(0)
        return _Channels(shrinkage[..., None] * output, shrinkage + doubt * energy / old.shape[-1], evidence)

    def _llrs(self, table: Candidates, left: _Residual, front: slice) -> Tensor:
        """Estimate the code bits with a filter matched to each open candidate's sequence and channel."""
        strength = self.scheme.spreading * (_energy(table.channels[:, front]) * left.data_weight).sum(-1, keepdim=True)
        output = (left.spread_channels[:, front] @ left.data.mT).conj() + strength * table.symbols[:, front]
        return self.scheme.modulation.llrs(output.sub_(table.symbol_echo[:, front]), strength)

    def _step(self, table: Candidates, waves: _Waves, log_odds: Tensor, advice: Tensor) -> tuple[Candidates, Beliefs]:
        """One step of message passing. The table's symbols and their Onsager terms are changed in place."""
        symbols, front, spreading = table.symbols, slice(advice.shape[1]), self.scheme.spreading
        antennas, length, is_open = table.channels.shape[-1], symbols.shape[-1], table.is_open[:, front, None]
        left = self._subtract(table, waves)
        channels, llrs = self._channels(table, waves, left, log_odds), self._llrs(table, left, front)
        means = self.scheme.modulation.symbols((llrs + advice).mul_(0.5).tanh_())
        symbol_energy = _energy(symbols)[..., None]
        symbol_variance = torch.zeros_like(symbol_energy)
        symbol_variance[:, front] = is_open * (length - _energy(means)[..., None]).clamp_min(0)

        # The Onsager terms (echoes) come from the old estimates and the new variances.
        unsure = symbol_energy * channels.variance + symbol_variance * _energy(table.channels) / antennas
        self.pilot.renew_echo(channels.variance.sum(1, keepdim=True) * left.pilot_weight)
        self.data.renew_echo(unsure.sum(1, keepdim=True) * left.data_weight / length)
        leak = spreading * antennas * (channels.variance * left.data_weight)[:, front].sum(-1, keepdim=True)
        table.symbol_echo[:, front] = _damped(table.symbol_echo[:, front], leak * symbols[:, front])
        echo = _damped(table.channel_echo, (spreading * symbol_variance * left.data_weight)[..., None] * table.channels)

        symbols[:, front] += _DAMPING * is_open * (means - symbols[:, front])
        table = table._replace(channels=_damped(table.channels, channels.mean), channel_echo=echo)
        return table, Beliefs(channels.evidence, llrs)
