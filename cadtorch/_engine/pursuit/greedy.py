"""Covariance pursuit on a batch of short signals. Each AP adds one column in a round, while any is significant."""

import math
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from cadtorch._core.linalg import power
from cadtorch._core.observation import Observation
from cadtorch._engine.likelihood.kernel import covariance_root
from cadtorch._engine.pursuit.covariance import Covariance
from cadtorch._engine.pursuit.peak import PROBE, newton_step, stencil
from cadtorch._engine.pursuit.significance import of_best, surprise, trials_along
from cadtorch._engine.signal import SignalModel
from cadtorch.operators import as_operator

_VECTORS_AT_ONCE = 8
"""So many are correlated with the grid at a time, so that memory does not grow as grid times columns."""
_WORTH_ADDING = 1.0
"""A column is added if its surprise, as the best of all devices, passes this many nats."""
_POLISHES = 2
_LEAST_SLACK = 1e-12
_ROUNDINGS = 100
"""Beside a strong column, a cancels. It is kept above this many roundings of the scan."""
PerDevice = Float[Tensor, "scenes aps devices"]


class Chosen(NamedTuple):
    """The columns that each AP has found. An AP that found nothing in a round holds a column of no power."""

    device: Int[Tensor, "scenes aps chosen"]
    """Past the last device, the tones follow."""
    place: Float[Tensor, "scenes aps chosen 2"]
    """The delay in symbols, and the ramp in cycles over the pilot."""
    gamma: Float[Tensor, "scenes aps chosen"]


class Found(NamedTuple):
    """What each AP holds of each device."""

    surprise: PerDevice
    """-ln of the chance that a silent device would show as much, at any delay and offset."""
    gamma: PerDevice
    delay: PerDevice
    cycles: PerDevice


class Greedy:
    """The pursuit on a normalised observation. It fits the chosen columns in float64.

    Args:
        refines: whether to move the columns off the grid, and to fit their powers again, after each round.
    """

    def __init__(self, observation: Observation, refines: bool) -> None:
        self.model, self.refines, device = SignalModel.of(observation), refines, observation.device
        self.pilots = as_operator(observation.compact_pilots)
        self.grid = self.model.operator(observation.compact_pilots, device)
        self.root = covariance_root(observation).to(torch.complex128)
        self.looks, self.candidates = observation.antennas.double()[:, None], observation.candidates
        self._places = torch.cartesian_prod(self.model.symbols(device), self.model.cycles(device))
        (lowest, highest), longest = self.model.ramp_range, self.model.assumptions.max_delay
        self._bounds = self._places.new_tensor([[0, lowest], [longest, highest]])
        self._free = slice(0 if self.model.has_fractional_delays else 1, 2 if highest > lowest else 1)
        """Of a place's two axes, those that move off the grid."""
        self._dimensions = self._free.stop - self._free.start
        self._scan_dtype = observation.precision.to_complex()
        self._energies: Tensor | int = self.model.pilot_length
        if self.model.delays > 1 or self.model.tones:  # a shift may lose a little of the pilot
            identity = torch.eye(self.model.samples, dtype=self.root.dtype, device=device)
            self._energies = self._grid_power(identity.expand(*self.grid.shape[:-2], 1, -1, -1))

    def _grid_power(self, vectors: Complex[Tensor, "*batch samples count"]) -> Float[Tensor, "*batch columns"]:
        """Σ |sᴴ v|² over the vectors, for every column of the grid."""
        parts = vectors.to(self._scan_dtype).split(_VECTORS_AT_ONCE, -1)
        return reduce(torch.add, (power(self.grid.adjoint(part).mT).sum(-2) for part in parts)).double()

    def columns(self, device: Tensor, place: Tensor) -> Complex[Tensor, "scenes aps samples chosen"]:
        model = self.model
        pilots = self.pilots.columns(device.clamp_max(model.devices - 1), self.root.dtype)
        columns = model.arrived(pilots, place[..., 0], place[..., 1])
        if not model.tones:
            return columns
        tones = model.tone_columns(device.device).T[(device - model.devices).clamp_min(0)].mT
        return torch.where(device[..., None, :] < model.devices, columns, tones)

    def covariance(self, chosen: Chosen) -> Covariance:
        return Covariance(self.columns(chosen.device, chosen.place), chosen.gamma)

    def scan(self, covariance: Covariance | None) -> tuple[Tensor, Tensor]:
        """a and q of every column of the grid."""
        q = self._grid_power(self.root if covariance is None else covariance.solve(self.root))
        explained = torch.zeros_like(q) if covariance is None else self._grid_power(covariance.factor)
        rounding = _ROUNDINGS * torch.finfo(self._scan_dtype).eps * self.model.samples
        return (self._energies - explained).clamp_min(rounding), q

    def surprise(self, ratio: Tensor) -> Tensor:
        """Of a device whose best column has this q/a."""
        model, height = self.model, self.looks * ratio
        (lowest, highest), longest = model.ramp_range, model.assumptions.max_delay
        delays = trials_along(longest, height, self.looks) if model.has_fractional_delays else longest + 1
        return of_best(surprise(height, self.looks), delays * trials_along(highest - lowest, height, self.looks))

    def best(self, a: Tensor, q: Tensor, merit: Tensor) -> tuple[Chosen, Bool[Tensor, "scenes aps 1"]]:
        """Each AP's column of the largest merit, at its likeliest power; and whether that is significant."""
        model = self.model
        if self.candidates is not None:
            merit = merit * model.per_column(self.candidates, True)
        column = merit.argmax(-1, keepdim=True)
        a, q, tone = a.gather(-1, column), q.gather(-1, column), column - model.shifts * model.devices
        device = torch.where(tone < 0, column % model.devices, model.devices + tone)
        place = self._places[(column // model.devices).clamp_max(model.shifts - 1)]
        significant = (self.surprise(q / a) > math.log(model.devices) + _WORTH_ADDING) & (merit.amax(-1, True) > 0)
        return Chosen(device, place, (q - a).relu() / a.square() * significant), significant

    def _moved(self, chosen: Chosen, covariance: Covariance) -> Chosen:
        """Each column nearer to the top of its own q/a, with the others held and itself left out of Σ."""
        offsets = chosen.place.new_zeros(3**self._dimensions, 2)
        offsets[:, self._free] = PROBE * stencil(self._dimensions, offsets.device)
        around = (chosen.place[..., None, :] + offsets).flatten(-3, -2)
        probes = self.columns(chosen.device.repeat_interleave(len(offsets), -1), around)
        own, solved = covariance.solve(covariance.columns), covariance.solve(probes)
        restored = chosen.gamma / (1 - chosen.gamma * (covariance.columns.conj() * own).real.sum(-2)).clamp_min(
            _LEAST_SLACK
        )
        by_column = (-1, len(offsets))
        overlap = (probes.conj().unflatten(-1, by_column) * own[..., None]).sum(-3)
        a = (probes.conj() * solved).real.sum(-2).unflatten(-1, by_column) + restored[..., None] * power(overlap)
        matched = (solved.mH @ self.root).unflatten(-2, by_column)
        matched = matched + (restored[..., None] * overlap)[..., None] * (own.mH @ self.root)[..., None, :]
        place = chosen.place.clone()
        heights = power(matched).sum(-1) / a.clamp_min(_LEAST_SLACK)
        place[..., self._free] = newton_step(heights, place[..., self._free], *self._bounds[:, self._free])
        return chosen._replace(place=place)

    def _polished(self, before: Chosen, running: Bool[Tensor, "scenes aps 1"]) -> Chosen:
        """An AP that has stopped keeps what it had, so that its result does not depend on its batch."""
        chosen, covariance = before, self.covariance(before)
        for _ in range(_POLISHES):
            if self._dimensions:
                chosen = self._moved(chosen, covariance)
                covariance = self.covariance(chosen)
            covariance = covariance.refitted(self.root, 1.0)
            chosen = chosen._replace(gamma=covariance.gamma)
        place = torch.where(running[..., None], chosen.place, before.place)
        return Chosen(before.device, place, torch.where(running, chosen.gamma, before.gamma))

    def _alone(self, chosen: Chosen, covariance: Covariance) -> Float[Tensor, "scenes aps chosen"]:
        """q/a of each column, with all columns of its device left out of Σ."""
        solved = covariance.solve(covariance.columns)
        gram = (covariance.columns.mH @ solved) * (chosen.device[..., None] == chosen.device[..., None, :])
        slack = torch.eye(gram.shape[-1], device=gram.device) - gram * chosen.gamma[..., None, :]
        both = torch.linalg.solve_ex(slack, torch.cat([gram, solved.mH @ self.root], -1)).result
        return power(both[..., gram.shape[-1] :]).sum(-1) / both.diagonal(0, -2, -1).real.clamp_min(_LEAST_SLACK)

    def found(self, a: Tensor, q: Tensor, chosen: Chosen | None = None, covariance: Covariance | None = None) -> Found:
        """A device is judged by its strongest chosen column or, if it has none, by its best column of the grid."""
        model = self.model
        ratio, shift = model.per_device(q / a).max(-2)
        gamma = (ratio - 1).relu() / model.per_device(a).gather(-2, shift[..., None, :])[..., 0, :]
        place = self._places[shift]
        if chosen is not None and covariance is not None:
            device = torch.where(chosen.gamma > 0, chosen.device, model.devices).clamp_max(model.devices)
            total = pad(torch.zeros_like(gamma), (0, 1)).scatter_add(-1, device, chosen.gamma)[..., :-1]
            order = chosen.gamma.argsort(-1)
            rank = pad(torch.zeros_like(shift), (0, 1)).scatter_reduce(-1, device, order.argsort(-1), "amax")
            strongest, has_one = order.gather(-1, rank[..., :-1]), total > 0
            ratio = torch.where(has_one, self._alone(chosen, covariance).gather(-1, strongest), ratio)
            place = torch.where(has_one[..., None], chosen.place.take_along_dim(strongest[..., None], -2), place)
            gamma = torch.where(has_one, total, gamma)
        allowed = 1 if self.candidates is None else self.candidates
        return Found(self.surprise(ratio) * allowed, gamma * allowed, *place.unbind(-1))

    def rounds(self, most: int) -> Iterator[Found]:
        """After each round. Between rounds, one value is read from the device, to see whether any AP goes on."""
        chosen, (a, q) = None, self.scan(None)
        for _ in range(most):
            new, significant = self.best(a, q, q / a)
            if chosen is not None and is_over(significant):
                return
            chosen = new if chosen is None else joined(chosen, new)
            chosen = self._polished(chosen, significant) if self.refines else chosen
            covariance = self.covariance(chosen)
            a, q = self.scan(covariance)
            yield self.found(a, q, chosen, covariance)


def joined(chosen: Chosen, new: Chosen) -> Chosen:
    return Chosen(*(torch.cat(pair, 2) for pair in zip(chosen, new, strict=True)))


def is_over(significant: Tensor) -> bool:
    return not significant.is_meta and not bool(significant.any())
